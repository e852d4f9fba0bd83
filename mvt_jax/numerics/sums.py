"""Sums and medians along the last axis."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mvt_jax.numerics.elementary import to_bits

_BLOCK = 512


def in_blocks(rows: Sequence[Array]) -> list[Array]:
    """Split a long last axis in two, since summing in two levels keeps a float32 sum accurate."""
    *batch, n = rows[0].shape
    long = n > 16 * _BLOCK and n % _BLOCK == 0
    return [row.reshape(*batch, -1, _BLOCK) if long else row for row in rows]


def row_sums(terms: Any) -> Any:
    """Sum each array of a pytree along its last axis, all in one pass over memory."""
    leaves, structure = jax.tree.flatten(terms)
    whole = jnp.broadcast_arrays(*leaves)
    # XLA hands a reduction with one live result to a library, which a single kernel cannot call.
    # A sum of zeros that every result depends on keeps two alive.
    operands = in_blocks([*whole, jnp.zeros_like(whole[0])])
    zeros = [jnp.zeros((), operand.dtype) for operand in operands]
    *sums, nothing = lax.reduce(operands, zeros, lambda a, b: list(map(lax.add, a, b)), [operands[0].ndim - 1])
    totals = jax.tree.unflatten(structure, [total + nothing for total in sums])
    return row_sums(totals) if nothing.ndim == whole[0].ndim else totals


def weighted_median(values: Array, weights: Array, bits: int | None = None) -> Array:
    """The least value with half the weight at or below it, found bit by bit with no sort.

    `bits` limits the search to the leading bits of the answer, rounding it down.
    """
    width = jnp.finfo(values.dtype).bits
    raw = to_bits(values)
    limits = jnp.iinfo(raw.dtype)

    def flip_negatives(integers: Array) -> Array:
        """Maps the bits of floats to integers of the same order, and back."""
        return jnp.where(integers < 0, integers ^ limits.max, integers)

    half = row_sums(jnp.broadcast_to(weights, values.shape)) / 2

    def refine(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, bit = state
        trial = found + bit  # wraps round for the first bit, on purpose
        below = row_sums(jnp.where(flip_negatives(raw) < trial[..., None], weights, 0))
        return jnp.where(below < half, trial, found), lax.shift_right_logical(bit, jnp.ones_like(bit))

    top = jnp.asarray(limits.min, raw.dtype)
    found, _ = lax.fori_loop(0, bits or width, refine, (jnp.broadcast_to(top, half.shape), top))
    return lax.bitcast_convert_type(flip_negatives(found), values.dtype)
