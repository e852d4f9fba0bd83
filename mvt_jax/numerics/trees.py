"""Control flow for whole pytrees."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def select(condition: Array, when_true: Tree, when_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), when_true, when_false)


def summed_over(first: Array, end: Array, function: Callable[..., Tree], arguments: Callable[[Array], Any]) -> Tree:
    """The sum of `function(*arguments(number))` for each number from `first`, and below `end`."""
    function = jax.jit(function)  # traced once, for its types and for the loop

    def add(number: Array, sums: Tree) -> Tree:
        return jax.tree.map(jnp.add, sums, function(*arguments(number)))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments(first)))
    return lax.fori_loop(first, end, add, zeros)


def packed_while_loop(condition: Callable[[Tree], Array], body: Callable[[Tree], Tree], start: Tree) -> Tree:
    """`lax.while_loop` over a pytree of scalars, whose floats are carried as one array.

    A GPU otherwise copies each scalar of a large state by a launch of its own.
    """
    first, structure = jax.tree.flatten(start)
    is_float = [jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in first]

    def pack(state: Tree) -> tuple[Array, list[Array]]:
        pairs = list(zip(jax.tree.leaves(state), is_float, strict=True))
        return jnp.stack([leaf for leaf, packs in pairs if packs]), [leaf for leaf, packs in pairs if not packs]

    def unpack(carry: tuple[Array, list[Array]]) -> Tree:
        floats, others = (carry[0][k] for k in range(len(carry[0]))), iter(carry[1])
        return jax.tree.unflatten(structure, [next(floats if packs else others) for packs in is_float])

    return unpack(
        lax.while_loop(lambda carry: condition(unpack(carry)), lambda carry: pack(body(unpack(carry))), pack(start))
    )
