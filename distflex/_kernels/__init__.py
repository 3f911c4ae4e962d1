"""Compiled loops, for the passes where NumPy's temporaries cost more than the arithmetic."""

from . import _c as kernels
from . import stored, watch

__all__ = ["kernels", "stored", "watch"]
