"""What the column `sector` of the totals stands for.

A job has one of two kinds of sectors, or none. Those of [sectors] have priors of their own, so the
inversion estimates each. The entries of a table in smooth.mean have one prior between them, so the
inversion estimates only their sum, and its change is shared out afterwards.
"""

from typing import Protocol

import numpy as np

from .._job.priors import SPARSE, WHOLE
from .._problem.inputs import Inputs
from .solution import Solution

# The sector that takes the change in a cell where every entry of smooth.mean is zero.
UNATTRIBUTED = "unattributed"


class SectorRows(Protocol):
    """A sector's change from its prior mean is `fraction` times the change in `part`."""

    names: list[str]  # The first is WHOLE.

    def part(self, name: str) -> str:
        """The part of the solution that has a term of its own in the prior."""

    def fraction(self, name: str) -> np.ndarray | None:
        """A share, or None for all of it."""

    def prior(self, name: str) -> np.ndarray:
        """A share of the sector's prior mean."""

    def estimate(self, name: str, solution: Solution) -> np.ndarray:
        """A share of the sector's posterior mean."""


def sector_rows(inputs: Inputs) -> SectorRows:
    """Collective."""
    if inputs.smooth.has_sectors:
        return _EstimatedSectors(inputs)
    return _AttributedSectors(inputs)


class _EstimatedSectors:
    """Those of [sectors], and the sparse part if there is one."""

    def __init__(self, inputs: Inputs) -> None:
        self._layout = inputs.plan.unknowns
        self._means = {WHOLE: inputs.smooth.mean}
        self._means |= {term.name: term.mean for term in inputs.smooth.terms}
        self.names = list(self._means)
        if inputs.settings.method.takes_sparse:
            self.names.append(SPARSE)

    def part(self, name: str) -> str:
        return name

    def fraction(self, name: str) -> np.ndarray | None:
        return None

    def prior(self, name: str) -> np.ndarray:
        return self._layout.zeros() if name == SPARSE else self._means[name].full()

    def estimate(self, name: str, solution: Solution) -> np.ndarray:
        if name == WHOLE:
            return solution.whole
        if name == SPARSE:
            assert solution.sparse is not None
            return solution.sparse
        return solution.sectors[name]


class _AttributedSectors:
    """The entries of smooth.mean, if it has any. Each takes a fraction of the change in a cell, in
    proportion to the size of its prior mean there."""

    def __init__(self, inputs: Inputs) -> None:
        entries = {name: mean.full() for name, mean in inputs.smooth.mean_parts.items()}
        self._gross_prior = sum(np.abs(prior) for prior in entries.values())
        self._priors = {WHOLE: inputs.smooth.mean.full(), **entries}
        if entries and inputs.team.any(np.any(self._gross_prior == 0)):
            self._priors[UNATTRIBUTED] = inputs.plan.unknowns.zeros()
        self.names = list(self._priors)

    def part(self, name: str) -> str:
        return WHOLE

    def fraction(self, name: str) -> np.ndarray | None:
        if name == WHOLE:
            return None
        has_no_prior = np.equal(self._gross_prior, 0)
        if name == UNATTRIBUTED:
            return has_no_prior
        return np.abs(self._priors[name]) / np.where(has_no_prior, 1.0, self._gross_prior)

    def prior(self, name: str) -> np.ndarray:
        return self._priors[name]

    def estimate(self, name: str, solution: Solution) -> np.ndarray:
        fraction = self.fraction(name)
        if fraction is None:
            return solution.whole
        return self._priors[name] + fraction * (solution.whole - self._priors[WHOLE])
