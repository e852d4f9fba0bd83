"""Find on the host why one fit failed, in the names of the caller's columns. A status never depends on this."""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mvt_jax.inputs.tables.data import Data
from mvt_jax.solvers.degeneracy import most_inflation

_NAMES_SHOWN = 8
_LEAST_TIES = 5  # and a twentieth of the rows: fewer are found in any rounded data
_EXACT = 1e-9
_REWEIGHTINGS = [1.0] * 30 + [0.05] * 50  # the df of each step towards an exact fit


class Failed(NamedTuple):
    """The rows that one fit used, in float64. `x` has NaN only under "marginalize"."""

    x: np.ndarray
    weights: np.ndarray
    loc: np.ndarray | None
    design: np.ndarray | None
    data_labels: Data
    design_labels: Data | None
    dtype: Any

    @property
    def k(self) -> int:
        """The number of coefficients for each column."""
        return int(self.loc is None) if self.design is None else self.design.shape[1]


def _label(data: Data, column: int) -> str:
    return repr(data.columns[column]) if data.columns else str(column)


def _columns(data: Any, columns: Iterable[int]) -> str:
    """Such as "columns 'a' and 'b' of design". The intercept's column is not the caller's."""
    labels = [_label(data, column - data.intercept) for column in columns if column >= data.intercept]
    shown = labels if len(labels) <= _NAMES_SHOWN else [*labels[:_NAMES_SHOWN], f"{len(labels) - _NAMES_SHOWN} more"]
    joined = " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
    return f"column{'s' * (len(labels) > 1)} {joined} of {data.name}"


def of_degeneracy(failed: Failed) -> str | None:
    (n, p), k = failed.x.shape, failed.k
    if n < p + k:
        model = f"{p:,} column{'s' * (p > 1)}" + ("" if failed.design is None else f" on {k} coefficients")
        return f"too few rows: {n:,} can be used, and a fit of {model} needs {p + k:,}; add rows or drop columns"
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        return _too_few_cells(failed) or _collinear_design(failed) or _constant(failed) or _collinear(failed)
    return None


def _too_few_cells(failed: Failed) -> str | None:
    observed, labels = (~np.isnan(failed.x)).astype(float), failed.data_labels
    together, least = observed.T @ observed, observed.shape[1] + failed.k
    if len(sparse := np.flatnonzero(together.diagonal() < least)):
        return f"there are fewer than {least} observed cells in {_columns(labels, sparse)}; drop such columns"
    if len(pairs := np.argwhere(np.triu(together == 0))):
        named = "; ".join(f"{_label(labels, i)} and {_label(labels, j)}" for i, j in pairs[:_NAMES_SHOWN])
        return (
            f"these columns of {labels.name} are never observed together: {named}"
            f"{'; and more' * (len(pairs) > _NAMES_SHOWN)}. Drop one of each pair, or fit them apart"
        )
    return None


def _dependent(columns: np.ndarray, limit: float) -> np.ndarray:
    """The columns that take part in a linear relation which holds to within `limit`."""
    if not 0 < columns.shape[1] <= len(columns):
        return np.zeros(0, int)
    columns = columns / np.maximum(np.abs(columns).max(0), np.finfo(float).tiny)
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1)
    _, sizes, directions = np.linalg.svd(columns, full_matrices=False)
    return np.flatnonzero(np.linalg.norm(directions[sizes < limit], axis=0) > limit**0.5)


def _collinear_design(failed: Failed) -> str | None:
    design, labels = failed.design, failed.design_labels
    if design is None or labels is None:
        return None
    limit = (2e5 if failed.dtype == np.float64 else 8) * float(np.finfo(failed.dtype).eps)
    observed = ~np.isnan(failed.x)
    subsets = {"": np.ones(len(design), bool)}
    for column in np.flatnonzero(~observed.all(0)).tolist():
        subsets[f" where {_columns(failed.data_labels, [column])} is observed"] = observed[:, column]
    for where, rows in subsets.items():
        found = _dependent(design[rows], limit)
        with_ones, named = labels.intercept and 0 in found, found[found >= labels.intercept]
        if len(named) == 1 and with_ones:
            return (
                f"{_columns(labels, named)} is constant beside the intercept{where}; drop it, or pass intercept=False"
            )
        if len(named) == 1:
            return f"{_columns(labels, named)} is zero throughout{where}; drop it"
        if len(named):
            return (
                f"{_columns(labels, named)} are collinear{' with the intercept' * with_ones}{where}; drop one of them"
            )
    return None


