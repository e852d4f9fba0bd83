"""A pandas or Polars groupby as one table and the rows of each group, which is faster than iterating it."""

import sys
from typing import Any, NamedTuple

import numpy as np

from mvt_jax.inputs.tables.arrays import is_frame
from mvt_jax.results import Keys

_ROW_NUMBER = "__mvt_jax_row"
_POLARS_WINDOWS = "pass a dict of its parts, such as {key: part.select(columns) for key, part in groups}"


class Groups(NamedTuple):
    whole: Any  # the frame or Series that was grouped
    values: Any  # the same, without the grouping columns
    keys: Keys
    rows: list[np.ndarray]
    resorted: bool = False  # grouping by time sorts `whole`, so its order may not be the caller's


def read_groups(value: Any, name: str) -> Groups | None:
    """Groups that have no rows are left out."""
    kind = type(value)
    if kind.__module__.startswith("pandas") and hasattr(kind, "get_group"):
        if kind.__name__.lower().endswith("resamplergroupby"):
            raise TypeError(
                f"{name} is a groupby that was then resampled; group by both at once, "
                "as in frame.groupby([key, pandas.Grouper(freq=...)])"
            )
        return _from_pandas(value)
    if kind.__module__.startswith("polars") and kind.__name__ == "GroupBy":
        return _from_polars(value)
    if kind.__module__.startswith("polars") and kind.__name__.endswith("GroupBy"):
        remedy = "collect the frame before grouping it" if "Lazy" in kind.__name__ else _POLARS_WINDOWS
        raise TypeError(f"{name} is a Polars {kind.__name__}, which is not read as a batch; {remedy}")
    return None


def _from_pandas(grouped: Any) -> Groups:
    whole = values = grouped.obj
    if is_frame(whole):
        whole = whole[grouped.head(0).columns] if getattr(grouped, "_selection", None) is not None else whole
        values = whole.drop(columns=list(grouped.exclusions), errors="ignore")
    by = grouped.keys if isinstance(grouped.keys, list) else [grouped.keys]
    resampled = grouped.keys is None and getattr(grouped, "level", None) is None
    resorted = resampled or any(isinstance(each, sys.modules["pandas"].Grouper) for each in by)
    members = [(key, np.asarray(rows)) for key, rows in grouped.indices.items() if len(rows)]
    if not resorted:
        numbers = grouped.ngroup().to_numpy()
        members = [(key, rows) for key, rows in members if numbers[rows[0]] >= 0]
        # With one categorical key, `indices` leaves out the group that has no key, even under `dropna=False`.
        left_out = numbers >= 0
        for _, rows in members:
            left_out[rows] = False
        members += [(np.nan, np.flatnonzero(left_out))] * bool(left_out.any())
        members.sort(key=lambda each: numbers[each[1][0]])
    sizes = grouped.size()
    names = sizes.columns[:-1] if is_frame(sizes) else sizes.index.names
    keys = Keys(tuple(key for key, _ in members), tuple(names))
    return Groups(whole, values, keys, [rows for _, rows in members], resorted)


def _from_polars(grouped: Any) -> Groups:
    # The keys are computed first, since a selector would also take the column of row numbers.
    frame, keys = grouped.df, grouped.df.select(*grouped.by, **grouped.named_by)
    private = [f"{_ROW_NUMBER}_{number}" for number in range(keys.width)]
    numbered = frame.with_columns(key.alias(name) for key, name in zip(keys, private, strict=True))
    numbered = numbered.with_row_index(_ROW_NUMBER).group_by(private, maintain_order=True)
    if predicates := getattr(grouped, "predicates", None):
        numbered = numbered.having(*predicates)
    table = numbered.agg(_ROW_NUMBER)
    rows, table = [part.to_numpy() for part in table[_ROW_NUMBER]], table.drop(_ROW_NUMBER)
    # A key computed from a column takes its name, but that column is still data.
    by = [each for part in grouped.by for each in (part if isinstance(part, list | tuple) else [part])]
    computed = frame.select(each for each in by if _is_computed(each)).columns
    values = frame.drop(set(keys.columns) - set(computed) - set(grouped.named_by), strict=False)
    labels = table.rows() if table.width > 1 else table.to_series().to_list()
    return Groups(frame, values, Keys(tuple(labels), tuple(keys.columns)), rows)


def _is_computed(key: Any) -> bool:
    return hasattr(key, "meta") and not key.meta.is_column_selection()
