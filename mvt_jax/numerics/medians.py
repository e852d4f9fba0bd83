"""Weighted medians and quantiles along the last axis, with no sort."""

import jax.numpy as jnp
from jax import Array, lax

from mvt_jax.numerics.elementary import to_bits
from mvt_jax.xla.tricks.sums import in_any_order, row_sums


def weighted_median(values: Array, weights: Array, bits: int | None = None) -> Array:
    """The least value with half the weight at or below it. `bits` keeps only its leading bits, rounding down."""
    return _least_with(values, weights, _total(values, weights) / 2, bits)


@in_any_order()
def middle(values: Array, weights: Array) -> Array:
    """The median, midway between two values that split the weight evenly, so that it follows a change of sign."""
    half = _total(values, weights) / 2
    slack = half * _slack(values)
    low = _least_with(values, weights, half - slack, None)
    above = (values > low[..., None]) & (weights > 0)
    candidates = jnp.where(above, values, jnp.inf)
    # Paired with a sum, the minimum is one pass that calls no library.
    next_up, weight_above = lax.reduce(
        (candidates, jnp.where(above, weights, 0)),
        (jnp.asarray(jnp.inf, values.dtype), jnp.zeros((), values.dtype)),
        lambda a, b: (lax.min(a[0], b[0]), a[1] + b[1]),
        [values.ndim - 1],
    )
    return jnp.where(weight_above >= half - slack, low / 2 + next_up / 2, low)


@in_any_order()
def upper_quantile(values: Array, weights: Array, share: float = 0.5) -> Array:
    """A bound, within 1%, with `share` of the weight at or below it. The values are not negative."""
    # The odd factor keeps round values, on which rounding errors would decide, off the edges of the search's cells.
    odd, precision = 1.2345679, 7
    needed = _total(values, weights) * (share * (1 - _slack(values)))
    found = _least_with(values * odd, weights, needed, 1 + jnp.finfo(values.dtype).nexp + precision)
    return found * ((1 + 2.0**-precision) / odd)


def _slack(values: Array) -> float:
    """Sums of weights that differ by less than this share are equal except for the order of the rows."""
    return 64 * float(jnp.finfo(values.dtype).eps)


def _total(values: Array, weights: Array) -> Array:
    return row_sums(jnp.broadcast_to(weights, values.shape))


def _least_with(values: Array, weights: Array, needed: Array, bits: int | None) -> Array:
    """The least value with the `needed` weight at or below it, found bit by bit."""
    width = jnp.finfo(values.dtype).bits
    raw = to_bits(values)
    limits = jnp.iinfo(raw.dtype)

    def flip_negatives(integers: Array) -> Array:
        """Maps the bits of floats to integers of the same order, and back."""
        return jnp.where(integers < 0, integers ^ limits.max, integers)

    def refine(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, bit = state
        trial = found + bit  # wraps round for the first bit, on purpose
        below = row_sums(jnp.where(flip_negatives(raw) < trial[..., None], weights, 0))
        return jnp.where(below < needed, trial, found), lax.shift_right_logical(bit, jnp.ones_like(bit))

    top = jnp.asarray(limits.min, raw.dtype)
    found, _ = lax.fori_loop(0, bits or width, refine, (jnp.broadcast_to(top, needed.shape), top))
    return lax.bitcast_convert_type(flip_negatives(found), values.dtype)
