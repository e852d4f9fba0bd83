"""What "em" and "lbfgs" share: the paper's start, one loop, and a check of where they stop."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mvt_jax.distribution.consistency import consistent_eta, df_inflation, to_limit
from mvt_jax.distribution.density import log_density, lq_of_log, whiten
from mvt_jax.distribution.params import Params
from mvt_jax.numerics.algebra import LibraryAlgebra
from mvt_jax.numerics.elementary import is_double
from mvt_jax.solvers import accelerated
from mvt_jax.solvers.problem import Dataset, Settings, Solution, limit_df_bounds, screen, starting_status
from mvt_jax.solvers.report import most_inflation
from mvt_jax.solvers.start import START_DF
from mvt_jax.solvers.status import RUNNING, Status

MAX_ITER = 5000


def default_tol(dtype: Any) -> float:
    return 1e-6 if is_double(dtype) else 2e-5


class Task(NamedTuple):
    x: Array  # (n, p)
    weights: Array  # (n,), summing to one
    q: Array
    df_low: Array
    df_high: Array
    tol: Array
    free_loc: bool


# A method gives its first state, and a step from (parameters, state) to (parameters, state, stop).
Step = Callable[[Params, Any], tuple[Params, Any, Array]]
Method = Callable[[Task, Params], tuple[Any, Step]]


def distance(a: Params, b: Params) -> Array:
    """How far `b` is from `a`, in the units of a's scatter and relative in df."""
    shift, whitener = whiten(b.loc, a.loc, a.scatter)
    stretch = jnp.einsum("ij,jk,lk->il", whitener, b.scatter - a.scatter, whitener, precision=lax.Precision.HIGHEST)
    in_df = jnp.abs(1 / a.df - 1 / b.df) / jnp.maximum(1 / a.df, 0.01)
    return jnp.sqrt((shift**2).mean() + (stretch**2).mean() + in_df**2)


def paper_start(task: Task, loc: Array, total_weight: Array) -> Params:
    centred = task.x - loc
    covariance = jnp.matmul(centred.T * task.weights, centred, precision=lax.Precision.HIGHEST)
    unbiased = jnp.where(total_weight > 2, total_weight / (total_weight - 1), 1)
    return Params(loc, covariance * unbiased, jnp.asarray(START_DF, loc.dtype))


def _precision_diagonal(params: Params) -> Array:
    return (whiten(params.loc, params.loc, params.scatter)[1] ** 2).sum(0)


@dataclass(frozen=True)
class Plain:
    method: Method
    p: int
    omit_nonfinite: bool

    def __call__(self, dataset: Dataset, settings: Settings) -> Solution:
        data = screen(dataset, LibraryAlgebra(self.p), self.omit_nonfinite)
        x, dtype = data.columns.T, data.mean.dtype
        weights = jnp.broadcast_to(data.weights, x.shape[:1])
        task = Task(x, weights, settings.q, *limit_df_bounds(settings, self.p), settings.tol, data.loc is None)

        start = paper_start(task, data.mean if data.loc is None else data.loc, data.total_weight)
        variances = jnp.diagonal(start.scatter)
        rounding = (8 * float(jnp.finfo(dtype).eps) * start.loc) ** 2
        regular = (_precision_diagonal(start) * jnp.maximum(variances / most_inflation(dtype), rounding) <= 1).all()
        if settings.init is not None:
            given = to_limit(settings.init, settings.consistency_q)
            start = given if data.loc is None else given._replace(loc=data.loc)
            variances, regular = jnp.diagonal(start.scatter), jnp.isfinite(_precision_diagonal(start)).all()
        start = start._replace(df=jnp.clip(start.df, task.df_low, task.df_high))
        status = starting_status(data, settings)
        status = jnp.where((status == RUNNING) & ~regular, jnp.int32(Status.DEGENERATE), status)

        first_state, step = self.method(task, start)

        def advance(carry: tuple[Params, Any, Array, Array]) -> tuple[Params, Any, Array, Array]:
            params, state, stop = step(*carry[:2])
            count = carry[2] + 1
            collapsed = ~(_precision_diagonal(params) * variances <= accelerated.most_narrowness(dtype)).all()
            status = jnp.where(stop, Status.CONVERGED, jnp.where(count >= settings.max_iter, Status.MAX_ITER, RUNNING))
            return params, state, count, jnp.where(collapsed, Status.COLLAPSED, status).astype(jnp.int32)

        limit, _, count, status = lax.while_loop(
            lambda carry: carry[3] == RUNNING, advance, (start, first_state, jnp.int32(0), status)
        )

        inflation = df_inflation(
            consistent_eta(1 / limit.df, settings.consistency_q, self.p), settings.consistency_q, self.p
        )
        df = jnp.clip(limit.df / inflation, settings.df_low, settings.df_high)
        params, status = self._confirmed(dataset, settings, Params(limit.loc, limit.scatter * inflation, df), status)

        def total(values: Array) -> Array:
            return data.total_weight * jnp.where(weights > 0, weights * values, 0).sum()

        loglik = total(log_density(x, params.loc, params.scatter, 1 / params.df))
        objective = total(lq_of_log(log_density(x, limit.loc, limit.scatter, 1 / limit.df), settings.q))
        return Solution(*params, status, count, loglik, objective, data.total_weight).blanked()

    def _confirmed(self, dataset: Dataset, settings: Settings, params: Params, status: Array) -> tuple[Params, Array]:
        """A small step may be a stall, or a saddle. It counts only if a local maximum lies close by."""
        dtype = params.loc.dtype
        stopped, tol = status == Status.CONVERGED, accelerated.default_tol(dtype)
        budget = jnp.where(stopped, jnp.int32(accelerated.MAX_ITER), 0)
        check = settings._replace(init=params, tol=jnp.asarray(tol, dtype), max_iter=budget)
        solver = accelerated.Accelerated(LibraryAlgebra(self.p), self.omit_nonfinite)
        peak = solver.first_attempt(solver.prepare(dataset, check), check)
        close = distance(Params(*peak[:3]), params) <= jnp.maximum(jnp.sqrt(settings.tol), 30 * tol)
        verdict = jnp.where((peak.status <= Status.DF_AT_BOUND) & ~close, Status.MAX_ITER, peak.status)
        status = jnp.where(stopped, verdict, status).astype(jnp.int32)
        return params._replace(df=jnp.where(status == Status.DF_AT_BOUND, peak.df, params.df)), status
