"""How the CF conventions pack numbers and mark the missing ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# What netCDF leaves where nothing was written, by NumPy's code for the type.
DEFAULT_FILL = {
    "i2": -32767,
    "u2": 65535,
    "i4": 1 - 2**31,
    "u4": 2**32 - 1,
    "i8": 2 - 2**63,
    "u8": 2**64 - 2,
    "f4": 15 * 2**119,
    "f8": 15 * 2**119,
}
# CF's attribute for a missing value, and the spellings of those who do not follow it.
_MISSING_KEYS = ("missing_value", "MissingValue", "FillValue", "fill_value", "nodata", "NoData")


@dataclass(frozen=True)
class Packing:
    """Each array has one entry, or none if the variable does not set it."""

    fills: list[np.generic]
    minima: np.ndarray
    maxima: np.ndarray
    scale: np.ndarray
    offset: np.ndarray
    is_unsigned: bool

    @classmethod
    def of(
        cls,
        dtype: np.dtype,
        attribute: Callable[[str], np.ndarray],
        says_unsigned: bool,
        is_netcdf: bool,
    ) -> "Packing":
        """`attribute` gives the numbers in a named attribute of the variable."""
        code = dtype.str[1:]
        is_unsigned = dtype.kind == "i" and says_unsigned
        fills = list(attribute("_FillValue"))
        # No measurement equals the default fill of a float, so that is missing in any file.
        has_default = (is_netcdf or dtype.kind == "f") and code in DEFAULT_FILL
        if has_default and not fills and not is_unsigned:
            fills = [np.dtype(code).type(DEFAULT_FILL[code])]

        def limits(*candidates: np.ndarray) -> np.ndarray:
            # A limit of another type is often in unpacked units, against the conventions.
            kept = [limit[0] for limit in candidates if limit.size and limit.dtype.str[1:] == code]
            return np.array(kept, code)

        valid = attribute("valid_range")
        return cls(
            fills=[*fills, *(code for key in _MISSING_KEYS for code in attribute(key))],
            minima=limits(valid[:1], attribute("valid_min")),
            maxima=limits(valid[1:], attribute("valid_max")),
            scale=attribute("scale_factor")[:1],
            offset=attribute("add_offset")[:1],
            is_unsigned=is_unsigned,
        )

    def unpack(self, stored: np.ndarray, keep_single: bool = False) -> np.ndarray:
        """The real values, with NaN for missing ones. They are float64, unless `keep_single` is
        set and the file has no more than single precision. Then `stored` may be overwritten."""
        missing = []
        for fill in self.fills:
            if stored.dtype.kind != "f":
                missing.append(stored == fill)
            elif not np.isnan(fill):
                missing.append(stored == stored.dtype.type(fill))
        if self.is_unsigned:
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        missing += [stored < limit for limit in self.minima.astype(stored.dtype)]
        missing += [stored > limit for limit in self.maxima.astype(stored.dtype)]

        steps = [step.dtype for step in (self.scale, self.offset) if step.size]
        if keep_single and np.result_type(stored.dtype, *steps) == np.float32:
            values = stored.astype(np.float32, copy=not stored.flags.writeable)
        else:
            values = stored.astype(np.float64)
        if self.scale.size:
            values *= float(self.scale[0])
        if self.offset.size:
            values += float(self.offset[0])
        for where in missing:
            values[where] = np.nan
        return values
