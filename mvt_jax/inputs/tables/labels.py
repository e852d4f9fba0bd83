"""The one rule for labels: the same set is aligned, and any other goes by position with a warning."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mvt_jax.inputs.tables.arrays import (
    as_numeric,
    hides_labels_or_masks,
    is_frame,
    is_series,
    library,
    reordered,
    stack,
)
from mvt_jax.notices import warn
from mvt_jax.results import Keys

Names = tuple[str, ...] | None
_LABELS_SHOWN = 4


def column_names(value: Any) -> Names:
    if is_frame(value):
        return tuple(map(str, value.columns))
    return (str(value.name),) if is_series(value) and getattr(value, "name", None) else None


def row_index(value: Any) -> Any:
    return getattr(value, "index", None) if library(value) == "pandas" else None


def last_labels(value: Any) -> Any:
    """The labels along the last axis: a frame's columns, a Series' index, or the first such in nested lists."""
    if isinstance(value, list | tuple) and hides_labels_or_masks(value):
        return next((labels for labels in map(last_labels, value) if labels is not None), None)
    return value.columns if is_frame(value) else row_index(value)


def as_names(labels: Any) -> Names:
    return None if labels is None else tuple(map(str, labels))


def listing(labels: Sequence[Any]) -> str:
    shown = [repr(str(label)) if isinstance(label, str) else str(label) for label in labels[:_LABELS_SHOWN]]
    return ", ".join(shown + ["..."] * (len(labels) > _LABELS_SHOWN))


def _comparable(label: Any) -> Any:
    """A missing key equals no other, itself included."""
    if isinstance(label, tuple):
        return tuple(map(_comparable, label))
    return None if type(label).__name__ == "NAType" or label != label else label


def positions_of(wanted: Any, given: Any) -> np.ndarray | None:
    """Where each wanted label stands among those given, if each stands there just once."""
    if hasattr(given, "get_indexer") and hasattr(wanted, "nlevels"):
        if not given.is_unique or given.nlevels != wanted.nlevels:
            return None
        found = given.get_indexer(wanted)
    else:
        places = {_comparable(label): place for place, label in enumerate(given)}
        if len(places) < len(given):
            return None
        found = np.array([places.get(_comparable(label), -1) for label in wanted], int)
    return found if (found >= 0).all() else None


def picked_columns(frame: Any, names: Sequence[str]) -> Any:
    """These columns of a frame, if it has each just once; or else the frame as it is."""
    places = positions_of(names, column_names(frame))
    if places is None:
        return frame
    return frame.iloc[:, places] if library(frame) == "pandas" else frame[:, places.tolist()]


def are_identical(given: Any, wanted: Any) -> bool:
    if hasattr(given, "equals") and hasattr(wanted, "equals"):
        return given.equals(wanted)
    return list(map(_comparable, given)) == list(map(_comparable, wanted))


def matching_order(given: Any, wanted: Any, what: str, against: str) -> np.ndarray | None:
    """The order that gives these labels the wanted one, or None to go by position.

    A difference in length is left to the caller's check of shapes.
    """
    if given is None or wanted is None or len(given) != len(wanted) or are_identical(given, wanted):
        return None
    order = positions_of(wanted, given)
    if order is not None and len(np.unique(order)) == len(order):
        return order
    warn(
        f"{what} ({listing(given)}) cannot be matched one to one with {against} ({listing(wanted)}), so they are "
        "paired by position; give both the same distinct labels, or pass plain arrays"
    )
    return None


def read_along(value: Any, name: str, wanted: Any, against: str) -> Any:
    """An array whose last axis follows `wanted`: a tuple of columns' names, or an index of rows."""
    if wanted is not None and isinstance(value, list | tuple) and hides_labels_or_masks(value):
        return stack([read_along(item, name, wanted, against) for item in value], name)
    given = last_labels(value)
    given = as_names(given) if isinstance(wanted, tuple) else given
    return reordered(as_numeric(value, name), matching_order(given, wanted, f"the labels of {name}", against), -1)


def by_key(value: Any, name: str, keys: Keys | None) -> Any:
    """An argument with an entry for each dataset, as a dict or along a pandas index, in the order of the keys."""
    if keys is None:
        return value
    given = list(value) if isinstance(value, Mapping) else row_index(value)
    order = matching_order(given, keys.labels, f"the keys of {name}", "those of the datasets")
    if isinstance(value, Mapping):
        return in_order(list(value.values()), order)
    return value if order is None else value.iloc[order]


def in_order(items: list[Any], order: np.ndarray | None) -> list[Any]:
    return items if order is None else [items[place] for place in order]
