from numpy import ndarray as A

def descend(
    gram: A,
    starts: A,
    stiff: A,
    lower: A,
    upper: A,
    lam: float,
    l1: float,
    l2: float,
    x: A,
    pull: A,
    work: A,
    /,
) -> float: ...
