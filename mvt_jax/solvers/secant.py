"""Correct a block step by what the last step showed of the true curvature (BFGS with one pair).

The block Hessian is poor along a few directions when n is small for p, or outliers cluster. Those
directions then rule the error, so the last step lies along them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mvt_jax.numerics.algebra import Algebra
from mvt_jax.numerics.trees import select
from mvt_jax.solvers.directions import Direction, Tangent


class Memory(NamedTuple):
    gradient: Tangent
    block_step: Tangent
    taken: Tangent
    usable: Array


def remembered(block: Direction, taken: Tangent, usable: Array) -> Memory:
    assert block.gradient is not None
    return Memory(block.gradient, block.step, taken, usable)


def corrected(direction: Direction, memory: Memory, algebra: Algebra) -> Direction:
    def dot(a: Tangent, b: Tangent) -> Array:
        return algebra.inner(a.loc, b.loc) + algebra.inner(a.shape, b.shape) + a.scale * b.scale + a.log_eta * b.log_eta

    assert direction.gradient is not None
    gradient, step, taken = direction.gradient, direction.step, memory.taken
    gradient_drop = jax.tree.map(jnp.subtract, memory.gradient, gradient)
    step_drop = jax.tree.map(jnp.subtract, memory.block_step, step)
    curvature = dot(taken, gradient_drop)
    along = dot(taken, gradient) / curvature
    extra = along + (along * dot(gradient_drop, step_drop) - dot(gradient_drop, step)) / curvature
    better = jax.tree.map(lambda d, drop, last: d - along * drop + extra * last, step, step_drop, taken)
    better = better._replace(log_eta=jnp.where(direction.to_bound, step.log_eta, better.log_eta))
    sound = memory.usable & direction.concave & (curvature > 0) & (dot(better, gradient) > 0)
    return direction._replace(step=select(sound, better, step))
