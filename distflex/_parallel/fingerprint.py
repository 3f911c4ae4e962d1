"""A few numbers that tell whether two distributed arrays are the same but for rounding.

Number the doubles in order, from 0 for zero and with their signs. This *ordinal* is the double's
bit pattern, and grows like a logarithm: a relative change of δ moves it by 2⁵²δ to 2⁵³δ, however
small the value is. A fingerprint holds four sums of the entries' ordinals, each with its own
random weights and signs, which depend on the entries' indices alone. The sums are exact, modulo
2⁶⁴, so they are the same on any number of ranks and on any CPU.

If all n entries change by δ, the random signs cancel most of it, and a sum moves as if one entry
had changed by δ√n. So rounding, with δ below 10⁻¹², stays far from a change of 0.1% in one entry.
"""

import math
from typing import Any, TypedDict

import numpy as np

from .._kernels import kernels
from .layout import Layout
from .team import Team

# Arrays agree if their entries' relative differences have about this root mean square. It leaves
# room for entries that are small differences of large numbers, and so carry more rounding.
_ROUNDING = 1e-8
# However many entries there are, a relative change of this size in just one of them is noticed.
_ALWAYS_NOTICED = 1e-4
# The least that a sum moves for a relative change of 1 in one entry: 2⁵² times the least weight.
_LEAST_RESPONSE = 2**52 * 129
# Two single numbers agree if their relative difference is below this.
_NUMBER_ROUNDING = 1e-10
# The same for the products that identify a user's model, which may work in single precision.
_PROBE_ROUNDING = 1e-7
# Below this fraction of the largest entry, a sum is within about fifty roundings of zero.
_RESIDUE = 1e-14
_MODULUS = 2**64


class Fingerprint(TypedDict):
    sums: list[int]
    count: int  # of the entries
    checksum: int  # changes with any bit. Checkpoints of formats 1 and 2 have nothing else.


class FingerprintSums:
    """A fingerprint in the making, from the entries that one rank has seen so far."""

    def __init__(self) -> None:
        self._totals = np.zeros(5, np.uint64)  # the checksum, and then the four sums
        self._count = 0

    def add(self, values: np.ndarray, indices: np.ndarray) -> None:
        self._take(kernels.fingerprint(values, indices, 0, 0, 0), len(values))

    def add_share(self, layout: Layout, share: np.ndarray) -> None:
        first = layout.start * layout.inner
        width = layout.local_size // layout.outer
        stride = layout.length * layout.inner
        # Adding zero turns -0.0 into 0.0.
        self._take(kernels.fingerprint(share + 0.0, None, first, width, stride), share.size)

    def finish(self, team: Team | None) -> Fingerprint:
        """Collective, unless there is no team, because this rank has seen all the entries."""
        totals = np.append(self._totals, np.uint64(self._count))
        if team is not None:
            totals = team.sum(totals, np.uint64)
        checksum, *sums, count = totals.tolist()
        return Fingerprint(sums=sums, count=count, checksum=checksum)

    def _take(self, totals: bytes, count: int) -> None:
        self._totals += np.frombuffer(totals, np.uint64)
        self._count += count


def fingerprint(
    layout: Layout, share: np.ndarray, compared: np.ndarray | None = None
) -> Fingerprint:
    """Of a distributed vector. Collective.

    If rounding may change the vector by more than a tiny fraction of each entry, as it may a
    longitude of 0, pass as `compared` a form of it that is free of this.
    """
    sums = FingerprintSums()
    sums.add_share(layout, np.nan_to_num(share, nan=np.inf))
    found = sums.finish(layout.team)
    if compared is not None:
        found["sums"] = fingerprint(layout, compared)["sums"]
    return found


def without_residues(team: Team, share: np.ndarray) -> np.ndarray:
    """A vector to compare, for one whose entries are sums: where terms cancel, rounding leaves a
    residue of any sign and size, and here that is zero. Collective."""
    sizes = np.abs(share)
    largest = team.max([sizes.max(initial=0.0)])[0]
    return np.where(sizes < _RESIDUE * largest, 0.0, share)


def whole_fingerprint(values: np.ndarray) -> Fingerprint:
    """Of a small array that every rank holds whole."""
    flat = np.nan_to_num(np.ravel(values).astype(float), nan=np.inf) + 0.0
    sums = FingerprintSums()
    sums.add(flat, np.arange(len(flat)))
    return sums.finish(None)


def is_fingerprint(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() == Fingerprint.__required_keys__


def agree(earlier: Any, now: Any) -> bool:
    """Whether two values are the same but for rounding.

    They are made of what JSON can hold, with fingerprints in the place of arrays.
    """
    if is_fingerprint(now):
        if is_fingerprint(earlier):
            return _fingerprints_agree(earlier, now)
        return str(earlier) == str(now["checksum"])
    if isinstance(earlier, dict) and isinstance(now, dict):
        if "probes" in earlier and "probes" in now:
            return _probes_agree(earlier["probes"], now["probes"])
        return all(agree(earlier.get(key), now.get(key)) for key in earlier | now)
    if isinstance(earlier, list | tuple) and isinstance(now, list | tuple):
        return len(earlier) == len(now) and all(map(agree, earlier, now))
    if isinstance(now, float) and isinstance(earlier, str):
        return earlier == str(now)  # Formats 1 and 2 held bounds as text.
    if isinstance(now, float) and isinstance(earlier, float):
        return math.isclose(earlier, now, rel_tol=_NUMBER_ROUNDING)
    return bool(earlier == now)


def _fingerprints_agree(earlier: Fingerprint, now: Fingerprint) -> bool:
    allowed_change = min(_ROUNDING * math.sqrt(now["count"]), _ALWAYS_NOTICED)
    for one, other in zip(earlier["sums"], now["sums"], strict=True):
        distance = min((one - other) % _MODULUS, (other - one) % _MODULUS)
        if distance > allowed_change * _LEAST_RESPONSE:
            return False
    return True


def _probes_agree(earlier: list[float], now: list[float]) -> bool:
    """The last probe is the size of a product."""
    limit = _PROBE_ROUNDING * now[-1]
    return all(math.isclose(a, b, abs_tol=limit) for a, b in zip(earlier, now, strict=True))
