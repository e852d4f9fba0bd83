"""The two ways to run many fits in one program: one by one on a CPU, side by side elsewhere."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mvt_jax.batching.mapping import map_fits, map_in_chunks
from mvt_jax.batching.plan import Plan, column_count, design_columns
from mvt_jax.solvers.method import PLAIN_METHODS, Method
from mvt_jax.solvers.newton.accelerated import Accelerated, Prepared, needs_second_attempt
from mvt_jax.solvers.problem import Dataset, Settings, Solution, solution_of
from mvt_jax.solvers.status import Status
from mvt_jax.xla.kernels import as_single_kernel

PLAIN_CPU_CHUNK = 16  # "em" and "lbfgs" wait for the slowest fit of a chunk
_STEPS_TOGETHER = 24
_REGROUPED_SHARE = 32

Attempt = Callable[[Accelerated, Prepared, Settings], Solution]


def one_by_one(
    method: Method,
    attempt: Attempt,
    arguments: Callable[[Array, Array], tuple[Dataset, Settings]],
    datasets: Any,
    variants: Any,
    results: Solution,
    k: int | None,
) -> Solution:
    """Each dataset stays in cache, and takes only the steps that it needs.

    `arguments(dataset number, fit number)` gives one fit's arguments, whose design has `k` columns.
    """
    solver = method.accelerated(results.scatter.shape[-1], True, k)

    def fit_dataset(number: Array, results: Solution) -> Solution:
        first = number * variants
        prepared = solver.prepare(*arguments(number, first))

        def fit_variant(fit: Array, results: Solution) -> Solution:
            solution = attempt(solver, prepared, arguments(number, fit)[1])
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, fit, 0), results, solution
            )

        return lax.fori_loop(first, first + variants, fit_variant, results)

    def loop(start: Array) -> Solution:
        return lax.fori_loop(start, jnp.int32(datasets), fit_dataset, results)

    with solver.algebra.on_one_core():
        return as_single_kernel(loop) if solver.calls_no_library else loop(jnp.int32(0))


def side_by_side(method: Method, dataset: Dataset, settings: Settings, plan: Plan, most: int) -> Solution:
    """One loop over a large chunk.

    All fits wait for the slowest. So after a fixed number of steps, the few that are slow or that
    need the robust start are regrouped into a small chunk of their own.
    """
    p, k, arguments = dataset.x.shape[-1], design_columns(dataset), (dataset, settings)
    if method.name in PLAIN_METHODS:
        return map_in_chunks(method.plain(p, k), arguments, plan, most)
    solver = method.accelerated(p, False, k)

    def briefly(dataset: Dataset, settings: Settings) -> Solution:
        brief = settings._replace(max_iter=jnp.minimum(settings.max_iter, _STEPS_TOGETHER))
        return solver.first_attempt(solver.prepare(dataset, brief), brief)

    def regroup(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        pending, results = state
        size = -(-min(plan.fits, most) // _REGROUPED_SHARE)
        (fits,) = jnp.nonzero(pending, size=size, fill_value=jnp.argmax(pending))
        redone = map_fits(solver, arguments, plan, fits)
        return pending.at[fits].set(False), jax.tree.map(lambda whole, part: whole.at[fits].set(part), results, redone)

    results = map_in_chunks(briefly, arguments, plan, most)
    pending = needs_second_attempt(results.status) | (
        (results.status == Status.MAX_ITER) & (results.n_iter >= _STEPS_TOGETHER)
    )
    return lax.while_loop(lambda state: state[0].any(), regroup, (pending, results))[1]


def solution_for(make: Callable[..., Any], batch: tuple[int, ...], dataset: Dataset, dtype: Any = None) -> Solution:
    """`make(shape, dtype)` for each field of the solutions of a batch of such datasets."""
    return solution_of(
        make, batch, column_count(dataset.x), dataset.x.dtype if dtype is None else dtype, design_columns(dataset) or 1
    )


def with_row_count(dataset: Dataset, count: Any) -> Dataset:
    """Give no weight to the rows past the first `count`."""
    weights = jnp.ones((), dataset.x.dtype) if dataset.weights is None else dataset.weights
    inside = lax.broadcasted_iota(jnp.int32, dataset.x.shape[:-1], dataset.x.ndim - 2) < jnp.asarray(count)[..., None]
    return dataset._replace(weights=jnp.where(inside, weights, 0))
