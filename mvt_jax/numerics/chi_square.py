"""Wilson and Hilferty's approximation to chi-square, which needs only arithmetic."""

from typing import Any


def chi_square_quantile(count: Any, z: float = 0.0) -> Any:
    """The quantile that matches the standard normal's z: by default, the median."""
    return count * (1 - 2 / (9 * count) + z * (2 / (9 * count)) ** 0.5) ** 3
