"""`primal-dual`: total variation, and any other penalty on Lx, without smoothing.

The problem
-----------
    minimise  ½‖Ax − b‖² + λ Σ_g ‖(Lx)_g‖,   within any bounds

A and b are whitened, and there are m observations. L is the gradient of an image, or the user's
`sparse.operator`. Dividing by λ, this is the saddle-point problem

    min over x, max over y and q, of   yᵀ(Ax − b) − (λ/2)‖y‖² + qᵀLx,   with every ‖q_g‖ ≤ 1.

At the solution, y = (Ax − b)/λ, and q_g is the direction of (Lx)_g wherever that is not zero. Both
change little with λ, so the iteration carries on smoothly when λ moves.

One iteration
-------------
1. x̃ = x − τ(Aᵀy + Lᵀq), clipped to the bounds. This is the iterate that is reported.
2. ỹ = (y + s_y(A(2x̃ − x) − b))/(1 + s_y·λ)
3. q̃ = q + s_q·L(2x̃ − x), with each group scaled back into the unit ball
4. Move x, y and q 1.8 times as far as to x̃, ỹ and q̃.

That costs one product with each of A, Aᵀ, L and Lᵀ. It converges if τ(s_y‖A‖² + s_q‖L‖²) ≤ 1.

Where to read on
----------------
    iteration.py   the four steps
    steps.py       the lengths τ, s_y and s_q
    search.py      how λ is chosen
    space.py       their order, the degrees of freedom, and when to stop

Sources
-------
The iteration is the primal-dual hybrid gradient method of Chambolle and Pock (2011),
https://doi.org/10.1007/s10851-010-0251-1, with the over-relaxation of Condat (2013),
https://doi.org/10.1007/s10957-012-0245-9. The degrees of freedom are estimated as by Ramani, Blu
and Unser (2008), https://doi.org/10.1109/TIP.2008.2001404. The search for λ and the test for
convergence are ours.
"""
