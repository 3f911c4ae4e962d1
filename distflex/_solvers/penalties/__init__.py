"""The penalty P(x) of the sparse part.

penalty.py       P with its corner rounded off, and the weights that reweighting methods use
convex.py        P itself, with its proximal map and duality gap, for exact methods
groups.py        which entries share a norm; `trees.py` makes such groups of wavelets
operator.py      a matrix L, for the penalty P(Lx)
differences.py   the L of total variation
bounds.py        lower and upper bounds on x
"""
