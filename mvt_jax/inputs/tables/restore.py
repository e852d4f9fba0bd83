"""Put filled cells back into the containers that the data came in."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from mvt_jax.inputs.tables.arrays import is_frame, library, reordered
from mvt_jax.inputs.tables.data import Data, Table
from mvt_jax.inputs.tables.labels import in_order
from mvt_jax.xla.context import is_traced, namespace


def restored(data: Data, filled: Any) -> Any:
    """The caller's data, with each NaN taken from `filled` `(..., n, p)`.

    A frame cannot hold a trace or a batch of fits, so these give arrays, in the caller's order of columns.
    """
    if not data.listed:
        return _filled_table(data.tables[0], filled)
    parts = [filled[..., number, : table.length, :] for number, table in enumerate(data.tables)]
    if data.groups and data.whole and filled.ndim == 3 and not is_traced(filled):
        values = np.array(data.whole.values, np.result_type(data.whole.values.dtype, filled.dtype))
        for table, part in zip(data.tables, parts, strict=True):
            values[table.rows] = part
        return _with_columns(data.groups.whole, _filled_table(data.whole, values))
    tables = [table._replace(source=None) for table in data.tables] if data.groups else data.tables
    members = in_order(list(map(_filled_table, tables, parts)), _inverse(data.key_order))
    if data.groups or isinstance(data.source, Mapping):
        return dict(zip(data.groups.keys.labels if data.groups else data.source, members, strict=True))
    return tuple(members) if isinstance(data.source, tuple) else members


def _inverse(order: np.ndarray | None) -> np.ndarray | None:
    return None if order is None else np.argsort(order)


def _filled_table(table: Table, filled: Any) -> Any:
    xp, source, back = namespace(filled, table.values), table.source, _inverse(table.column_order)
    holes = xp.isnan(table.values)
    values = reordered(xp.where(holes, filled, table.values), back, -1)
    if library(source) and values.ndim == 2 and not is_traced(values):
        return _filled_frame(source, np.asarray(values), np.asarray(reordered(holes, back, -1)))
    return values[..., 0] if source is not None and table.values.shape[-1] == 1 and np.ndim(source) == 1 else values


def _filled_frame(source: Any, values: np.ndarray, holes: np.ndarray) -> Any:
    """Columns with no hole keep their type."""
    if not is_frame(source):
        return _filled_series(source, values[:, 0]) if holes.any() else source[:]
    places = np.flatnonzero(holes.any(0)).tolist()
    if library(source) == "polars":
        return source.with_columns(_filled_series(source.to_series(j), values[:, j]) for j in places)
    frame = source.copy()
    for j in places:
        frame.isetitem(j, _filled_series(source.iloc[:, j], values[:, j]).array)
    return frame


def _filled_series(series: Any, values: np.ndarray) -> Any:
    if library(series) == "polars":
        kind = series.dtype if series.dtype.is_float() else None
        return sys.modules["polars"].Series(series.name, values, kind)
    kind = series.dtype if series.dtype.kind == "f" else None
    return sys.modules["pandas"].Series(values, series.index, kind, series.name)


def _with_columns(whole: Any, filled: Any) -> Any:
    """The frame that was grouped, with its grouping columns as they were."""
    if not is_frame(whole):
        return filled
    if library(whole) == "polars":
        return whole.with_columns(filled)
    frame = whole.copy()
    for place, (_, column) in zip(np.flatnonzero(whole.columns.isin(filled.columns)), filled.items(), strict=True):
        frame.isetitem(int(place), column.array)
    return frame
