"""`lo-cir`: a locally optimal, iteratively reweighted method for sparse solutions.

The problem
-----------
    minimise  ½‖Ax − b‖² + λP(x)

A and b are whitened, so the noise has variance 1. With a transform Ψ, read AΨ⁻¹ for A. There may
also be a smooth part beside x (`smooth_part.py`).

The symbols
-----------
    m    the number of observations
    r    the residual b − Ax. Its norm is the *misfit*.
    g    Aᵀr, the direction in which the misfit falls fastest. This package calls it the *gradient*
         for short, though it is minus the gradient of ½‖r‖².
    τ    a small number that rounds off the corner of P at zero. It falls as the steps shrink.
    W²   the diagonal weights with ∇P(x) = W²x. For the ℓ1 norm they are 1/√(x² + τ²).
    Δ    the last step
    z    the new search direction
    D    an estimate of the diagonal of AᵀA

One iteration
-------------
1. Compute g, precondition the descent direction g − λW²x to get z, and compute Az.
2. Replace P(x) by ½‖Wx‖², which up to a constant touches P at x and lies above it (a *majorant*).
   Minimise over the span of z, Δ and x. This *projected problem* has three unknowns, so it can be
   solved for any λ at no cost, and λ is chosen here.
3. Update W at the result, choose λ again, and solve again in the same span.
4. Take the step.

AΔ and Ax are updated along with Δ and x, so an iteration costs two matrix-vector products. At a
fixed λ and τ the objective never rises.

Where to read on
----------------
    space.py          the iteration
    continuation.py   how λ is chosen: start here, and go on to the rule in question, which is in
                      `discrepancy.py`, `scan.py` or `threshold.py`
    direction.py      step 1
    diagonal.py       the estimate D
    coupled.py        step 1 for a penalty on Lx, such as total variation, and for bounds
    drift.py          when AΔ and Ax must be computed afresh

Sources
-------
The method is ours, and is not published. It is the CIR method of "Iterative Refinement and Flexible
Iteratively Reweighed Solvers for Linear Inverse Problems with Sparse Solutions", restarted after
every column and made to keep its last step. Minimising over a new direction, the last step and the
iterate is what Knyazev (2001) calls locally optimal, https://doi.org/10.1137/S1064827500366124.
The reweighting is that of Gazzola, Nagy and Sabaté Landman (2021),
https://doi.org/10.1137/20M1333948.

No constant in this package has a unit. `scripts/benchmark ablation` shows what each rule earns.
"""
