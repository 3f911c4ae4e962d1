"""Rectangular groups of a lattice's cells, which are small where the cells matter most."""

import heapq
from itertools import product

import numpy as np

# Importances are rounded to whole numbers up to this. Their sums are then exact, so that rounding
# on another number of ranks does not change the groups.
_RESOLUTION = 2**30


def quadtree(importance: np.ndarray, groups: int) -> np.ndarray:
    """Number each cell's group. The group with the largest sum of `importance`, which has the
    lattice's shape, is cut into quarters until there are about so many."""
    largest = importance.max()
    whole_numbers = np.ceil(importance * (_RESOLUTION / largest if largest > 0 else 0.0))
    # corners[i, j] is the sum over the first i rows and j columns.
    corners = np.pad(whole_numbers.astype(np.int64).cumsum(0).cumsum(1), ((1, 0), (1, 0)))

    def queued(top: int, bottom: int, left: int, right: int) -> tuple[int, ...]:
        """The queue gives the most important first, and of equals the largest."""
        total = corners[bottom, right] - corners[top, right] - corners[bottom, left]
        total += corners[top, left]
        area = (bottom - top) * (right - left)
        return -int(total), -area, top, bottom, left, right

    queue = [queued(0, importance.shape[0], 0, importance.shape[1])]
    single_cells: list[tuple[int, ...]] = []
    while queue and len(queue) + len(single_cells) < groups:
        _, negative_area, top, bottom, left, right = heapq.heappop(queue)
        if negative_area == -1:
            single_cells.append((top, bottom, left, right))
            continue
        for rows, columns in product(_halves(top, bottom), _halves(left, right)):
            heapq.heappush(queue, queued(*rows, *columns))

    labels = np.empty(importance.shape, np.intp)
    boxes = sorted(single_cells + [entry[2:] for entry in queue])
    for number, (top, bottom, left, right) in enumerate(boxes):
        labels[top:bottom, left:right] = number
    return labels


def _halves(first: int, last: int) -> list[tuple[int, int]]:
    if last - first == 1:
        return [(first, last)]
    middle = (first + last) // 2
    return [(first, middle), (middle, last)]
