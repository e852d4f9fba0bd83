"""The default method: maximise from the quick or the robust start, and from the medians if that fails."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mvt_jax.distribution.consistency import to_limit
from mvt_jax.distribution.radial import to_eta
from mvt_jax.numerics.algebra import Algebra
from mvt_jax.numerics.elementary import is_double
from mvt_jax.numerics.trees import select
from mvt_jax.solvers.degeneracy import most_inflation
from mvt_jax.solvers.frame import precision_trace
from mvt_jax.solvers.newton.maximise import Goal, maximise, nudged
from mvt_jax.solvers.newton.report import report
from mvt_jax.solvers.problem import (
    Dataset,
    Screened,
    Settings,
    Solution,
    failed_if,
    limit_df_bounds,
    screen,
    solution_of,
    starting_status,
    within_reach,
)
from mvt_jax.solvers.starts.basic import Start, given_start, median_start, moment_point, quick_start
from mvt_jax.solvers.starts.robust import robust_start
from mvt_jax.solvers.status import Status

MAX_ITER = 200


def default_tol(dtype: Any) -> float:
    return 1e-6 if is_double(dtype) else 2e-4


def needs_second_attempt(status: Any) -> Any:
    return (status == Status.COLLAPSED) | (status == Status.DEGENERATE)


class Prepared(NamedTuple):
    """The work that fits of the same data with other settings can share."""

    data: Screened
    start: Start | None


@dataclass(frozen=True)
class Accelerated:
    algebra: Algebra
    nan_policy: str = "propagate"
    robust: bool = False

    @property
    def calls_no_library(self) -> bool:
        return not self.algebra.calls_library

    def __call__(self, dataset: Dataset, settings: Settings) -> Solution:
        return self.both_attempts(self.prepare(dataset, settings), settings)

    def prepare(self, dataset: Dataset, settings: Settings) -> Prepared:
        data = screen(dataset, self.algebra, self.nan_policy)
        if settings.init is not None:
            return Prepared(data, None)
        return Prepared(data, (robust_start if self.robust else quick_start)(data, self.algebra))

    def both_attempts(self, prepared: Prepared, settings: Settings) -> Solution:
        first = self.first_attempt(prepared, settings)
        return lax.cond(
            needs_second_attempt(first.status), lambda: self.second_attempt(prepared, settings), lambda: first
        )

    def first_attempt(self, prepared: Prepared, settings: Settings) -> Solution:
        data, start = prepared
        if settings.init is not None:
            start = given_start(data, to_limit(settings.init, settings.consistency_q), self.algebra)
        assert start is not None
        return self._maximise_from(start, data, settings, starting_status(data, settings, self.algebra))

    def second_attempt(self, prepared: Prepared, settings: Settings) -> Solution:
        """From the medians; and if that collapses, from the widest start."""
        data, dtype = prepared.data, prepared.data.mean.dtype
        start = median_start(data, self.algebra)
        # Every row has a bounded say in this start, so only the data themselves make it singular.
        singular = ~(precision_trace(start.point, self.algebra) <= 4 * self.algebra.p * most_inflation(dtype))
        status = failed_if(singular, Status.DEGENERATE, starting_status(data, settings, self.algebra))
        wide = moment_point(start.rows, self.algebra, data.loc is None)

        def attempt(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
            tries = state[0]
            chosen = start._replace(point=select(tries == 0, start.point, wide))
            solution = self._maximise_from(chosen, data, settings, status)
            return tries + 1, select((tries == 0) | (solution.status <= Status.DF_AT_BOUND), solution, state[1])

        def unfinished(state: tuple[Array, Solution]) -> Array:
            return (state[0] == 0) | ((state[0] == 1) & (state[1].status == Status.COLLAPSED))

        # A loop over the two starts, so that the iteration is compiled once.
        blank = solution_of(jnp.zeros, (), self.algebra.p, dtype, max(data.location_size, 1))
        return lax.while_loop(unfinished, attempt, (jnp.int32(0), blank))[1]

    def _maximise_from(self, start: Start, data: Screened, settings: Settings, status: Array) -> Solution:
        free_loc, settings = data.loc is None, within_reach(data, settings, self.algebra)
        if start.frame.basis is not None:
            status = failed_if(start.frame.basis.collinear, Status.DEGENERATE, status)
        df_low, df_high = limit_df_bounds(settings, self.algebra.p)
        goal = Goal(
            power=1 - settings.q,
            eta_low=to_eta(df_high),
            eta_high=to_eta(df_low),
            tol=settings.tol,
            max_steps=settings.max_iter,
            most_precision_trace=start.most_precision_trace,
        )
        point = nudged(start.point, jnp.sqrt(settings.tol), self.algebra, free_loc)
        end = maximise(start.rows, point, goal, status, self.algebra, free_loc)
        return report(data, settings, start, end, self.algebra, needs_majority=self.robust)
