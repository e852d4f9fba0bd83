"""Turn what a user passes into numeric arrays."""

import datetime
import reprlib
from collections.abc import Iterator, ValuesView
from functools import lru_cache
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mvt_jax.xla.context import is_traced, namespace, working_dtype

_REAL_KINDS = "biuf"
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_MASKED = np.ma.MaskedArray


@lru_cache(maxsize=256)
def _library_of(kind: Any) -> str | None:
    modules = {base.__module__.partition(".")[0] for base in kind.__mro__}
    return next((name for name in ("pandas", "polars") if name in modules and hasattr(kind, "to_numpy")), None)


def library(value: Any) -> str | None:
    """ "pandas" or "polars" for their frames and series, found without importing either."""
    kind: Any = type(value)
    return _library_of(kind)


def is_frame(value: Any) -> bool:
    return library(value) is not None and hasattr(type(value), "columns")


def is_series(value: Any) -> bool:
    return library(value) is not None and not is_frame(value) and hasattr(value, "__len__")


def is_data_array(value: Any) -> bool:
    return type(value).__name__ == "DataArray" and type(value).__module__.startswith("xarray")


def is_labelled_vector(value: Any) -> bool:
    return is_series(value) or (is_data_array(value) and value.ndim == 1)


def refuse_xarray_dataset(value: Any, name: str) -> None:
    """It is a mapping, so its variables would pass for a batch of datasets."""
    if type(value).__name__ == "Dataset" and type(value).__module__.startswith("xarray"):
        raise TypeError(
            f"{name} is an xarray.Dataset; to fit its variables as columns, pass "
            f'{name}.to_dataarray().transpose(..., "variable"), or dict({name}) to fit each alone'
        )


def refuse_times(value: Any, name: str) -> None:
    """A date has no origin or unit that a fit could keep, and a missing one would pass for a huge number."""
    if is_frame(value):
        for label, kind in zip(value.columns, value.dtypes, strict=True):
            if _is_time(kind) or (isinstance(kind, np.dtype) and kind.kind == "O"):
                column = value[label]
                refuse_times(column.iloc[:, 0] if is_frame(column) else column, f"column {label!r} of {name}")
        return
    kind = getattr(value, "dtype", None)
    if kind is None or (isinstance(kind, np.dtype) and kind.kind == "O"):
        cells = np.asarray(value, object)
        found = any(issubclass(each, _TIMES) for each in set(map(type, cells.ravel())))
    else:
        found = _is_time(kind)
    if found:
        raise TypeError(
            f"{name} holds dates or durations; convert them to elapsed time in a unit of your choice, "
            'such as (dates - start) / np.timedelta64(1, "D")'
        )


def _is_time(kind: Any) -> bool:
    if hasattr(kind, "is_temporal"):
        return kind.is_temporal()
    return getattr(kind, "kind", None) in ("M", "m") or type(kind).__name__ == "PeriodDtype"


def hides_labels_or_masks(value: Any) -> bool:
    """Whether nested lists hold something that `np.asarray` would strip."""
    level: list[Any] = [value]
    while level := list(chain.from_iterable(item for item in level if isinstance(item, list | tuple))):
        kinds: set[Any] = set(map(type, level))
        labelled = any(
            kind.__name__ == "DataArray" or (_library_of(kind) and hasattr(kind, "__len__")) for kind in kinds
        )
        if labelled or any(issubclass(kind, _MASKED) for kind in kinds):
            return True
        if not any(issubclass(kind, list | tuple) for kind in kinds):
            break
    return False


def as_numeric(value: Any, name: str) -> Any:
    """A NumPy or JAX array of real numbers, with NaN for missing values. Arrays are not copied."""
    if type(value) is np.ndarray and value.dtype.kind in _REAL_KINDS:
        return value
    if is_frame(value):
        return _from_frame(value, name)
    if library(value):
        if _is_time(getattr(value, "dtype", None)):
            refuse_times(value, name)
        if library(value) == "polars" and value.dtype.is_integer() and value.null_count():
            value = value.cast(float)  # Polars would make small integers float32
        value = value.to_numpy()
    elif isinstance(value, list | tuple) and hides_labels_or_masks(value):
        return stack([np.array(np.nan) if item is None else as_numeric(item, name) for item in value], name)
    elif isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    elif hasattr(value, "toarray"):
        raise TypeError(f"{name} is a sparse matrix; convert it with .toarray()")
    elif isinstance(value, _MASKED):
        data = as_numeric(value.data, name)
        return np.where(value.mask, np.nan, data.astype(working_dtype(data), copy=False)) if value.mask.any() else data
    refuse_xarray_dataset(value, name)
    try:
        array = value if isinstance(value, jax.Array) else np.asarray(value)
    except ValueError:
        raise _not_rectangular(name) from None
    if array.dtype.kind in _REAL_KINDS or array.dtype == jnp.bfloat16:
        return array
    refuse_times(array, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, but is complex")
    if array.dtype.kind in "OUS" and value is not None:
        return _from_objects(np.asarray(value, object), name)
    raise TypeError(f"{name} must hold real numbers, but holds {'None' if value is None else array.dtype}")


def stack(parts: list[Any], name: str) -> Any:
    if len({part.shape for part in parts}) > 1:
        raise _not_rectangular(name)
    return (jnp if is_traced(parts) else np).stack(parts)


def _not_rectangular(name: str) -> ValueError:
    return ValueError(f"{name} must be a rectangular array, but its rows differ in length")


def _from_frame(frame: Any, name: str) -> np.ndarray:
    from_pandas = library(frame) == "pandas"
    if from_pandas and set(frame.dtypes) == {np.dtype(np.float64)}:
        return frame.to_numpy()
    by_position = frame.items() if from_pandas else zip(frame.columns, frame, strict=True)
    columns = [as_numeric(column, f"column {label!r} of {name}") for label, column in by_position]
    single = all(working_dtype(column) == np.float32 for column in columns)
    return np.array(columns, np.float32 if single else np.float64).reshape(len(columns), len(frame)).T


def _from_objects(objects: np.ndarray, name: str) -> np.ndarray:
    numbers = np.empty(objects.shape)
    for index, item in np.ndenumerate(objects):
        missing = item is None or item is np.ma.masked or type(item).__name__ == "NAType"
        if not missing and (isinstance(item, str | bytes | np.complexfloating) or not hasattr(item, "__float__")):
            place = f" in column {index[-1]}" if objects.ndim > 1 else ""
            hint = "; make it a list" if not objects.ndim and isinstance(item, Iterator | ValuesView) else ""
            raise TypeError(f"{name} must hold real numbers, but holds {reprlib.repr(item)}{place}{hint}")
        numbers[index] = np.nan if missing else float(item)
    return numbers


def reordered(array: Any, order: np.ndarray | None, axis: int) -> Any:
    """None stands for the order that it has."""
    return array if order is None else namespace(array).take(array, order, axis)


def broadcast_batches(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The common batch shape, or an error that names the argument that does not fit."""
    batch: tuple[int, ...] = ()
    for position, (name, shape) in enumerate(shapes.items()):
        try:
            batch = np.broadcast_shapes(batch, shape) if shape else batch
        except ValueError:
            earlier = ", ".join(key for key in list(shapes)[:position] if shapes[key])
            raise ValueError(
                f"{name} has batch shape {shape}, which does not broadcast with the batch shape {batch} of "
                f"{earlier}; to cross the two, give {name} a trailing axis of length 1"
            ) from None
    return batch
