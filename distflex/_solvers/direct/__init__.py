"""The direct method, for a Gaussian prior of a stated size and few, dense observations.

    A    the model, not whitened        R    the covariance of the errors
    d    the data, less the prior's fit     C    Q/α, the prior covariance
    K    ACAᵀ, the *Gram matrix*            S    R + K, the covariance of the data

The answer is x = CAᵀy, where Sy = d (Rodgers, 2000, equation 4.6). The method forms K with dense
products, and factorises S = UᵀU once. That one factor gives the solution, the variance of every
total and the map of the sd, and the same K serves a fit.

    gram.py          forms K, in single precision where that is accurate enough
    compression.py   replaces many coarsened observations by fewer
    system.py        the factor, and solves with it
    space.py         the solution, refined in double precision
    active_set.py    the solution under bounds
"""
