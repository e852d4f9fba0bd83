"""Optax's L-BFGS on the autodiff gradient of (29). It uses the density and no other formula."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mvt_jax.distribution.density import log_density, lq_of_log, whiten
from mvt_jax.distribution.params import Params
from mvt_jax.distribution.radial import to_eta
from mvt_jax.solvers.plain import Step, Task

_OFFSET = 0.1  # df is searched as log(1 / df + _OFFSET), which stays finite at df = infinity
_LONGEST_STEP = 0.5  # (29) is unbounded, so a long step can leave the local maximum behind


def lbfgs(task: Task, start: Params) -> tuple[Any, Step]:
    import optax  # slow to import, and no other method needs it

    p, dtype = task.x.shape[1], task.x.dtype
    z, _ = whiten(task.x, start.loc, start.scatter)
    start_factor = jnp.linalg.cholesky(start.scatter)
    low, high = (jnp.log(to_eta(df) + _OFFSET) for df in (task.df_high, task.df_low))

    def gram(factor: Array) -> Array:
        return jnp.matmul(factor, factor.T, precision=lax.Precision.HIGHEST)

    def unpack(free: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Location, Cholesky factor and 1 / df. The sine makes each bound an ordinary optimum."""
        loc, triangle, angle = free
        factor = jnp.exp(jnp.diagonal(triangle))[None, :] * (jnp.tril(triangle, -1) + jnp.eye(p, dtype=dtype))
        eta = jnp.exp(low + (high - low) * jnp.sin(angle) ** 2) - _OFFSET
        return task.free_loc * loc, factor, jnp.where(low < high, jnp.maximum(eta, 0), 1 / task.df_low)

    def log_densities(free: tuple[Array, Array, Array]) -> Array:
        loc, factor, eta = unpack(free)
        return log_density(z, loc, gram(factor), eta)

    fraction = jnp.where(low < high, (jnp.log(1 / start.df + _OFFSET) - low) / (high - low), 0)
    first = (jnp.zeros(p, dtype), jnp.zeros((p, p), dtype), jnp.arcsin(jnp.sqrt(jnp.clip(fraction, 0.01, 0.99))))
    unit = (task.weights * log_densities(first)).sum()  # a change of units, which keeps (29) near 1

    def loss(free: tuple[Array, Array, Array]) -> Array:
        return -(task.weights * lq_of_log(log_densities(free) - unit, task.q)).sum()

    def shorten(direction: Any, _: Any) -> Any:
        longest = jnp.stack([jnp.abs(part).max() for part in direction]).max()
        return jax.tree.map(lambda part: part / jnp.maximum(longest / _LONGEST_STEP, 1), direction)

    optimiser = optax.chain(
        optax.scale_by_lbfgs(),
        optax.scale(-1.0),
        optax.stateless(shorten),
        optax.scale_by_zoom_linesearch(max_linesearch_steps=20, max_learning_rate=1.0, initial_guess_strategy="one"),
    )

    def step(_: Params, state: Any) -> tuple[Params, Any, Array]:
        free, memory = state
        value, gradient = optax.value_and_grad_from_state(loss)(free, state=memory)
        update, memory = optimiser.update(gradient, memory, free, value=value, grad=gradient, value_fn=loss)
        free = optax.apply_updates(free, update)
        loc, factor, eta = unpack(free)
        shift, factor = (jnp.matmul(start_factor, part, precision=lax.Precision.HIGHEST) for part in (loc, factor))
        moved = optax.tree.norm(update)
        flat = jnp.maximum(optax.tree.norm(gradient), moved) < task.tol
        stalled = moved < 8 * float(jnp.finfo(dtype).eps)
        return Params(start.loc + shift, gram(factor), 1 / eta), (free, memory), flat | stalled

    return (first, optimiser.init(first)), step
