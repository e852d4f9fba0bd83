"""The two ways to run many fits in one program: one by one on a CPU, side by side elsewhere."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mvt_jax.batching.compiler import as_single_kernel
from mvt_jax.batching.mapping import map_fits, map_in_chunks
from mvt_jax.batching.plan import Plan
from mvt_jax.numerics.algebra import Algebra, LibraryAlgebra, LoopAlgebra, MixedAlgebra, ScalarAlgebra
from mvt_jax.solvers.accelerated import Accelerated, Prepared, needs_second_attempt
from mvt_jax.solvers.em import em
from mvt_jax.solvers.lbfgs import lbfgs
from mvt_jax.solvers.plain import Plain
from mvt_jax.solvers.problem import Dataset, Settings, Solution, solution_of
from mvt_jax.solvers.status import Status

PLAIN_METHODS = {"em": em, "lbfgs": lbfgs}
PLAIN_CPU_CHUNK = 16  # "em" and "lbfgs" wait for the slowest fit of a chunk
_MOST_CPU_SCALAR_P = 3
_MOST_SCALAR_P = 4
_MOST_LOOP_P = 16
_MOST_MIXED_P = 128
_STEPS_TOGETHER = 24
_REGROUPED_SHARE = 32

Attempt = Callable[[Accelerated, Prepared, Settings], Solution]


class Method(NamedTuple):
    """The arguments of a fit that select a program."""

    name: str
    omit_nonfinite: bool

    def runs_one_by_one(self, platform: str) -> bool:
        return platform == "cpu" and self.name not in PLAIN_METHODS


def _cpu_algebra(p: int) -> Algebra:
    if p <= _MOST_CPU_SCALAR_P:
        return ScalarAlgebra(p, force_blocks=True)
    if p <= _MOST_LOOP_P:
        return LoopAlgebra(p)
    return MixedAlgebra(p) if p <= _MOST_MIXED_P else LibraryAlgebra(p)


def one_by_one(
    method: Method,
    attempt: Attempt,
    arguments: Callable[[Array, Array], tuple[Dataset, Settings]],
    datasets: Any,
    variants: Any,
    results: Solution,
) -> Solution:
    """Each dataset stays in cache, and takes only the steps that it needs.

    `arguments(dataset number, fit number)` gives one fit's arguments.
    """
    p = results.loc.shape[-1]
    solver = Accelerated(_cpu_algebra(p), method.omit_nonfinite)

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

    return as_single_kernel(loop) if p <= _MOST_LOOP_P else loop(jnp.int32(0))


def side_by_side(method: Method, dataset: Dataset, settings: Settings, plan: Plan, most: int) -> Solution:
    """One loop over a large chunk.

    All fits wait for the slowest. So after a fixed number of steps, the few that are slow or that
    need the robust start are regrouped into a small chunk of their own.
    """
    p, arguments = dataset.x.shape[-1], (dataset, settings)
    if method.name in PLAIN_METHODS:
        return map_in_chunks(Plain(PLAIN_METHODS[method.name], p, method.omit_nonfinite), arguments, plan, most)
    solver = Accelerated((ScalarAlgebra if p <= _MOST_SCALAR_P else LibraryAlgebra)(p), method.omit_nonfinite)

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


def blank_results(fits: int, dataset: Dataset) -> Solution:
    return solution_of(jnp.zeros, (fits,), dataset.x.shape[-1], dataset.x.dtype)


def padded_rows(n: int) -> int:
    """Round n up to whole vectors, and to one of 16 sizes for each doubling, to reuse programs."""
    step = max(16, 2 ** (n.bit_length() - 5))
    return -(-n // step) * step


def with_row_count(dataset: Dataset, count: Any) -> Dataset:
    """Give no weight to the rows past the first `count`."""
    weights = jnp.ones((), dataset.x.dtype) if dataset.weights is None else dataset.weights
    inside = lax.broadcasted_iota(jnp.int32, dataset.x.shape[:-1], dataset.x.ndim - 2) < jnp.asarray(count)[..., None]
    return dataset._replace(weights=jnp.where(inside, weights, 0))
