"""Coverage of the interval for the scatter of two columns, against the number of rows that have both."""

import numpy as np

import mvt_jax as mvt
from benchmarks.common import print_table

DATASETS = 2000
SHARED = (1, 3, 5, 10, 15, 20, 30, 50)


def coverage(rows: int, shared: int, correlation: float) -> float:
    """The other rows have one cell each, half of them the first."""
    scatter = np.array([[1, correlation], [correlation, 1]])
    x = np.array(mvt.sample(shared, [0, 0], scatter, 4, (DATASETS, rows)), float)
    x[:, shared::2, 0] = x[:, shared + 1 :: 2, 1] = np.nan
    fits = mvt.fit(x, nan_policy="marginalize")
    low, high = (limit.scatter[fits.converged, 0, 1] for limit in mvt.confidence_intervals(fits, x))
    return np.mean((low <= correlation) & (correlation <= high))


def main() -> None:
    table = [
        [rows, correlation, *(f"{100 * coverage(rows, shared, correlation):.0f}" for shared in SHARED)]
        for rows, correlation in ((200, 0), (200, 0.6), (200, 0.9), (50, 0.6))
    ]
    print_table(["Rows", "Correlation", *map(str, SHARED)], table)


if __name__ == "__main__":
    main()
