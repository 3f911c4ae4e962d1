"""What a Python caller is handed: the `Progress` of a run, and its `Result`."""

import pickle
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from petsc4py import PETSc


@dataclass(frozen=True)
class Progress:
    """What a callback is told after each iteration.

    Attributes
    ----------
    iteration : int
        The number of iterations so far, with those before a resume.
    products : int
        The number of products with the model or its transpose so far.
    residual_norm : float
        The norm of the misfit b − Ax, with each entry divided by its standard deviation.
    lam : float
        The weight λ of the sparse penalty.
    alpha : float
        The weight α of the smooth prior.
    objective : float
        The value of the function that is being minimised.
    solution : array or Vec
        The iterate, in the form of `Result.solution`. A Vec is destroyed when the callback
        returns, so copy what you want to keep.

    Examples
    --------
    >>> import numpy as np, distflex
    >>> A = np.diag(np.arange(1.0, 21.0))
    >>> result = distflex.solve(A, np.ones(20), callback=lambda progress: progress.iteration == 3)
    >>> result.status, result.iterations
    ('interrupted', 3)
    """

    iteration: int
    products: int
    residual_norm: float
    lam: float
    alpha: float
    objective: float
    solution: Any


@dataclass(frozen=True)
class Result:
    """The outcome of `solve` or `run_job`.

    The vectors are PETSc Vecs if the model was a PETSc Mat, and always from `run_job`. They are
    DistributedArrays if the model and the data came from PyLops-MPI. Otherwise they are whole NumPy
    arrays on every rank. They are None if the run stopped while it was loading.

    Attributes
    ----------
    solution : array or Vec
        The estimate of x, with the prior mean. An array has the grid's shape.
    smooth, sparse : array, Vec or None
        The two parts that add up to the solution, or None unless the problem has both.
    fitted : array or Vec
        The data that the solution predicts, with the background.
    status : str
        "converged", "max_iterations" or "interrupted".
    reason : str
        Why the run ended, in words.
    iterations : int
        The number of iterations, with those before a resume.
    history : dict of arrays
        One value for each iteration, under the names that result.nc uses, such as
        "residual_norm" and "lambda".
    summary : dict
        The content of summary.json. Its "totals" has each region's mean and standard deviation.
    sd, prior_sd : array, Vec or None
        The posterior and the prior standard deviation of each unknown, shaped like `solution`.
        They are None if the run made no map of them. Ask for one with ``output={"sd": True}``.
    sectors : dict of arrays or Vecs
        Each sector's estimate under its name, shaped like `solution`. With `sparse`, they add up
        to the solution. The dictionary is empty if the problem has no sectors.
    warnings : list of str
        The reasons why the answer may be wrong. Each was also issued as a `ResultWarning`.

    Examples
    --------
    Each of two unknowns, with a prior standard deviation of 3, is observed once with an error of 4:

    >>> import numpy as np, distflex
    >>> result = distflex.solve(
    ...     np.eye(2), [5.0, -5.0], sigma=4, smooth={"sigma": 3}, output={"sd": True}
    ... )
    >>> print(result.solution.round(6), result.sd.round(6), result.prior_sd)
    [ 1.8 -1.8] [2.4 2.4] [3. 3.]
    """

    solution: Any = field(repr=False)
    smooth: Any = field(repr=False)
    sparse: Any = field(repr=False)
    fitted: Any = field(repr=False)
    status: str
    reason: str
    iterations: int
    history: dict[str, np.ndarray] = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    sd: Any = field(default=None, repr=False)
    prior_sd: Any = field(default=None, repr=False)
    sectors: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def warnings(self) -> list[str]:
        """The reasons why the answer may be wrong."""
        return list(self.summary.get("warnings", []))

    def __getstate__(self) -> dict[str, Any]:
        """PETSc cannot pickle a Vec, so its values travel instead."""
        state = dict(vars(self))
        state["sectors"] = dict(self.sectors)
        state["vecs"] = _replace_vecs(state)
        state["sector_vecs"] = _replace_vecs(state["sectors"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        _restore_vecs(state, state.pop("vecs", []))
        _restore_vecs(state.setdefault("sectors", {}), state.pop("sector_vecs", []))
        vars(self).update(state)


def _replace_vecs(values: dict[str, Any]) -> list[str]:
    """Put an array in the place of each Vec. Returns their names."""
    vecs = {name: value for name, value in values.items() if isinstance(value, PETSc.Vec)}
    for name, vec in vecs.items():
        if vec.getComm().getSize() > 1:
            raise pickle.PicklingError(
                "This Result's vectors are shared among several ranks, and one rank cannot "
                "pickle them. Read its result.nc, or pickle this rank's share, "
                "result.solution.array."
            )
        values[name] = vec.array_r.copy()
    return list(vecs)


def _restore_vecs(values: dict[str, Any], names: list[str]) -> None:
    for name in names:
        values[name] = PETSc.Vec().createWithArray(values[name], comm=PETSc.COMM_SELF)
