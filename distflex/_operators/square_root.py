"""The square root of a correlation matrix C times some vectors, from products with C alone.

If z is white noise, C^½z has the covariance C. A polynomial p that is close to the square root on
an interval which holds C's eigenvalues gives C^½z ≈ p(C)z. It is summed in Chebyshev polynomials,
by their three-term recurrence. No step depends on z, so the rank count changes only the rounding.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .._errors import InputError
from .._parallel.team import Team

# On [0, L], a polynomial of degree n misses the root by √L/2n at most. The degree is so many times
# √L, and a few more, which makes each variance right to about 0.5%.
_DEGREE_PER_ROOT = 8
_LEAST_DEGREE = 32
# Within the interval no Chebyshev polynomial exceeds 1. Growth by this factor shows an eigenvalue
# that is negative by more than the error above.
_LARGEST_GROWTH = 100.0


def root_product(
    product: Callable[[np.ndarray], np.ndarray], block: np.ndarray, team: Team
) -> np.ndarray:
    """`product` multiplies an array like `block` by C, which has no negative entry. Collective."""
    # No eigenvalue exceeds the largest sum of a row (Gershgorin). Rounding that up to a power of
    # two gives the same polynomial on any rank count.
    row_sum = team.peak(product(np.ones((len(block), 1))).ravel())
    bound = 2.0 ** math.ceil(math.log2(1.001 * row_sum))
    degree = _LEAST_DEGREE + math.ceil(_DEGREE_PER_ROOT * math.sqrt(bound))

    def root(t: Any) -> Any:
        return np.sqrt(bound * (t + 1) / 2)

    coefficients = chebyshev.chebinterpolate(root, degree)

    def mapped(vectors: np.ndarray) -> np.ndarray:
        """The product with 2C/bound − I, whose eigenvalues lie in [−1, 1]."""
        return (2 / bound) * product(vectors) - vectors

    previous = block
    current = mapped(block)
    total = coefficients[0] * previous + coefficients[1] * current
    for coefficient in coefficients[2:]:
        following = 2 * mapped(current) - previous
        total += coefficient * following
        previous = current
        current = following

    if not team.norm(current.ravel()) <= _LARGEST_GROWTH * team.norm(block.ravel()):
        raise InputError(
            "Nothing can be drawn from the prior, because its kernel is not a valid correlation "
            'over such distances on a sphere. Shorten its range, or use kernel = "exponential".'
        )
    return total
