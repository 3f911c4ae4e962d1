"""The constant kernel: entries of one group are fully correlated, and those of two are not.

With a row of M for each group, which has ones at its members, the matrix is MᵀM. So a product sums
each group and hands the sum to every member. A term of the prior with this correlation has just one
unknown for each group, which gives basis regions, scale factors and drift terms.
"""

import numpy as np
from scipy import sparse

from .._parallel.team import Team


class FullCorrelation:
    """`labels` numbers the group of each of this rank's entries, from 0. With a `team`, the entries
    are shared among its ranks, and everything is collective. Without one, they are all here."""

    def __init__(self, labels: np.ndarray, team: Team | None = None) -> None:
        self._team = team
        split_groups = np.empty(0, np.intp) if team is None else _split_groups(labels, team)
        # A rank keeps sums for its own groups, and for those that need a sum over the ranks.
        groups = np.union1d(labels, split_groups)
        self._split = groups.searchsorted(split_groups)
        self._group_of = groups.searchsorted(labels)
        places = (self._group_of, np.arange(len(labels)))
        self._members = sparse.csr_array((np.ones(len(labels)), places), (len(groups), len(labels)))
        self._sizes = self._sums(np.ones((len(labels), 1)))

    def product(self, block: np.ndarray) -> np.ndarray:
        """The matrix times an array with a row for each entry."""
        return self._sums(block)[self._group_of]

    def root_product(self, block: np.ndarray) -> np.ndarray:
        """The same for its square root. A group of n has the one nonzero eigenvalue n."""
        return (self._sums(block) / np.sqrt(self._sizes))[self._group_of]

    def _sums(self, block: np.ndarray) -> np.ndarray:
        sums = np.asarray(self._members @ block)
        if self._team is not None and len(self._split):
            sums[self._split] = self._team.sum(sums[self._split])
        return sums


def _split_groups(labels: np.ndarray, team: Team) -> np.ndarray:
    """The groups that have members on more than one rank."""
    count = int(team.max([labels.max(initial=0)])[0]) + 1
    is_here = np.bincount(labels, minlength=count) > 0
    return np.flatnonzero(team.sum(is_here) > 1)
