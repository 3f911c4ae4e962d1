"""A sparse approximate inverse of the prior covariance between some chosen unknowns.

Put the unknowns in a random order. Their joint density is the product of each one's density given
all those before it. Vecchia's approximation keeps only the nearest few of those, so that

    Q⁻¹ ≈ FᵀF,

where row i of F predicts unknown i from its neighbours, and divides the error by its sd. A rank
looks only at its own unknowns, so nothing here communicates. It is meant as a preconditioner.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._parallel.random import uniform
from .correlations import EARTH_RADIUS_KM, arc_km
from .covariance import Covariance, CovarianceTerm

# More neighbours save few iterations, and the cost goes with the cube of their number.
_NEIGHBOURS = 12
# This is added to each correlation of an unknown with itself, since a prior may be singular.
_NUGGET = 1e-4
# Unknowns that are not correlated along an axis are put so many ranges apart along it.
_FAR = 1e6
_ROWS_AT_ONCE = 2048
_ORDER_SEED = 104


def inverse_factor(Q: Covariance, places: np.ndarray) -> sparse.csr_array:
    """F, for the unknowns at these places of the share. Their variances must be positive."""
    count = len(places)
    if count == 0:
        return sparse.csr_array((0, 0))
    order = np.argsort(uniform(places, _ORDER_SEED))
    places = places[order]
    terms = list(Q.terms.values())
    sd = np.sqrt([term.diagonal()[places] for term in terms])
    total_sd = np.sqrt(np.sum(sd**2, axis=0))
    shares = sd / total_sd
    main_term = terms[int(np.argmax(np.sum(shares**2, axis=1)))]
    members = _earlier_neighbours(_coordinates(main_term, places))

    size = members.shape[1]
    weights = np.empty(members.shape)
    for first in range(0, count, _ROWS_AT_ONCE):
        group = members[first : first + _ROWS_AT_ONCE]
        correlations = np.zeros((len(group), size, size))
        for term, share in zip(terms, shares, strict=True):
            correlations += _pairs(share[group], np.multiply) * _correlations(term, places[group])
        # A missing neighbour is given no correlation with the others, and so gets no weight.
        correlations *= _pairs(group >= 0, np.logical_and)
        correlations[:, range(size), range(size)] = 1 + _NUGGET
        own_column = np.broadcast_to(np.eye(size, 1), (len(group), size, 1))
        solved = np.linalg.solve(correlations, own_column)[..., 0]
        weights[first : first + _ROWS_AT_ONCE] = solved / np.sqrt(solved[:, :1])

    is_present = members >= 0
    columns = members[is_present]
    entries = weights[is_present] / total_sd[columns]
    return sparse.csr_array((entries, (np.nonzero(is_present)[0], order[columns])), (count, count))


def _earlier_neighbours(coordinates: np.ndarray) -> np.ndarray:
    """For each point: itself, and then near points that come before it, with -1 for none.

    The points are taken in runs that double in length. Half or more of those up to a run's end come
    before any point in it, so twice the wanted number of neighbours usually holds enough.
    """
    count = len(coordinates)
    members = np.full((count, 1 + _NEIGHBOURS), -1)
    members[:, 0] = np.arange(count)
    first = 1
    while first < count:
        last = min(2 * first, count)
        ranks = range(1, min(2 * _NEIGHBOURS, last) + 1)
        near = KDTree(coordinates[:last]).query(coordinates[first:last], k=ranks)[1]
        is_later = near >= np.arange(first, last)[:, None]
        earlier_first = np.argsort(is_later, axis=1, kind="stable")[:, :_NEIGHBOURS]
        chosen = np.take_along_axis(np.where(is_later, -1, near), earlier_first, axis=1)
        members[first:last, 1 : 1 + chosen.shape[1]] = chosen
        first = last
    return members


def _coordinates(term: CovarianceTerm, places: np.ndarray) -> np.ndarray:
    """Positions in space and time, in which a distance of 1 is about one range."""
    geometry = term.geometry
    steps, cells = np.divmod(places, term.layout.local_size // term.layout.outer)
    in_space = _FAR * cells[:, None]
    if geometry.space is not None:
        in_space = geometry.points[cells] * (EARTH_RADIUS_KM / geometry.space.range)
    in_time = _FAR * steps
    if geometry.time is not None:
        in_time = steps * (geometry.step_hours / geometry.time.range)
    return np.column_stack([in_space, in_time])


def _correlations(term: CovarianceTerm, places: np.ndarray) -> np.ndarray:
    """For each row of `places`, the matrix of the term's correlations between them."""
    geometry = term.geometry
    steps, cells = np.divmod(places, term.layout.local_size // term.layout.outer)
    if geometry.space is None:
        correlations = _pairs(cells, np.equal).astype(float)
    else:
        points = geometry.points[cells]
        squared_chords = np.maximum(2 - 2 * points @ points.transpose(0, 2, 1), 0.0)
        correlations = geometry.space(arc_km(np.sqrt(squared_chords)))
    if geometry.regions is not None:
        correlations *= _pairs(geometry.regions[cells], np.equal)
    if geometry.time is None:
        return correlations * _pairs(steps, np.equal)
    by_lag = geometry.time.lags(term.layout.outer, geometry.step_hours)
    return correlations * by_lag[np.abs(_pairs(steps, np.subtract))]


def _pairs(rows: np.ndarray, combine: np.ufunc) -> np.ndarray:
    return combine(rows[:, :, None], rows[:, None, :])
