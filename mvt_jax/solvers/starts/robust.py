"""A deterministic start that sees through a cluster of outliers.

The rows are ranked in two ways. From each ranking, concentration steps fit the nearer half and rank
anew. The ideas are from Hubert, Rousseeuw and Verdonck's DetMCD (2012) and from Olive's median ball.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mvt_jax.numerics.algebra import Algebra
from mvt_jax.numerics.medians import middle, upper_quantile
from mvt_jax.numerics.trees import select
from mvt_jax.solvers.degeneracy import most_inflation, rounding_of
from mvt_jax.solvers.frame import Point, Rows, any_rows, centred_at, origin, precision_trace
from mvt_jax.solvers.passes import cell_counts, reweighted, squared_distances
from mvt_jax.solvers.problem import Screened
from mvt_jax.solvers.starts import centres
from mvt_jax.solvers.starts.basic import Start, most_precision_trace, quick_start
from mvt_jax.solvers.starts.outlyingness import gated, leverage_gates, rotated, squared_norms, typical_norm
from mvt_jax.xla.sums import row_counts, row_sums

_DF = 5.0
_MEDIAN_OVER_NORMAL = 1.15  # the median squared distance at that df, over the normal's
_CONCENTRATIONS = 4
_LEAST_ROWS_PER_UNKNOWN = 3


class _Candidate(NamedTuple):
    point: Point
    log_volume: Array  # of the ellipsoid that holds half the rows
    central: Array


def robust_start(data: Screened, algebra: Algebra) -> Start:
    """Or the quick start, where half the rows tie or there are too few to halve."""
    dtype, free_loc = data.columns.dtype, data.loc is None
    weights = jnp.broadcast_to(data.weights, data.columns.shape[1:])
    if data.design is None:
        centred = centred_at(data, middle(data.columns, data.cell_weights) if data.loc is None else data.loc)
    else:
        inner, weights = leverage_gates(data.design, weights, algebra)
        centred = centres.by_resistant_regression(data, inner, algebra)
    scale = middle(jnp.abs(centred.deviations), jnp.where(data.cell_weights > 0, weights, 0))
    frame, rows = any_rows(data, centred, scale, algebra)
    best = _best_half(rows._replace(weights=weights), algebra, free_loc)

    count = jnp.maximum(row_counts(weights > 0, dtype), data.total_weight)
    tied = row_counts(~(scale > rounding_of(frame, frame.centre)), dtype) > 0
    usable = (count >= _LEAST_ROWS_PER_UNKNOWN * (algebra.p + data.location_size)) & ~tied & (best.log_volume < jnp.inf)

    def instead() -> Start:
        quick = quick_start(data, algebra)
        return quick._replace(
            rows=quick.rows._replace(log_excess=jnp.zeros_like(weights)),
            most_precision_trace=jnp.asarray(quick.most_precision_trace, dtype),
        )

    return lax.cond(
        usable, lambda: Start(frame, rows, best.point, jnp.asarray(most_precision_trace(dtype), dtype)), instead
    )


def _best_half(rows: Rows, algebra: Algebra, free_loc: bool) -> _Candidate:
    p, dtype, weights = algebra.p, rows.columns.dtype, rows.weights
    cells = cell_counts(rows, algebra)
    as_complete = 1.0 if cells is None else typical_norm(p) / typical_norm(cells)
    faint = 0.0 if rows.design is None else centres.FAINT
    # A fixed location stays the centre of every ranking.
    views = jnp.stack([rows.columns] if p == 1 else [rows.columns, rotated(rows.columns, weights, algebra, free_loc)])
    rankings = squared_norms(views.swapaxes(0, 1), algebra) * as_complete
    median_norms = upper_quantile(rankings, weights)
    first = origin(rows, _DF, algebra)

    def concentrate(_: Array, state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        point, distances, median = state
        point = reweighted(rows._replace(weights=gated(weights, distances, median, faint)), point, algebra, free_loc)
        distances = squared_distances(rows, point, algebra) * as_complete
        return point, distances, upper_quantile(distances, weights)

    def consider(best: _Candidate, ranking: tuple[Array, Array]) -> tuple[_Candidate, None]:
        point, distances, median = lax.fori_loop(0, _CONCENTRATIONS, concentrate, (first, *ranking))
        # A tight cluster has the smaller volume, but pulls the centre further out than the median row.
        half = jnp.where(distances <= median, weights, 0)
        centres = row_sums(views * half) / row_sums(half)
        central = row_counts(~(row_sums(centres * centres) <= median_norms), dtype) == 0

        def judged() -> _Candidate:
            shrink = lax.rsqrt(median / (_MEDIAN_OVER_NORMAL * typical_norm(p)))
            scaled = Point(point.whitener * shrink, point.offset * shrink, point.eta)
            regular = precision_trace(scaled, algebra) <= p * most_inflation(dtype)
            log_volume = jnp.where(regular, -algebra.log_determinant(scaled.whitener), jnp.inf)
            new = _Candidate(scaled, log_volume, regular & central)
            better = jnp.where(new.central == best.central, new.log_volume < best.log_volume, new.central)
            return select(better, new, best)

        return algebra.fused(judged), None

    none = _Candidate(first, jnp.asarray(jnp.inf, dtype), jnp.asarray(False))
    return lax.scan(consider, none, (rankings, median_norms))[0]
