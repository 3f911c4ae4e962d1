"""The published Krylov methods: plain, hybrid, flexible and restarted.

The problem
    That of `problem.py`. To keep the symbols short, x stands here for whichever part the method
    has: the smooth part ξ, or the sparse part's coefficients c, for which A stands for AΨ⁻¹.

Symbols
    Z      The columns that span the search space, so that x = x₀ + Zy. Usually x₀ is zero.
    U      An orthonormal basis of data vectors, with AZ = UM and b − Ax₀ = Uc. So the misfit
           ‖Ax − b‖ equals ‖My − c‖, which is a small problem in y: the *projected problem*.
    v      The direction from which the next column is made.
    W      Diagonal weights, taken from the last x, for which ½‖Wx‖² touches the sparse penalty
           from above. For ℓ1, W² = 1/√(x² + τ²), where a small τ keeps them finite.
    cycle  The iterations between two restarts.

One iteration (`space.py`)
    1. Get v from the newest u (`processes.py`). Golub and Kahan's process takes Aᵀu, made
       orthonormal to the earlier v's. Arnoldi's takes u itself, so it needs a square A, but no Aᵀ.
    2. Make the column z. For a smooth part it is Qv. For a sparse part it is W^(−power)·v, which
       favours the entries that are already large. A method is *flexible* if it does this, since W
       changes from one column to the next.
    3. Orthonormalise Az against U. That adds a vector to U and a column to M.
    4. Minimise ‖My − c‖² plus a penalty, with λ or α chosen afresh by the rule (`projection.py`).
       A method is *hybrid* if it has such a penalty. Without one, only stopping early regularises.
       The LSMR methods minimise ‖Aᵀ(Ax − b)‖² in the place of the misfit.
    5. Set x = x₀ + Zy, and take new weights from it.
    6. If the method restarts and its basis is full, begin a new cycle (`restarts.py`).

    `data_space.py` is LSQR again, arranged to save memory when there are few observations.

Sources
    lsqr, and Golub and Kahan's process
        Paige and Saunders (1982), doi:10.1145/355984.355989
    hybrid-lsqr with a covariance Q
        Chung and Saibaba (2017), doi:10.1137/16M1081968
    lsmr, hybrid-lsmr
        Chung and Palmer (2015), doi:10.1137/140975024
    gmres, fgmres
        Saad (1993), doi:10.1137/0914028
    hybrid-gmres, hybrid-fgmres
        Gazzola and Nagy (2014), doi:10.1137/130917673
    flsqr, flsmr, and their hybrid- and -r forms
        Chung and Gazzola (2019), doi:10.1137/18M1194456
    irw- and irn-
        Gazzola, Nagy and Sabaté Landman (2021), doi:10.1137/20M1333948
    hybrid-sd, and groups
        Chung and Sabaté Landman (2024), "Flexible Krylov Methods for Group Sparsity Regularization"
    ir- and cir-
        "Iterative Refinement and Flexible Iteratively Reweighed Solvers for Linear Inverse Problems
        with Sparse Solutions"

    These parts are ours: a τ and a first column that do not depend on the units, going on after the
    process breaks down, the test for stalls (`stalls.py`), and the check of σ (`guard.py`).
"""
