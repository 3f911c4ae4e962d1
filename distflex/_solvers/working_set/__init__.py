"""`working-set`: the exact minimiser of a convex sparse problem, with a proof of its accuracy.

The problem
    minimise  ½‖Ax − b‖² + λP(x),  with x within its bounds.

    P is the ℓ1 norm, or a sum of norms of groups that do not overlap (`penalties/convex.py`). For
    ℓ1, each entry is a group. A smooth part may stand beside x, as in `lo-cir`.

Symbols and words
    r            The residual, b − Ax.
    Aᵀr          The correlations of A's columns with the residual, which are minus the gradient
                 of the misfit.
    support      The groups of x that are not zero. (Where the bounds exclude zero, the entries that
                 have left the bound nearest to zero.)
    score        For a group, the norm of its correlations. A group that is zero should stay zero
                 if its score is at most λ. At the minimiser, no score is above λ.
    duality gap  A proven bound on how far the objective is above its minimum, relative to the
                 objective (`gap.py`). The run has converged when it is small at the final λ.
    stage        The iterations that are spent at one value of λ.

The idea
    The minimiser has few nonzeros. If we knew which, we could solve for those alone. So we guess a
    *working set* of unknowns, solve for them exactly while the others stay at zero, and use the
    scores to find the groups that were wrongly left out. One iteration is:

    1. Take the support, and the other groups of highest score, as the set (`sets.py`).
    2. Bring the Gram matrix AᵀA of the set's columns up to date (`gram.py`).
    3. Minimise over the set. Every rank does this, from the Gram matrix (`subproblem.py`).
    4. Compute r and Aᵀr, for two products, and from them the scores and the duality gap.
    5. If x is near the minimiser for this λ, end the stage and choose the next λ (`search.py`).

    λ starts just below the value at which x is zero, and comes down by stages even if the user gave
    it. Each stage starts from the last one's answer, so the set grows by only a little at a time.

When a set will not do
    A set needs a small support, cheap columns, and no smooth part. Otherwise the run uses two other
    phases, which need only products with A and Aᵀ. `space.py` says when each phase gives way.

    - *Reweighting* is `lo-cir`. It finds λ and comes near the minimiser in few products, but its x
      has no exact zeros.
    - *Proximal steps* (`proximal.py`) go on from there to exact zeros and a small gap. They take
      the place of steps 1 to 3 above.

Sources
    Coordinate descent on a working set, along a falling path of λ, is from Friedman, Hastie and
    Tibshirani (2010), doi:10.18637/jss.v033.i01. The Newton steps of the subproblem, the search for
    λ and the combination of the three phases are ours.
"""
