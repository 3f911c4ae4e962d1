"""What the unknowns stand for."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._operators.crop import Margins, cropped_shape
from .lattice import Lattice, lattice_under
from .periods import spans_of


@dataclass(frozen=True)
class Cells:
    lat: np.ndarray
    lon: np.ndarray
    area: np.ndarray  # the cells' weights in a mean
    lattice: tuple[int, ...] = ()  # the shape that they fill in C order, for a labelled model
    square_metres: float | None = None  # in one unit of `area`, if that is known

    @classmethod
    def at(cls, lat: np.ndarray, lon: np.ndarray, lattice: tuple[int, ...] = ()) -> "Cells":
        """The area is cos(lat), unless the cells fill a lattice that is uneven."""
        area = np.cos(np.radians(lat))
        found = lattice_under(lat, lon)
        if found is None:
            return cls(lat, lon, area, lattice)
        true = found[0].areas.ravel()[found[1]]
        unit = float(true.sum() / area.sum())
        even = np.allclose(true, unit * area, rtol=2e-3, atol=0)
        return cls(lat, lon, area if even else true / unit, lattice, unit)

    @classmethod
    def filling(cls, lattice: Lattice) -> "Cells":
        lat, lon = np.meshgrid(lattice.lat.centres, lattice.lon.centres, indexing="ij")
        return cls(lat.ravel(), lon.ravel(), lattice.areas.ravel(), lattice.shape, 1.0)

    def __len__(self) -> int:
        return len(self.lat)


@dataclass(frozen=True)
class Grid:
    """`shape` is (steps, cells) for strips or a grid of cells, an image's shape, or (n,)."""

    shape: tuple[int, ...]
    cells: Cells | None = None
    is_image: bool = False
    dates: np.ndarray | None = None  # of the time steps, in hours since 1970
    lattice: Lattice | None = None  # if the cells are known to fill one, in its order
    edges: np.ndarray | None = None  # of the time steps, where the dates alone do not give them
    # Whether the user's model fixes the cells and steps, so that other arrays should match them.
    # If not, the grid was laid out for the run, and other arrays are brought to it.
    is_models_own: bool = True
    channel_axis: int | None = None  # of an image: no blur, gradient or wavelet crosses it
    # With a free boundary, `shape` is that of a scene which is so much larger than the picture. The
    # user's arrays and the results are those of the picture.
    margins: Margins = ()

    @property
    def picture_shape(self) -> tuple[int, ...]:
        """The shape without any margins."""
        return cropped_shape(self.shape, self.margins) if self.margins else self.shape

    @property
    def axis(self) -> int:
        """The axis along which the ranks share the unknowns."""
        return int(len(self.shape) == 2 and not self.is_image)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def spans(self) -> np.ndarray | None:
        """The start and end of each time step, if they are known."""
        if self.edges is not None:
            return np.column_stack([self.edges[:-1], self.edges[1:]])
        if self.dates is None or not 1 < len(np.unique(self.dates)) == len(self.dates):
            return None
        return spans_of(self.dates)

    @cached_property
    def on_lattice(self) -> tuple[Lattice, np.ndarray] | None:
        """The lattice that the cells lie on, and each one's number in it."""
        if self.lattice is not None:
            return self.lattice, np.arange(self.shape[1])
        return None if self.cells is None else lattice_under(self.cells.lat, self.cells.lon)
