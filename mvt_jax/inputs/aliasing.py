"""Find the columns that are linear combinations of those before them."""

from typing import Any

import numpy as np


def collinearity_limit(dtype: Any) -> float:
    """Twice the distance from a linear relation at which the solvers take a design for collinear."""
    return (2e5 if dtype == np.float64 else 8) * float(np.finfo(dtype).eps)


def unit_columns(columns: np.ndarray) -> np.ndarray:
    """Each of length 1, or 0, without overflow."""
    columns = columns / np.maximum(np.abs(columns).max(0, initial=0), np.finfo(float).tiny)
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1)


def aliased(columns: np.ndarray, limit: float) -> np.ndarray:
    """`(k,)`: true where a column lies within `limit` of those kept before it. The rest have full rank."""
    upper: Any = np.linalg.qr(unit_columns(columns), mode="r")
    k = upper.shape[1]
    basis, recipes, found, rank = np.zeros((len(upper), len(upper))), np.zeros((len(upper), k)), np.ones(k, bool), 0
    for j in range(k):
        rest, recipe = upper[:, j], (np.arange(k) == j).astype(float)
        for _ in range(2):  # Gram and Schmidt need a second pass to be accurate
            overlaps = basis[:rank] @ rest
            rest, recipe = rest - overlaps @ basis[:rank], recipe - overlaps @ recipes[:rank]
        length = np.linalg.norm(rest)
        if length > limit * np.abs(recipe).sum():
            basis[rank], recipes[rank], found[j], rank = rest / length, recipe / length, False, rank + 1
    return found
