"""Parallel-beam CT of an object that is sparse and smooth."""

from dataclasses import replace

from .._job.values import whole
from . import ct
from .example import Context, Example, GeneratedProblem
from .pictures import blobs, drawn


def build(context: Context) -> GeneratedProblem:
    return replace(ct.build(context), truth=drawn(blobs(context.options["seed"])))


BLOBS = Example(
    "CT of smooth blobs from 224 angles",
    build,
    0.015,
    {"size": (256, whole(9)), "angles": (224, whole(1))},
    {"sparse": True},
)
