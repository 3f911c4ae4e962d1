"""Data fits: problems that are not Gaussian, solved as a sequence of Gaussian ones.

Every method solves least squares with a penalty (`problem.py`). A *data fit* turns another problem
into that form, near a given answer. A *pass* solves that Gaussian problem by the job's usual
method. The fit then looks at the new answer and makes the next Gaussian problem, until nothing
changes (`passes.py`). No method knows of any of this.

    Fit            What changes between passes                     The iteration is known as
    outliers.py    The variance of suspect observations            reweighted least squares
    poisson.py     The variance of each count, which is its mean   Fisher scoring
    lognormal.py   The prior's covariance, and the data            Gauss–Newton

To add one, extend `fit.DataFit`, and make it in `_run/refitting.py`.
"""
