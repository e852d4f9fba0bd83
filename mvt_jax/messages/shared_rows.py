"""Warn of two columns that are seldom observed together, whose correlation the standard errors overrate."""

from typing import Any

import numpy as np

from mvt_jax.inputs.request import Request
from mvt_jax.inputs.tables.rows import batch_of, chunks_of, holds_tracer
from mvt_jax.messages.failures import place_of
from mvt_jax.notices import warn, warnings_wanted
from mvt_jax.results import Estimates

FEW_SHARED_ROWS = 30  # with fewer, a 95% interval can cover under 90%: see benchmarks/shared_rows.py


def warn_of_few_shared_rows(request: Request, result: Estimates) -> None:
    """A pair that shares half the rows or more is left alone: there the sample is small, as its user knows."""
    x, weights, _, design = request.resampled or request.dataset
    p = request.data.p
    if p == 1 or not result.df.size or not warnings_wanted() or holds_tracer(x, weights, design):
        return
    shape = np.broadcast_shapes(batch_of(x, 2), batch_of(weights, 1), batch_of(design, 2))
    fewest, pairs, rows = np.zeros((3, int(np.prod(shape))), int)
    for start, parts in chunks_of((x, weights, design), (2, 1, 2), shape):
        counts, used = _counts(*parts)
        chunk = slice(start, start + len(used))
        counts[:, np.arange(p), np.arange(p)] = np.inf
        counts = counts.reshape(len(used), -1)
        fewest[chunk], pairs[chunk], rows[chunk] = counts.min(-1), counts.argmin(-1), used
    fewest, pairs, rows = (np.broadcast_to(each.reshape(shape), result.df.shape) for each in (fewest, pairs, rows))
    found = np.flatnonzero((fewest < FEW_SHARED_ROWS) & (2 * fewest < rows) & np.asarray(result.converged))
    if not len(found):
        return
    first, data = int(found[0]), request.data
    names = " and ".join(repr(data.columns[j]) if data.columns else str(j) for j in divmod(int(pairs.flat[first]), p))
    which = f"in {len(found):,} of {fewest.size:,} fits (first at {place_of(first, result)}), " if fewest.shape else ""
    warn(
        f"{which}columns {names} of {data.name} are observed together in only {fewest.flat[first]} of "
        f"{rows.flat[first]:,} rows. With fewer than {FEW_SHARED_ROWS}, their correlation is less certain than its "
        "standard error says; drop one of them, or fit them apart"
    )


def _counts(x: np.ndarray, weights: Any, design: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each dataset, the rows that have each pair of cells, and those that have any."""
    seen = (x == x).astype(np.float32)
    if weights is not None:
        seen *= weights[..., None] > 0
    if design is not None and np.isnan(design.min(initial=0)):
        seen *= ~np.isnan(design).any(-1, keepdims=True)
    return seen.mT @ seen, np.count_nonzero(seen @ np.ones(x.shape[-1], np.float32), axis=-1)
