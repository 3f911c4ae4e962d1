"""Opening an HDF5 file, and guarding against one that declares more than it holds."""

import math
from typing import Any

from ..faults import Damaged, file_size
from ..names import Request

_CHUNK_CACHE_BYTES = 2**20
# Unwritten chunks are legal, so a dataset is taken for damaged only if it exceeds both of these.
_PLAUSIBLE_BYTES = 2**31
_PLAUSIBLE_COMPRESSION = 10_000


def open_file(request: Request) -> Any:
    """Open without a lock, which parallel file systems often cannot give."""
    import h5py

    try:
        file = h5py.File(request.path, "r", locking=False, rdcc_nbytes=_CHUNK_CACHE_BYTES)
    except OSError as error:
        if "locking" not in str(error):
            raise
        file = h5py.File(request.path, "r")  # This process has it open already, with a lock.
    return request.files.enter_context(file)


def require_plausible(request: Request, dataset: Any) -> None:
    """Refuse a huge dataset that was declared but never written."""
    declared = math.prod(dataset.shape) * dataset.dtype.itemsize
    if declared <= _PLAUSIBLE_BYTES or dataset.is_virtual or dataset.external:
        return
    size = file_size(request.path)
    if declared > _PLAUSIBLE_COMPRESSION * size:
        raise Damaged(f"it declares the shape {dataset.shape} but has only {size:,} bytes")
