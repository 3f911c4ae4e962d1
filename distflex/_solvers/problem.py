"""What the loop is given: a whitened problem, and settings that never change during a run."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._operators.covariance import Covariance
from .._operators.model import Shell
from .methods import Method
from .penalties.penalty import Penalty


class Transform(Protocol):
    def synthesis(self, coefficients: np.ndarray, /) -> np.ndarray: ...

    def analysis(self, x: np.ndarray, /) -> np.ndarray:
        """The transpose of `synthesis`."""

    def inverse(self, x: np.ndarray, /) -> np.ndarray: ...


@dataclass
class Problem:
    """min ½‖A(ξ + Ψ⁻¹c) − b‖² + (α/2) ξᵀQ⁻¹ξ + λ P(c).

    The prior mean has been taken out of b, `truth` and `guess`. Missing observations are zero rows.
    """

    A: Shell
    b: np.ndarray
    observations: int
    noise_known: bool
    covariance: Covariance | None = None  # None is Q = I, or no smooth part
    penalty: Penalty | None = None
    transform: Transform | None = None
    truth: np.ndarray | None = None
    truth_norm: float = 1.0
    guess: np.ndarray | None = None
    smooth_bounds: tuple[np.ndarray, np.ndarray] | None = None  # on ξ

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
        return x if self.transform is None else self.transform.inverse(x)

    def forward(self, coefficients: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """AΨ⁻¹·coefficients."""
        return self.A.forward(self.synthesis(coefficients), out)

    def adjoint(self, y: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = self.A.adjoint(y, out)
        if self.transform is not None:
            out[:] = self.analysis(out)
        return out

    def Q(self, x: np.ndarray) -> np.ndarray:
        return x.copy() if self.covariance is None else self.covariance(x)


@dataclass(frozen=True)
class Settings:
    """`lam` and `alpha` are a number or a rule, or None where the method has no such term."""

    name: str
    method: Method
    lam: float | str | None
    alpha: float | str | None
    tau: float | None
    gcv_weight: float | None
    eta: float
    max_iterations: int
    max_basis: int
    stop_rules: tuple[str, ...]
    tolerance: float
    # Whether the discrepancy principle may give way where the data contradict σ. It may not when
    # the user chose η.
    guarded: bool = False

    @property
    def rule(self) -> str | None:
        """The rule for λ, or else for α."""
        return next((value for value in (self.lam, self.alpha) if isinstance(value, str)), None)

    @property
    def is_bidiagonal(self) -> bool:
        """Whether the projected matrix is Golub and Kahan's bidiagonal one."""
        return self.name in ("lsqr", "hybrid-lsqr")
