"""The exceptions and warnings that distflex raises on purpose, always on every rank."""


class InputError(ValueError):
    """A job, file or argument is wrong. The message names it, the cause and the remedy.

    Examples
    --------
    >>> import numpy as np, distflex
    >>> try:
    ...     distflex.solve(np.eye(3), np.ones(3), solver={"tolerence": 1e-8})
    ... except distflex.InputError as error:
    ...     print(error)
    solver.tolerence is not a known key. Did you mean solver.tolerance?
    """


class StorageError(OSError):
    """A checkpoint or result could not be written. Earlier ones are still whole.

    Examples
    --------
    Solve in memory if the disk is full:

    >>> import numpy as np, distflex
    >>> try:
    ...     result = distflex.solve(np.eye(3), np.ones(3), directory="saved", overwrite=True)
    ... except distflex.StorageError:
    ...     result = distflex.solve(np.eye(3), np.ones(3))
    >>> result.status
    'converged'
    """


class ResultWarning(UserWarning):
    """The run finished, but its answer may be wrong. The message says why, and what to change.

    Examples
    --------
    Make any such warning an error. Here, no x can fit the data to within their stated noise:

    >>> import warnings, numpy as np, distflex
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", distflex.ResultWarning)
    ...     distflex.solve(np.ones((3, 1)), [1.0, 2.0, 9.0], sigma=0.01, smooth={"sigma": 5})
    Traceback (most recent call last):
    distflex._errors.ResultWarning: ...
    """
