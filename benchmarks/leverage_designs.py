"""Regressions with and without outliers. Every true coefficient is zero, and the errors have a scale of one."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from benchmarks.common import t_draws


class Sample(NamedTuple):
    name: str
    y: np.ndarray  # (datasets, n, p)
    design: np.ndarray  # (datasets, n, k)
    good: np.ndarray  # (n,)


def _dummies(sizes: tuple[int, ...], n: int) -> np.ndarray:
    levels = np.repeat(np.arange(len(sizes) + 1), (n - sum(sizes), *sizes))
    return (levels[:, None] == np.arange(1, len(sizes) + 1)).astype(float)


def _beside(x: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    return np.concatenate([x, np.broadcast_to(fixed, (len(x), *fixed.shape))], -1)


def clean(datasets: int, seed: int = 0) -> Iterator[Sample]:
    """Errors are t with 4 degrees of freedom, unless the name says otherwise."""
    rng = np.random.default_rng(seed)

    def normal(n: int, k: int) -> np.ndarray:
        return rng.standard_normal((datasets, n, k))

    def sample(name: str, design: np.ndarray, p: int = 1, df: float = 4) -> Sample:
        n = design.shape[1]
        return Sample(name, t_draws(rng, (datasets, n, p), df), design, np.ones(n, bool))

    def quartic() -> np.ndarray:
        return np.exp(normal(200, 1)) ** np.arange(1, 5)

    def spline(x: np.ndarray) -> np.ndarray:
        knots = np.concatenate([[0] * 3, np.linspace(0, 1, 3), [1] * 3])
        return BSpline.design_matrix(x.ravel(), knots, 3).toarray().reshape(*x.shape, -1)[..., 1:]

    yield sample("A line", normal(24, 1))
    yield sample("A line, normal errors", normal(24, 1), df=np.inf)
    yield sample("A line, errors with df = 1.5", normal(200, 1), df=1.5)
    yield sample("Four covariates", normal(24, 4))
    yield sample("Ten covariates", normal(50, 10))
    yield sample("A quartic in a lognormal", quartic())
    skewed = np.exp(0.7 * normal(200, 1)[..., 0])
    yield sample("A spline with even knots in a skewed covariate", spline(skewed / skewed.max(1, keepdims=True)))
    yield sample("Levels of two, three and five rows", _beside(normal(50, 1), _dummies((2, 3, 5), 50)))
    yield sample("Cauchy covariates", rng.standard_cauchy((datasets, 50, 4)))
    series = t_draws(rng, (datasets, 304, 1), 4)
    errors = series[:, 104:].copy()
    for day in range(1, 304):
        series[:, day] += 0.9 * series[:, day - 1]
    lags = np.concatenate([series[:, 104 - lag : -lag] for lag in range(1, 5)], -1)
    yield Sample("Four lags of an autoregression", errors, lags, np.ones(200, bool))
    yield sample("Four covariates", normal(24, 4), p=2)
    yield sample("A quartic in a lognormal", quartic(), p=2)
    yield sample("Cauchy covariates", rng.standard_cauchy((datasets, 50, 4)), p=2)
    yield sample("Four covariates", normal(50, 4), p=5)
    yield sample("A quartic in a lognormal", quartic(), p=5)
    yield sample("Levels of two, three and five rows", _beside(normal(200, 1), _dummies((2, 3, 5), 200)), p=5)


def contaminated(datasets: int, share: float, seed: int = 0) -> Iterator[Sample]:
    """The first rows are the outliers. The other errors are t with 10 degrees of freedom."""
    rng = np.random.default_rng(seed)

    def sample(name: str, n: int, k: int, p: int, spoil: Callable[..., object], levels: bool = False) -> Sample:
        y, design, bad = t_draws(rng, (datasets, n, p), 10), rng.standard_normal((datasets, n, k)), round(share * n)
        if levels:
            design[..., 1:] = rng.integers(0, k, (datasets, n, 1)) == np.arange(1, k)
        spoil(y[:, :bad], design[:, :bad])
        return Sample(name, y, design, np.arange(n) >= bad)

    def scattered(y: np.ndarray, _: np.ndarray) -> None:
        y[:] = rng.uniform(10, 100, y.shape) * rng.choice([-1, 1], y.shape)

    def cluster(y: np.ndarray, design: np.ndarray) -> None:
        direction = rng.standard_normal((datasets, 1, design.shape[-1]))
        design[:] = 0.3 * design + 8 * direction / np.linalg.norm(direction, axis=-1, keepdims=True)
        y[:] = 0.3 * y + 25

    def two_clusters(y: np.ndarray, design: np.ndarray) -> None:
        design[:, ::2, 0] += 10
        design[:, 1::2, 1] -= 10
        y += 30

    def mistyped(y: np.ndarray, design: np.ndarray) -> None:
        """The true slopes were 3, and one covariate of each row was then made ten times too large."""
        wrong = rng.integers(0, design.shape[-1], (*design.shape[:2], 1)) == np.arange(design.shape[-1])
        y -= 27 * (design * wrong).sum(-1, keepdims=True)
        design *= 1 + 9 * wrong

    def other_line(y: np.ndarray, design: np.ndarray) -> None:
        y += 10 * design[..., :1]

    def far_in_the_first(y: np.ndarray, design: np.ndarray) -> None:
        design[..., 0] += 6
        y[..., 0] += 20

    def near(y: np.ndarray, design: np.ndarray) -> None:
        design[..., 0] = 5 + 0.3 * design[..., 0]
        y += 7

    def shifted(y: np.ndarray, _: np.ndarray) -> None:
        y[:] = 8 + 0.5 * y

    def point_mass(y: np.ndarray, _: np.ndarray) -> None:
        y[:] = 10 + 0.1 * y

    def either_side(y: np.ndarray, _: np.ndarray) -> None:
        y[:] = 0.1 * y + np.resize([10, -10], y.shape[1])[:, None]

    yield sample("Scattered in y", 24, 1, 1, scattered)
    yield sample("Scattered in y", 50, 10, 1, scattered)
    yield sample("A tight cluster of high leverage", 24, 1, 1, cluster)
    yield sample("A tight cluster of high leverage", 200, 4, 1, cluster)
    yield sample("A tight cluster of high leverage", 200, 10, 1, cluster)
    yield sample("Two clusters of high leverage", 200, 4, 1, two_clusters)
    yield sample("Covariates ten times too large", 200, 4, 1, mistyped)
    yield sample("A second line", 200, 1, 1, other_line)
    yield sample("A cluster of high leverage, and three dummies", 200, 4, 1, far_in_the_first, levels=True)
    yield sample("A cluster of high leverage near the plane", 200, 4, 1, near)
    yield sample("High leverage, and wrong in one response", 200, 4, 2, far_in_the_first)
    yield sample("High leverage, and wrong in one response", 200, 4, 5, far_in_the_first)
    yield sample("A cluster in y", 200, 4, 2, shifted)
    yield sample("A cluster in y", 200, 4, 5, shifted)
    yield sample("A tight cluster in y", 200, 4, 5, point_mass)
    yield sample("Tight clusters on either side in y", 200, 4, 5, either_side)


def fitted_error(coef: np.ndarray, sample: Sample) -> np.ndarray:
    """For each dataset, the mean squared error of the fitted values of its good rows."""
    return np.mean((coef[:, :1] + sample.design[:, sample.good] @ coef[:, 1:]) ** 2, axis=(1, 2))
