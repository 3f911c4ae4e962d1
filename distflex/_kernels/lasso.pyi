from numpy import ndarray as A

def descend(
    gram: A,
    starts: A,
    curvatures: A,
    lower: A,
    upper: A,
    lam: float,
    l1: float,
    l2: float,
    x: A,
    correlation: A,
    work: A,
    /,
) -> float: ...
