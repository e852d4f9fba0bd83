"""Choose q for each dataset by Lepski's rule: the largest q that no smaller q contradicts."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from mvt_jax.batching import dispatch
from mvt_jax.batching.host import dataset_ranks
from mvt_jax.batching.plan import batch_shape
from mvt_jax.equations.implicit import solve_differentiably
from mvt_jax.inputs.tables.rows import extent
from mvt_jax.selection.contradictions import by_masking, by_the_tails, covariance_tables
from mvt_jax.selection.design_gram import root_grams
from mvt_jax.solvers.method import Method
from mvt_jax.solvers.problem import SETTINGS_RANKS, Dataset, Settings, Solution
from mvt_jax.solvers.status import Status
from mvt_jax.xla.context import eagerly, is_traced, namespace

# The last, extra step is too noisy to judge the tails by: it is there for clusters that mask the others.
_GRID_STEPS = np.array([0, 1 / 3, 1 / 2, 2 / 3, 1, 3 / 2])

RULE = 2  # rule 1 begins at the plain fit's starts, and compares 1 / df alone
_rule = ContextVar("rule", default=RULE)


@contextmanager
def using_rule(number: int) -> Iterator[None]:
    """Lets a stored study go on under the rule that began it."""
    token = _rule.set(number)
    try:
        yield
    finally:
        _rule.reset(token)


def wants_robust_start() -> bool:
    return _rule.get() > 1


def q_grid(p: int, extended: bool = False) -> np.ndarray:
    """From 1 down to where the outer weight at df = 3 falls as s^(-3/4), whatever p is."""
    return 1 - _GRID_STEPS[: None if extended else -1] * 1.5 / (p + 3)


@np.errstate(all="ignore")  # failed fits hold NaN
def chosen_step(path: Solution, df_low: Any, fixed_df: bool, root_gram: Any = None) -> Any:
    """The position on the grid for each dataset, from consistent fits along the first axis."""
    xp, p, steps = namespace(path), path.scatter.shape[-1], len(path.df)
    converged = path.status <= Status.DF_AT_BOUND
    # On the lower bound no consistent df exists. ML has no bias to remove, so it stays a candidate.
    usable = converged & (fixed_df | (path.df > df_low))
    tables = covariance_tables(tuple(q_grid(p, extended=True)), p, fixed_df)
    tests = [by_the_tails(path, tables, fixed_df)]
    if steps == len(_GRID_STEPS):
        tests.append(by_masking(path, tables, converged, root_gram))

    stands = [converged[0], *usable[1:]]
    for found in tests:
        for (a, b), contradicted in found.items():
            stands[a] = stands[a] & ~(usable[b] & contradicted)
    return xp.argmax(xp.stack(stands), axis=0)


def solve_choosing_q(
    method: Method, dataset: Dataset, settings: Settings, progress: bool | None, consistent: bool, fixed_df: bool
) -> tuple[Solution, Any]:
    """The fit at the chosen q, and that q. Where every q fails, they are those of ML."""
    axes = len(batch_shape((dataset, settings), (dataset_ranks(dataset), SETTINGS_RANKS)))
    dtype = settings.q.dtype
    grid = q_grid(extent(dataset.x)[1], extended=_rule.get() > 1).astype(dtype)
    along = grid.reshape(-1, *[1] * axes)
    path = dispatch.solve(
        method, dataset, settings._replace(q=along, consistency_q=along), progress, solve_differentiably
    )

    def pick() -> tuple[Solution, Any]:
        xp = namespace(path)
        root_gram = None if dataset.design is None else root_grams(dataset, method.nan_policy, xp, dtype)
        step = chosen_step(
            jax.lax.stop_gradient(path) if is_traced(path) else path, settings.df_low, fixed_df, root_gram
        )

        def at_step(leaf: Any) -> Any:
            return xp.take_along_axis(leaf, step.reshape(1, *step.shape, *[1] * (leaf.ndim - 1 - axes)), 0)[0]

        return jax.tree.map(at_step, path), xp.asarray(grid)[step]

    if is_traced(path):
        solution, q = pick()
    else:
        with eagerly(dtype):
            solution, q = pick()
    if not consistent:
        settings = settings._replace(q=q if is_traced(q) else np.asarray(q))
        solution = dispatch.solve(method, dataset, settings, progress, solve_differentiably)
    return solution, q
