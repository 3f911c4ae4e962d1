"""All the error bars of one solution, found so that an interrupted run carries on with them."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._solvers.space import Space
from .directions import Directions
from .maps import Map, Probing, find_map
from .prior import Prior
from .variances import Sums, Variances, find_variances


@dataclass
class Request:
    request: int = -1  # a checksum of the iteration and of what was asked for


@dataclass(frozen=True)
class Errors:
    variances: Variances
    map: Map | None
    prior_sd: np.ndarray | None


def find_errors(
    space: Space, sums: Sums, identity: object, with_map: bool, pause: Callable[[str], None]
) -> Errors:
    """`identity` tells these sums from any others that a checkpoint may hold work for."""
    state, prior = space.state, Prior(space)
    kept = state.keep(Request())
    request = zlib.crc32(repr((state.iteration, sums.count, identity, with_map)).encode())
    if kept.request != request:
        kept.request = request
        for fresh in (Variances(), Probing()):
            vars(state.keep(fresh)).update(vars(fresh))
        for name in [name for name in state.bases if name.startswith(_OURS)]:
            del state.bases[name]
    directions = Directions(space.A, prior, state)
    variances = prior.variances() if with_map else None
    found = None if variances is None else find_map(directions, variances, state, pause)
    prior_sd = None if variances is None else np.sqrt(variances)
    return Errors(find_variances(directions, sums, state, pause), found, prior_sd)


# The last is what format 1 began with.
_OURS = ("conjugate", "sums_", "map_", "totals")
