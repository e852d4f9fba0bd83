"""`nan_policy="raise"`: find the first NaN or infinity in a row that has weight."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mvt_jax.inputs.tables.data import Data
from mvt_jax.inputs.tables.rows import batch_of, extent, format_index, holds_tracer, is_listed, part_at
from mvt_jax.solvers.problem import Dataset

_CHUNK_NUMBERS = 2**19


def refuse_nonfinite(dataset: Dataset, data: Data, design: Data | None) -> None:
    if holds_tracer(dataset.x, dataset.weights, dataset.design):
        raise ValueError(
            'nan_policy="raise" must see the data, so it cannot be traced; use "propagate" and read the status'
        )
    _refuse_in(dataset.x, dataset.weights, data)
    if design is not None:
        _refuse_in(dataset.design, dataset.weights, design)


def _refuse_in(values: Any, weights: Any, data: Data) -> None:
    shape = np.broadcast_shapes(batch_of(values, 2), batch_of(weights, 1))
    for start, rows, row_weights in _chunks(values, weights, shape):
        wrong = ~np.isfinite(rows) & (row_weights > 0)[..., None]
        if wrong.any():
            offset, row, column = np.unravel_index(wrong.argmax(), wrong.shape)
            value, column = rows[offset, row, column], column - data.intercept
            which = f"dataset {format_index(start + int(offset), shape)}, " if shape else ""
            label = f" ({data.columns[column]!r})" if data.columns else ""
            raise ValueError(
                f"{data.name} holds {value} in {which}row {row}, column {column}{label}; "
                'nan_policy="omit" drops such rows'
            )


def _chunks(values: Any, weights: Any, shape: tuple[int, ...]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """The number of a dataset, and the rows and weights of a few from there on, so that a memory map is not copied."""
    (n, p), count = extent(values), math.prod(shape)
    weights = np.ones(1) if weights is None else weights
    if is_listed(values) or is_listed(weights) or not shape:
        for number, index in enumerate(np.ndindex(shape)):
            yield number, part_at(values, 2, index)[None], part_at(weights, 1, index)[None]
        return
    values, weights = np.broadcast_to(values, (*shape, n, p)), np.broadcast_to(weights, (*shape, n))
    step = max(1, _CHUNK_NUMBERS // max(n * p, 1))
    for start in range(0, count, step):
        chosen = np.unravel_index(np.arange(start, min(start + step, count)), shape)
        yield start, values[chosen], weights[chosen]
