from numpy import ndarray

def start(
    pulse: ndarray,
    folder: bytes,
    rank: int,
    ranks: int,
    stall: float,
    pace: float,
    product_patience: float,
    work_patience: float,
    left: float,
    grace: float,
    library: bytes,
    world: int,
    /,
) -> None: ...
def advise(text: bytes, /) -> None: ...
def forget_files() -> None: ...
def stop() -> None: ...
