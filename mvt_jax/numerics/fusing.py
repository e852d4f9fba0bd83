"""Compile a function of scalars as one block of straight-line code.

XLA builds one kernel for each result of such a function, and repeats in each the arithmetic that
they share: a small Newton step grows fivefold, in compile time and in run time. The combiner of a
reduction is the one place where it emits scalar code as written, on CPU and GPU alike.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Result = TypeVar("Result")

_EMPTY, _PENDING, _DONE = 0, 1, 2


def in_one_block(function: Callable[[], Result]) -> Result:
    """`function()`, which closes over scalars and returns a pytree of scalars.

    It reduces the pair (pending inputs, empty). The combiner keeps the further advanced of its two
    arguments and evaluates it if it is pending, so any order of reduction gives the same result.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    inputs = [jnp.asarray(value) for value in traced.consts]
    blanks = [jnp.zeros((), shape.dtype) for shape in jax.tree.leaves(shapes)]

    def combine(a: list[Array], b: list[Array]) -> list[Array]:
        stage, *values = (lax.select(a[0] >= b[0], x, y) for x, y in zip(a, b, strict=True))
        held, results = values[: len(inputs)], values[len(inputs) :]
        pending = stage == _PENDING
        # Behind a call, because a StableHLO pass walks every path through a combiner's own body.
        computed = jax.jit(lambda *scalars: jax.core.eval_jaxpr(traced.jaxpr, scalars))(*held)
        results = [lax.select(pending, new, old) for new, old in zip(computed, results, strict=True)]
        return [lax.select(pending, jnp.int32(_DONE), stage), *held, *results]

    operands = [lax.iota(jnp.int32, 2), *(lax.broadcast(value, (2,)) for value in inputs + blanks)]
    empty = [jnp.zeros((), operand.dtype) for operand in operands]
    return jax.tree.structure(shapes).unflatten(lax.reduce(operands, empty, combine, [0])[1 + len(inputs) :])
