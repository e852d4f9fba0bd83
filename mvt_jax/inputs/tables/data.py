"""Read one dataset or a batch of them, with its labels, from any container. Arrays are not copied."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mvt_jax.inputs.tables.arrays import as_numeric, is_series, library, reordered
from mvt_jax.inputs.tables.groups import Groups, read_groups
from mvt_jax.inputs.tables.labels import (
    Names,
    as_names,
    column_names,
    in_order,
    last_labels,
    matching_order,
    read_along,
    row_index,
)
from mvt_jax.inputs.tables.rows import object_array
from mvt_jax.notices import first_warning_only, warn
from mvt_jax.results import Keys


class Expected(NamedTuple):
    """The labels that data are aligned to, and the words for their owner in a warning."""

    columns: Names = None
    keys: Keys | None = None
    p: int | None = None
    owner: str = "the first dataset"


class Named(NamedTuple):
    """An array `(n, p)` that has been read already, with the names that its columns had."""

    values: np.ndarray
    columns: Names


class Table(NamedTuple):
    """One of the caller's arrays or frames, or a group of its rows."""

    values: Any  # (..., n, p), in the expected order of columns
    source: Any
    column_order: np.ndarray | None = None  # from the source's columns to these
    rows: np.ndarray | None = None  # of the source, for a group
    own_labels: Any = None  # in place of the source's index

    @property
    def labels(self) -> Any:
        """The pandas index of its rows, or None."""
        index = row_index(self.source) if self.own_labels is None else self.own_labels
        return index if index is None or self.rows is None else index[self.rows]

    @property
    def length(self) -> int:
        return self.values.shape[-2]


class Data(NamedTuple):
    name: str
    source: Any
    tables: list[Table]
    columns: Names
    listed: bool = False  # whether each table is a dataset of a batch, and not the whole of it
    keys: Keys | None = None
    key_order: np.ndarray | None = None  # from the source's datasets to these
    groups: Groups | None = None
    whole: Table | None = None  # what the groups were cut from
    intercept: bool = False  # whether a column of ones stands before the named ones

    def rows(self) -> Any:
        """An array `(..., n, p)`, or an object array of `(n, p)` arrays."""
        return object_array([table.values for table in self.tables]) if self.listed else self.tables[0].values

    @property
    def p(self) -> int:
        return self.tables[0].values.shape[-1]

    def expected(self) -> Expected:
        """For an argument that has the same datasets, but columns of its own."""
        return Expected(keys=self.keys, owner=self.name)


def read_data(source: Any, name: str, expected: Expected = Expected()) -> Data:  # noqa: B008
    if isinstance(source, np.ndarray):
        return Data(name, source, [read_table(source, name, expected)], None)
    if isinstance(source, Named):
        return Data(name, source, [Table(source.values, None)], source.columns)
    if (groups := read_groups(source)) is not None:
        return _from_groups(source, groups, name, expected)
    if isinstance(source, Mapping):
        return _from_members(source, list(source.values()), name, expected, Keys(tuple(source)))
    if isinstance(source, list | tuple) and (not source or _lists_datasets(source, name, expected.p)):
        return _from_members(source, list(source), name, expected, None)
    return Data(name, source, [read_table(source, name, expected)], column_names(source))


def is_collection(value: Any) -> bool:
    """A dict or a groupby."""
    return isinstance(value, Mapping) or any(kind.__name__.endswith("GroupBy") for kind in type(value).__mro__)


def read_table(source: Any, name: str, expected: Expected) -> Table:
    against = f"those of {expected.owner}"
    if isinstance(source, list | tuple):
        values = read_along(source, name, expected.columns or as_names(last_labels(source)), against)
    else:
        values = as_numeric(source, name)
    if values.ndim == 0:
        raise ValueError(f"{name} must have shape (..., n, p) or (n,), but is a single number")
    order = matching_order(column_names(source), expected.columns, f"the columns of {name}", against)
    return Table(reordered(values[:, None] if values.ndim == 1 else values, order, -1), source, order)


def _is_table(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and np.ndim(value[0]) == 1
    return len(getattr(value, "shape", ())) == 2


def _lists_datasets(items: Any, name: str, p: int | None) -> bool:
    """Whether a list holds datasets, and not the rows of one."""
    if any(map(_is_table, items[:2])):
        return True
    if is_series(items[0]) and all(map(is_series, items)):
        return _series_are_datasets(items, name, p)
    if len({item.shape for item in items[:64] if hasattr(item, "shape")}) > 1:
        raise ValueError(
            f"{name} is a list of arrays of different lengths, so each must be 2-D; use part[:, None] for one column"
        )
    return False


def _series_are_datasets(items: Any, name: str, p: int | None) -> bool:
    """Series of one length are rows, as from `iterrows`, where there are enough of them to fit."""
    length = len(items[0])
    if any(len(item) != length for item in items):
        return True
    if p is not None:
        return length != p
    if len(items) < length:
        return True
    index = row_index(items[0])
    if index is None or not all(isinstance(label, str) for label in index):
        warn(
            f"{name} is a list of {len(items):,} Series of one length, and each is read as a row of one dataset; "
            "pass a dict of them for a batch, or a DataFrame for one dataset"
        )
    return False


def _key_order(keys: Keys | None, name: str, expected: Expected) -> tuple[Keys | None, np.ndarray | None]:
    if keys is None or expected.keys is None or expected.keys.axis != -1:
        return keys, None
    order = matching_order(keys.labels, expected.keys.labels, f"the keys of {name}", f"those of {expected.owner}")
    return keys._replace(labels=tuple(in_order(list(keys.labels), order))), order


def _no_datasets(source: Any, name: str, p: int | None) -> Data:
    return Data(name, source, [Table(np.empty((0, 0, p or 1)), None)], None)


def _from_groups(source: Any, groups: Groups, name: str, expected: Expected) -> Data:
    whole = read_table(groups.values, name, expected)
    if not groups.rows:
        return _no_datasets(source, name, whole.values.shape[-1])
    keys, order = _key_order(groups.keys, name, expected)
    tables = [whole._replace(values=whole.values[rows], rows=rows) for rows in in_order(groups.rows, order)]
    return Data(name, source, tables, column_names(groups.values), True, keys, order, groups, whole)


def _from_members(source: Any, members: list[Any], name: str, expected: Expected, keys: Keys | None) -> Data:
    if not members:
        return _no_datasets(source, name, expected.p)
    labelled = [member for member in members if library(member)]
    columns = next((column_names(member) for member in labelled if not is_series(member)), None)
    # The name of a Series in a batch is mostly that of its dataset, so it names a column only if all share it.
    names = {column_names(member) for member in labelled} if columns is None else set()
    columns = names.pop() if len(names) == 1 else columns
    common = expected if expected.columns else Expected(columns)

    tables: list[Table] = []
    with first_warning_only():
        for label, member in zip(keys.labels if keys else range(len(members)), members, strict=True):
            own_name = f"{name}[{label!r}]"
            tables.append(read_table(member, own_name, Expected() if is_series(member) else common))
            shape, p = tables[-1].values.shape, tables[0].values.shape[-1]
            if len(shape) != 2 or shape[1] != p:
                raise ValueError(f"{own_name} must have shape (n, {p}), but has {np.shape(member)}")
    keys, order = _key_order(keys, name, expected)
    return Data(name, source, in_order(tables, order), columns, True, keys, order)


def require_columns(data: Data) -> None:
    if not data.p:
        shape = data.tables[0].values.shape
        raise ValueError(f"{data.name} must have shape (..., n, p) with p >= 1, or (n,), but has {shape}")
