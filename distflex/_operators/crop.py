"""A picture that is the middle of a larger scene, for a blur with a free boundary.

Light reaches the picture from a margin beyond its frame. So the unknowns are the whole scene, and
the model blurs the scene and then crops it.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._parallel.exchange import Halo
from .._parallel.layout import Layout
from .blur import plan_blur
from .model import Model, ModelPlan

# For each axis, the scene's entries before the picture and after it.
Margins = tuple[tuple[int, int], ...]


class Crop:
    """A rank owns the picture's rows that lie in its rows of the scene, so cropping is local."""

    def __init__(self, scene: Layout, margins: Margins) -> None:
        self.scene = scene
        self._margins = margins
        shape = cropped_shape(scene.shape, margins)
        above = margins[0][0]
        self.picture = Layout(scene.team, shape, 0, np.clip(scene.bounds - above, 0, shape[0]))
        first_row = max(above - scene.start, 0)
        starts = [first_row, *(before for before, _ in margins[1:])]
        self._window = tuple(
            slice(start, start + length)
            for start, length in zip(starts, self.picture.local_shape, strict=True)
        )

    def cut(self, share: np.ndarray) -> np.ndarray:
        """The picture's share, from the scene's."""
        return share.reshape(self.scene.local_shape)[self._window].flatten()

    def embed(self, share: np.ndarray) -> np.ndarray:
        """The transpose of `cut`: the scene that is zero in the margins."""
        scene = np.zeros(self.scene.local_shape)
        scene[self._window] = share.reshape(self.picture.local_shape)
        return scene.ravel()

    def is_in_picture(self) -> np.ndarray:
        """For each entry of the scene's share."""
        return self.embed(np.ones(self.picture.local_size)) > 0

    def extend(self, share: np.ndarray) -> np.ndarray:
        """The scene whose margins repeat the picture's nearest entry. Collective."""
        rows = np.arange(self.scene.start, self.scene.stop) - self._margins[0][0]
        nearest = np.clip(rows, 0, self.picture.length - 1)
        halo = Halo(self.scene.team, self.picture.bounds, nearest)
        tall = halo.fetch(share.reshape(self.picture.local_shape))
        return np.pad(tall, [(0, 0), *self._margins[1:]], mode="edge").ravel()

    def picture_indices(self, indices: np.ndarray) -> np.ndarray:
        """The index in the picture of each of these in the scene, or -1 for one in a margin."""
        before = np.array(self._margins)[:, :1]
        coordinates = np.array(np.unravel_index(indices, self.scene.shape)) - before
        lengths = np.array(self.picture.shape)[:, None]
        inside = np.all((coordinates >= 0) & (coordinates < lengths), axis=0)
        found = np.ravel_multi_index(tuple(coordinates), self.picture.shape, mode="clip")
        return np.where(inside, found, -1)


class CroppedBlur:
    """A = (crop)·(blur of the scene). The margins are wide enough that the blur's own boundary
    condition never reaches the picture."""

    def __init__(self, blur: Model, crop: Crop) -> None:
        self.unknowns = crop.scene
        self.data = crop.picture
        self._blur = blur
        self._crop = crop
        self._scene_columns = getattr(blur, "columns", None)
        self.columns = self._columns if self._scene_columns else None

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        blurred = self.unknowns.zeros()
        self._blur.forward(x, blurred)
        out[:] = self._crop.cut(blurred)

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        self._blur.adjoint(self._crop.embed(y), out)

    def _columns(self, places: np.ndarray) -> sparse.csc_array:
        """The pictures that some of this rank's pixels make."""
        assert self._scene_columns is not None
        entries = self._scene_columns(places).tocoo()
        rows = self._crop.picture_indices(entries.row)
        seen = rows >= 0
        shape = (self.data.size, len(places))
        return sparse.csc_array((entries.data[seen], (rows[seen], entries.col[seen])), shape)


def cropped_shape(scene: tuple[int, ...], margins: Margins) -> tuple[int, ...]:
    return tuple(length - sum(margin) for length, margin in zip(scene, margins, strict=True))


def plan_cropped_blur(crop: Crop, psf: np.ndarray) -> ModelPlan:
    blur = plan_blur(crop.scene, psf, "zero")
    return replace(
        blur,
        data=crop.picture,
        build=lambda: CroppedBlur(blur.build(), crop),
        stored_bytes=8 * crop.scene.size,  # a product's blurred scene
    )
