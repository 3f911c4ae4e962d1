"""What the unknowns stand for."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Cells:
    lat: np.ndarray
    lon: np.ndarray
    area: np.ndarray
    lattice: tuple[int, ...] = ()  # the shape that they fill in C order, for a labelled model

    @classmethod
    def at(cls, lat: np.ndarray, lon: np.ndarray, lattice: tuple[int, ...] = ()) -> "Cells":
        return cls(lat, lon, np.cos(np.radians(lat)), lattice)

    def __len__(self) -> int:
        return len(self.lat)


@dataclass(frozen=True)
class Grid:
    """`shape` is (steps, cells) for strips or a grid of cells, an image's shape, or (n,)."""

    shape: tuple[int, ...]
    cells: Cells | None = None
    is_image: bool = False
    dates: np.ndarray | None = None  # of the time steps, in hours since 1970

    @property
    def axis(self) -> int:
        """The axis along which the ranks share the unknowns."""
        return int(len(self.shape) == 2 and not self.is_image)

    @property
    def size(self) -> int:
        return math.prod(self.shape)