def _constant(failed: Failed) -> str | None:
    low, high = np.nanmin(failed.x, 0), np.nanmax(failed.x, 0)
    if len(found := np.flatnonzero((low == high) & (True if failed.loc is None else low == failed.loc))):
        return f"{_columns(failed.data_labels, found)} {'is' if len(found) == 1 else 'are'} constant; drop such columns"
    return None


def _collinear(failed: Failed) -> str | None:
    complete = ~np.isnan(failed.x).any(1)
    x = failed.x[complete]
    if len(x) < x.shape[1] + failed.k:
        return None
    if failed.design is None:
        errors = x - (x.mean(0) if failed.loc is None else failed.loc)
    else:
        basis = np.linalg.qr(failed.design[complete])[0]
        errors = x - basis @ (basis.T @ x)
    if len(found := _dependent(errors, 2 * most_inflation(failed.dtype) ** -0.5)) < 2:
        return None
    given = "" if failed.design is None else " given the design"
    return f"{_columns(failed.data_labels, found)} are collinear{given}; drop one of them"


def of_collapse(failed: Failed, q: float, df_low: float) -> str | None:
    """Rows that tie, or that the design fits exactly, and a df at which they do no harm.

    If a share a of the weight lies in a flat of d dimensions, ML has a maximum only when
    a < (df + d) / (df + p).
    """
    n, p = failed.x.shape
    exact = np.column_stack([_exact_cells(failed, column) for column in range(p)])
    patterns, counts = np.unique(exact, axis=0, return_counts=True)
    candidates = [np.ones(p, bool), *patterns[np.argsort(-counts)[:3]], *np.eye(p, dtype=bool)]

    def harm(columns: np.ndarray) -> float:
        """The df below which there is no maximum."""
        rows = exact[:, columns].all(1)
        if not columns.any() or rows.sum() < max(_LEAST_TIES, n / 20):
            return 0
        share = failed.weights[rows].sum() / failed.weights.sum()
        return math.inf if rows.all() else (share * p - (p - columns.sum())) / (1 - share)

    columns = max(candidates, key=harm)
    least_df, count = harm(columns), int(exact[:, columns].all(1).sum())
    if least_df <= 0 or (q == 1 and df_low >= _safe_df(least_df)):
        return None
    place = "" if columns.all() else f" in {_columns(failed.data_labels, np.flatnonzero(columns))}"
    fact = f"{count:,} of {n:,} rows are {'tied' if failed.design is None else 'fitted exactly'}{place}"
    if count == n:
        return f"{fact}, so there is no error to estimate; drop the column, or use least squares for the exact fit"
    remedy = f"use q=1 with df={_safe_df(least_df):g} or more"
    if n - count >= 5 * (p + failed.k):
        remedy = f"drop those rows if they stand for missing data, or {remedy}"
    return f"{fact}, and the scatter shrank onto them; {remedy}"


def _safe_df(least_df: float) -> float:
    """Clear of the limit, near which the scatter is still almost singular."""
    return math.inf if math.isinf(least_df) else math.ceil(1.25 * least_df + 1)


def _exact_cells(failed: Failed, column: int) -> np.ndarray:
    """The cells of a column that have its commonest value, or that one set of coefficients fits exactly."""
    cells = failed.x[:, column]
    observed = ~np.isnan(cells)
    if failed.loc is not None:
        return cells == failed.loc[column]
    if failed.design is None:
        values, places = np.unique(cells[observed], return_inverse=True)
        return cells == values[np.bincount(places, failed.weights[observed]).argmax()]

    # A regression with a very small df collapses onto the rows that it can fit exactly.
    basis, y, frequencies = np.linalg.qr(failed.design[observed])[0], cells[observed], failed.weights[observed]
    tolerance = max(_EXACT, 10 * float(np.finfo(failed.dtype).eps)) * (np.median(np.abs(y)) or np.abs(y).mean() or 1)
    weights = frequencies
    for df in _REWEIGHTINGS:
        weighted = basis.T * weights
        squares = ((y - basis @ np.linalg.lstsq(weighted @ basis, weighted @ y)[0]) / tolerance) ** 2
        weights = frequencies / (df + squares / max(np.average(squares, weights=weights), 1e-2))
    exact = np.zeros(len(cells), bool)
    exact[observed] = squares <= 1
    # Any k rows can be fitted exactly.
    return exact & (exact.sum() >= basis.shape[1] + _LEAST_TIES)
