"""The penalty P(x) of the sparse part.

penalty.py       P with its corner rounded off, and the weights that reweighting methods use
convex.py        P itself, with its proximal map and duality gap, for exact methods
groups.py        which entries share a norm; `trees.py` makes such groups of wavelets
differences.py   the gradient of an image, for total variation
bounds.py        lower and upper bounds on x
"""
