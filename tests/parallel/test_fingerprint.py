"""Fingerprints overlook rounding, and notice a small change in any one entry."""

import json

import numpy as np
import pytest

from distflex._kernels import kernels
from distflex._parallel.fingerprint import FingerprintSums, agree, whole_fingerprint


def wide_values(count, rng):
    """Of both signs and sixty orders of magnitude, with some zeros."""
    values = rng.standard_normal(count) * 10.0 ** rng.uniform(-30, 30, count)
    values[1::7] = 0
    return values


@pytest.mark.parametrize("count", [1, 3, 1000, 2_000_000])
def test_rounding_is_overlooked_and_a_change_in_one_entry_is_not(count):
    rng = np.random.default_rng(count)
    values = wide_values(count, rng)
    earlier = json.loads(json.dumps(whole_fingerprint(values)))
    for factors in (1 + 1e-12, 1 + 1e-12 * rng.choice([-1, 1], count)):
        assert agree(earlier, whole_fingerprint(values * factors))
    smallest = np.argmin(np.where(values == 0, np.inf, np.abs(values)))
    for place, factor in ((smallest, 1.001), (0, 0.999), (0, -1), (0, 2), (0, 0)):
        changed = values.copy()
        changed[place] *= factor
        assert not agree(earlier, whole_fingerprint(changed))


def test_changes_in_several_entries_do_not_cancel():
    rng = np.random.default_rng(0)
    values = np.repeat([1.0, 3.0], 50)
    earlier = whole_fingerprint(values)
    for _ in range(2000):
        changed = values.copy()
        changed[rng.choice(100, 2, replace=False)] *= rng.choice([-1, 2, 1.001])
        assert not agree(earlier, whole_fingerprint(changed))
    for changed in (values[::-1], 2 * values, -values):
        assert not agree(earlier, whole_fingerprint(changed))


def test_one_entry_counts_however_many_there_are():
    earlier = whole_fingerprint(np.array([1.0, 1e-200]))
    now = whole_fingerprint(np.array([1.0, 1.001e-200]))
    assert not agree(earlier | {"count": 10**14}, now | {"count": 10**14})


def test_the_order_of_the_entries_does_not_matter_and_the_old_checksum_is_kept():
    rng = np.random.default_rng(1)
    values = wide_values(500, rng)
    sums = FingerprintSums()
    for indices in np.array_split(rng.permutation(500), 7):
        sums.add(values[indices], indices)
    assert sums.finish(None) == whole_fingerprint(values)
    checksum = kernels.checksum(values, None, 0, 500, 0)
    assert agree(checksum, whole_fingerprint(values))
    assert not agree(checksum + 1, whole_fingerprint(values))
