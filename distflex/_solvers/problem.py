"""What the loop is given: a whitened problem, and settings that never change during a run."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._operators.covariance import Covariance
from .._operators.model import Shell
from .methods import Method
from .penalties.penalty import Penalty


class Transform(Protocol):
    """An invertible Ψ, such as a wavelet transform, whose coefficients c = Ψx are sparse."""

    def synthesis(self, coefficients: np.ndarray, /) -> np.ndarray:
        """Ψ⁻¹c."""

    def analysis(self, x: np.ndarray, /) -> np.ndarray:
        """The transpose of `synthesis`."""

    def inverse(self, x: np.ndarray, /) -> np.ndarray:
        """Ψx, which undoes `synthesis`."""


@dataclass
class Problem:
    """Minimise  ½‖A(ξ + Ψ⁻¹c) − b‖² + (α/2) ξᵀQ⁻¹ξ + λP(c).

    ξ is the smooth part, with prior covariance Q. c holds the coefficients of the sparse part, with
    penalty P. Either part may be absent. A and b are *whitened*: they have been scaled so that the
    noise in b is independent, with variance 1. The prior mean has been taken out of b, `truth` and
    `guess`. A missing observation is a row of zeros. Every array is this rank's share.
    """

    A: Shell
    b: np.ndarray
    observations: int  # m, without the missing ones
    noise_known: bool  # If not, the noise's variance is unknown, but the same throughout.
    covariance: Covariance | None = None  # None is Q = I, or no smooth part.
    penalty: Penalty | None = None
    transform: Transform | None = None  # None is Ψ = I.
    truth: np.ndarray | None = None  # the true solution, in a test problem
    truth_is_known: np.ndarray | None = None  # for each unknown; None is for all of them
    truth_norm: float = 1.0  # what errors are relative to
    guess: np.ndarray | None = None  # a solution to start from
    smooth_bounds: tuple[np.ndarray, np.ndarray] | None = None  # lower and upper, on ξ

    def where_known(self, x: np.ndarray) -> np.ndarray:
        """The entries of x for which the truth is known, and over which errors are measured."""
        if self.truth_is_known is None:
            return x
        return x[self.truth_is_known]

    def synthesis(self, coefficients: np.ndarray) -> np.ndarray:
        if self.transform is None:
            return coefficients
        with self.A.team.clock("transform"):
            return self.transform.synthesis(coefficients)

    def analysis(self, x: np.ndarray) -> np.ndarray:
        if self.transform is None:
            return x
        with self.A.team.clock("transform"):
            return self.transform.analysis(x)

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """Ψx."""
        if self.transform is None:
            return x
        return self.transform.inverse(x)

    def forward(self, coefficients: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """AΨ⁻¹·coefficients."""
        return self.A.forward(self.synthesis(coefficients), out)

    def adjoint(self, y: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The transpose of `forward`."""
        out = self.A.adjoint(y, out)
        if self.transform is not None:
            out[:] = self.analysis(out)
        return out

    def Q(self, x: np.ndarray) -> np.ndarray:
        """Qx, as a new array."""
        if self.covariance is None:
            return x.copy()
        return self.covariance(x)


@dataclass(frozen=True)
class Settings:
    """The job's choices for the solver, with the defaults filled in."""

    name: str
    method: Method
    # Each is a number, the name of a rule, or None where the method has no such term.
    lam: float | str | None
    alpha: float | str | None
    tau: float | None  # the smoothing of the sparse penalty; None lets it follow the steps down
    gcv_weight: float | None  # the weight of the rule "wgcv"; None adapts it
    eta: float  # The discrepancy principle seeks ‖r‖ = η√m.
    max_iterations: int
    max_basis: int  # the columns in a cycle of a restarted method, and else 0
    stop_rules: tuple[str, ...]  # names in `stopping.STOP_RULES`
    tolerance: float
    # Whether the discrepancy principle may give way where the data contradict σ. It may not when
    # the user chose η.
    guarded: bool = False
    # Whether the direct method keeps its products with Q, for a map of the sd or for bounds.
    keeps_products: bool = False

    @property
    def rule(self) -> str | None:
        """The rule for λ, or else for α."""
        for parameter in (self.lam, self.alpha):
            if isinstance(parameter, str):
                return parameter
        return None

    @property
    def aims_at_noise_level(self) -> bool:
        """Whether the discrepancy principle alone decides how closely the data are fitted."""
        parameters = [value for value in (self.lam, self.alpha) if value is not None]
        if not parameters:
            return "discrepancy" in self.stop_rules
        return all(value in ("discrepancy", "secant") for value in parameters)

    @property
    def is_bidiagonal(self) -> bool:
        return self.method.is_bidiagonal
