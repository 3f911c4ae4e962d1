"""Parallel-beam CT of an object that is sparse and smooth."""

from dataclasses import replace

from .._job.values import whole
from . import ct
from .pictures import blobs, drawn
from .scene import Example, Scene, Stage


def build(stage: Stage) -> Scene:
    return replace(ct.build(stage), truth=drawn(blobs(stage.options["seed"])))


BLOBS = Example(
    "CT of smooth blobs from 224 angles",
    build,
    0.015,
    {"size": (256, whole(9)), "angles": (224, whole(1))},
    {"sparse": True},
)
