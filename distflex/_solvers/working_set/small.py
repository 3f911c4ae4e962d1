"""The problem on the working set, given by its Gram matrix. Nothing here communicates.

Coordinate descent finds which entries are nonzero. Newton steps on those then overcome the
conditioning, which is what defeats first-order methods where neighbouring columns are alike.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from ..._kernels import lasso

_SWEEPS, _MOST_ROUNDS = 3, 60


@dataclass
class Small:
    """Group g is the entries starts[g]:starts[g + 1]. `solve` moves x, and keeps `pull`, which is
    Aᵀr, in step with it."""

    gram: np.ndarray
    starts: np.ndarray
    x: np.ndarray
    pull: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    l1: float
    l2: float

    def __post_init__(self) -> None:
        self._sizes = np.diff(self.starts)
        self._group = np.repeat(np.arange(len(self._sizes)), self._sizes)
        self._alone = (self._sizes == 1)[self._group]
        self._stiff = self.gram.diagonal()[self.starts[:-1]]
        for g in np.flatnonzero(self._sizes > 1):
            inside = slice(*self.starts[g : g + 2])
            self._stiff[g] = np.linalg.norm(self.gram[inside, inside])

    def solve(self, lam: float, tolerance: float) -> None:
        """Until no entry feels a force above `tolerance`, or rounding hides all progress."""
        work = np.empty_like(self.x)
        given = (self.gram, self.starts, self._stiff, self.lower, self.upper, lam, self.l1, self.l2)
        for done in range(_MOST_ROUNDS):
            forces = [lasso.descend(*given, self.x, self.pull, work) for _ in range(_SWEEPS)]
            if (done and forces[0] <= tolerance) or not self._newton(lam):
                break

    def sensitivity(self, lam: float) -> tuple[float, float]:
        """The slope of ‖r‖² in log λ², and the degrees of freedom, at a minimiser."""
        free, slopes, hessian = self._linearise(lam)
        if not len(free):
            return 0.0, 0.0
        factor, scale = _factorise(hessian)
        half = blas.dtrsv(factor, scale * slopes, lower=1)
        freedom = float(len(free))
        if self.l2 or not self._alone[free].all():
            gram = self.gram[np.ix_(free, free)] * scale * scale[:, None]
            inverse = np.tril(lapack.dpotri(factor, lower=1)[0])
            freedom = 2 * np.vdot(inverse, gram) - inverse.diagonal() @ gram.diagonal()
        return float(half @ half), float(freedom)

    def _norms(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(self._group, x * x))

    def _linearise(self, lam: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries at which the objective is smooth, and there λ∇P and the whole Hessian."""
        free = np.flatnonzero((self.x != 0) & (self.x > self.lower) & (self.x < self.upper))
        x, group = self.x[free], self._group[free]
        norms = self._norms(self.x)[group]
        unit, hessian = x / norms, self.gram.take(free, 0).take(free, 1)
        bent = np.where(self._alone[free], 0.0, lam / norms)
        hessian.flat[:: len(free) + 1] += lam * self.l2 + bent
        for g in np.unique(group[bent > 0]):
            inside = slice(*np.searchsorted(group, [g, g + 1]))
            hessian[inside, inside] -= np.outer(bent[inside] * unit[inside], unit[inside])
        return free, lam * (unit + self.l1 * np.sign(x) + self.l2 * x), hessian

    def _newton(self, lam: float) -> bool:
        """Take a step if that lowers the objective."""
        free, slopes, hessian = self._linearise(lam)
        if not len(free):
            return True
        x, kinked, force = self.x[free], self._alone[free] | (self.l1 > 0), self.pull[free] - slopes
        low = np.where(kinked & (x > 0), np.maximum(self.lower[free], 0.0), self.lower[free])
        high = np.where(kinked & (x < 0), np.minimum(self.upper[free], 0.0), self.upper[free])
        grouped = np.flatnonzero(~self._alone[free])
        if not len(grouped):
            return self._try(lam, free, _within_walls(hessian, force, x, low, high))

        # A norm is far from quadratic, so the step only sets each group's new norm η. The entries
        # then minimise the majorant (‖x_g‖²/η + η)/2, as in reweighted least squares.
        groups, which = np.unique(self._group[free][grouped], return_inverse=True)
        norms, units = self._norms(self.x)[groups], np.zeros((len(free), len(groups)))
        units[grouped, which] = x[grouped] / norms[which]
        goal = _newton_norms(hessian, force, units, norms)
        gram = self.gram.take(free, 0).take(free, 1)
        for length in (1, 0.5, 0.2, 0.05, 0.01, 0):
            radii = (norms + length * (goal - norms))[which]
            bent = np.zeros(len(free))
            bent[grouped] = lam / np.maximum(radii, 1e-12 * norms[which])
            pushed = force + lam * units.sum(axis=1) - bent * x
            found = _within_walls(gram + np.diag(bent + lam * self.l2), pushed, x, low, high)
            found[grouped[radii == 0]] = 0.0
            if self._try(lam, free, found):
                return True
        return False

    def _try(self, lam: float, free: np.ndarray, values: np.ndarray) -> bool:
        """Give the free entries these values, if that lowers the objective."""
        trial = self.x.copy()
        trial[free] = values
        step, both = trial - self.x, trial + self.x
        change = self.gram @ step
        # Each norm's rise, in a form that does not cancel when the step is small.
        sums = self._norms(trial) + self._norms(self.x)
        rise = np.sum(np.bincount(self._group, step * both) / np.where(sums > 0, sums, 1.0))
        rise += self.l1 * np.sum(np.abs(trial) - np.abs(self.x)) + self.l2 * (step @ both) / 2
        if not step @ (change / 2 - self.pull) + lam * rise < 0:
            return False
        self.x[:] = trial
        self.pull -= change
        return True


