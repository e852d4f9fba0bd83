"""The moments of one variable over replicates. They merge exactly, so no estimate has to stay in memory."""

import math
from typing import Any, NamedTuple

import numpy as np


class Moments(NamedTuple):
    """How many values there are, their mean, and the sums of the powers of their deviations from it."""

    size: int = 0
    mean: float = 0.0
    squares: float = 0.0
    cubes: float = math.nan  # a folder of format 1 may lack these two
    fourths: float = math.nan

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        return cls.of_each(values[None])[0]

    @classmethod
    @np.errstate(all="ignore")  # an infinite df is a valid estimate
    def of_each(cls, variables: np.ndarray) -> list["Moments"]:
        """Of each row."""
        if not (size := variables.shape[1]):
            return [cls(0, 0.0, 0.0, 0.0, 0.0)] * len(variables)
        variables = np.ascontiguousarray(variables, float)
        # A fixed parameter must have no spread, not that of the mean's rounding.
        means = np.where((variables == variables[:, :1]).all(1), variables[:, 0], variables.mean(1))
        deviations = variables - means[:, None]
        squares = deviations * deviations
        sums = (each.sum(1).tolist() for each in (squares, squares * deviations, squares**2))
        return [cls(size, *row) for row in zip(means.tolist(), *sums, strict=True)]

    @np.errstate(all="ignore")
    def merged(self, other: "Moments") -> "Moments":
        """Those of both samples together, where the fields may be arrays of many variables.

        Each sample is moved to the common mean by the binomial theorem.
        """
        size, gap = np.add(self.size, other.size), np.subtract(other.mean, self.mean)
        mean = np.where(np.isfinite(gap), self.mean + gap * other.size / size, self.mean + other.mean)
        sums = map(np.add, self._sums_shifted(-gap * other.size / size), other._sums_shifted(gap * self.size / size))
        fields = zip((size, mean, *sums), self, other, strict=True)
        return Moments._make(np.where(self.size, np.where(other.size, both, own), its)[()] for both, own, its in fields)

    def _sums_shifted(self, by: Any) -> tuple[float, float, float]:
        size, _, squares, cubes, fourths = self
        return (
            squares + by * by * size,
            cubes + by * (3 * squares + by * by * size),
            fourths + by * (4 * cubes + by * (6 * squares + by * by * size)),
        )

    @property
    def deviation(self) -> float:
        return math.sqrt(self.squares / (self.size - 1)) if self.size > 1 else math.nan

    @property
    def error_of_deviation(self) -> float:
        """By the delta method from var(s²) = (μ₄ - σ⁴ (n - 3) / (n - 1)) / n, which holds for any distribution."""
        n, variance = self.size, self.deviation * self.deviation
        if not variance > 0:
            return variance
        excess = self.fourths / n / variance / variance - (n - 3) / (n - 1)
        return self.deviation / 2 * math.sqrt(excess / n) if excess >= 0 else math.nan
