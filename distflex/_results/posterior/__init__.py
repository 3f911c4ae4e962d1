"""What the data leave uncertain: the variances of totals, maps of the sd, and the likelihood.

The problem is linear and Gaussian. All modules here use these symbols:

    A   the model, whitened so that the errors of the data have unit covariance
    C   the prior covariance of the unknowns (`prior.py`)
    S   I + ACAᵀ, the covariance of the whitened data under the prior

The posterior covariance is C − CAᵀS⁻¹AC. It is far too large to form, so each module finds the one
part of it that a result needs, and all of them come down to solving with S.

    directions.py   solves with S, by block conjugate gradients
    variances.py    the variances of totals and other weighted sums
    maps.py         the variance of every unknown
    factored.py     both of those, from the direct method's Cholesky factor
    errors.py       runs them, so that an interrupted run can carry on
    likelihood.py   fits the sizes and ranges of the errors and of the prior
    direct_fit.py   the same on the direct method's matrices, which `interpolation.py` gives
"""