def _newton_norms(
    hessian: np.ndarray, force: np.ndarray, units: np.ndarray, norms: np.ndarray
) -> np.ndarray:
    """The groups' norms after a Newton step that keeps them from going negative. Column g of
    `units` is the direction of group g."""
    factor, scale = _factorise(hessian)
    halves = blas.dtrsm(1.0, factor, scale[:, None] * np.column_stack([units, force]), lower=1)
    products = halves[:, :-1].T @ halves
    factor, scale = _factorise(products[:, :-1])
    reduced = scale[:, None] * lapack.dpotrs(factor, np.diag(scale), lower=1)[0]
    return _within_walls(reduced, reduced @ products[:, -1], norms, 0 * norms, norms + np.inf)


def _factorise(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Cholesky factor of the matrix scaled to a unit diagonal, and that scale. A little damping
    lets it exist when columns repeat or outnumber the observations."""
    scale = 1 / np.sqrt(np.maximum(hessian.diagonal(), 1e-300))
    for damping in 10.0 ** np.arange(-12, 5, 2):
        scaled = hessian * scale
        scaled *= scale[:, None]
        scaled.flat[:: len(scale) + 1] = 1 + damping
        factor, failed = lapack.dpotrf(scaled.T, lower=1, clean=0, overwrite_a=1)
        if not failed:
            break
    return factor, scale


def _within_walls(
    hessian: np.ndarray, force: np.ndarray, x: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Follow the Newton step from x. An entry that meets a wall stays there, and the others go on
    to their own minimum, which takes a change of rank one to the inverse Hessian."""
    factor, scale = _factorise(hessian)

    def inverse(v: np.ndarray) -> np.ndarray:
        half = blas.dtrsv(factor, scale * v, lower=1)
        return scale * blas.dtrsv(factor, half, lower=1, trans=1)

    x, step, held = x.copy(), inverse(force), np.zeros(len(x), bool)
    removed = np.empty((0, len(x)))
    for count in range(len(x)):
        wall = np.where(step > 0, high, low)
        room = np.divide(wall - x, step, out=np.full(len(x), np.inf), where=step != 0)
        first = int(room.argmin())
        if room[first] >= 1:
            return np.clip(x + step, low, high)
        x += room[first] * step
        x[first], held[first] = wall[first], True
        column = inverse(np.eye(1, len(x), first)[0]) - removed[:count, first] @ removed[:count]
        if not column[first] > 0:
            break
        if count == len(removed):
            removed = np.vstack([removed, np.empty((64, len(x)))])
        removed[count] = column / np.sqrt(column[first])
        step = (1 - room[first]) * (step - step[first] / column[first] * column)
        step[held] = 0.0
    return np.clip(x, low, high)
