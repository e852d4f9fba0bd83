"""The standard univariate t: distribution function, quantile and mean of the lower tail.

All work in eta = 1 / df and in the deviate r, where r^2 = df log(1 + t^2 / df). Its density

    c exp(-r^2 / 2) / sqrt(exprel(-eta r^2)),        exprel(y) = (e^y - 1) / y

is smooth and nearly normal for every df. So one Gauss-Legendre rule gives its integrals to rounding,
from df = 0.1 to infinity, and autodiff gives their derivatives in df.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from numpy.polynomial.legendre import leggauss

from mvt_jax.distribution.radial import log_normaliser
from mvt_jax.numerics.elementary import is_double, polynomial

_RULE = leggauss(64)
_SPAN = 76.0  # of r^2, over which the density falls by more than rounding can see
_MOST_DEVIATE = 40.0  # beyond it the tail underflows
_NEWTON_STEPS = 6
_LOG_SINHC_SERIES = [0.0, 1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800, 1 / 479001600]  # in y^2, at y / 2


def _log_exprel_of_minus(y: Array) -> Array:
    """log((1 - e^-y) / y), for y >= 0."""
    small = y < 0.25
    near, far = jnp.where(small, y, 0), jnp.where(small, 1, y)
    return jnp.where(small, polynomial(_LOG_SINHC_SERIES, near * near) - near / 2, jnp.log(-jnp.expm1(-far) / far))


def _integral(start: Array, length: Array, eta: Array) -> Array:
    """Of the deviate's density from `start`, over c exp(-start^2 / 2)."""
    nodes, weights = (jnp.asarray(part, start.dtype) for part in ((_RULE[0] + 1) / 2, _RULE[1] / 2))
    start, step = start[..., None], length[..., None] * nodes
    exponent = step * (2 * start + step) + _log_exprel_of_minus(eta[..., None] * (start + step) ** 2)
    return length * (weights * jnp.exp(-exponent / 2)).sum(-1)


def _mass(r: Array, central: Array, eta: Array) -> tuple[Array, Array]:
    """The probability from 0 to r where `central`, else beyond r, as `factor * exp(exponent)`."""
    start = jnp.where(central, 0, r)
    length = jnp.where(central, r, _SPAN / (start + jnp.sqrt(start * start + _SPAN)))
    return _integral(start, length, eta), log_normaliser(eta, 1) - start * start / 2


def _to_deviate(t: Array, eta: Array) -> Array:
    """With the sign of t, which is finite."""
    size = lax.stop_gradient(jnp.abs(t) * jnp.sqrt(eta))
    small, large = size < float(jnp.finfo(t.dtype).eps) ** 0.125, size > 1
    near = jnp.where(large, 0, t)
    y = eta * near * near
    safe = jnp.where(small | large, 1, y)
    ratio = jnp.where(small, polynomial([1, -1 / 2, 1 / 3, -1 / 4, 1 / 5], y), jnp.log1p(safe) / safe)
    far, far_eta = jnp.where(large, jnp.abs(t), 2), jnp.where(large, eta, 1)
    logarithm = 2 * jnp.log(far * jnp.sqrt(far_eta)) + jnp.log1p(1 / far / far / far_eta)  # t^2 may overflow
    return jnp.where(large, jnp.sign(t) * jnp.sqrt(logarithm / far_eta), near * jnp.sqrt(ratio))


def _from_deviate(r: Array, eta: Array) -> Array:
    y = eta * r * r
    return r * jnp.exp((y + _log_exprel_of_minus(y)) / 2)


def _eta(df: Array) -> Array:
    return jnp.where(df > 0, 1 / df, jnp.nan)


def standard_cdf(t: Array, df: Array) -> Array:
    t, eta = jnp.broadcast_arrays(t, _eta(df))
    infinite = jnp.isinf(t)
    r = _to_deviate(jnp.where(infinite, 0, t), eta)
    r = jnp.clip(r, -_MOST_DEVIATE, _MOST_DEVIATE)
    central = jnp.abs(r) < 0.5
    factor, exponent = _mass(jnp.where(central, r, jnp.abs(r)), central, eta)
    mass = factor * jnp.exp(exponent)
    value = jnp.where(central, 0.5 + mass, jnp.where(r < 0, mass, 1 - mass))
    return jnp.where(infinite & ~jnp.isnan(eta), t > 0, value)


def _deviate_at(level: Array, eta: Array) -> Array:
    """For a level strictly between 0 and 1. Near a half it solves for the central mass, which keeps its digits."""
    tail, sign = jnp.where(level < 0.5, level, 1 - level), jnp.where(level < 0.5, -1, 1)
    central = tail > 0.25

    def excess(r: Array) -> Array:
        factor, exponent = _mass(r, central, eta)
        log_mass = jnp.log(jnp.where(central, 1, factor)) + exponent
        return jnp.where(central, factor * jnp.exp(exponent) - (0.5 - tail), log_mass - jnp.log(tail))

    def newton(function: Any, start: Array) -> Array:
        def step(_: Any, r: Array) -> Array:
            value, slope = jax.jvp(function, (r,), (jnp.ones_like(r),))
            return r - value / slope

        return lax.fori_loop(0, _NEWTON_STEPS - (not is_double(start)), step, start)

    # The deviate lies between its limits for the normal and for df = 0.
    normal, heaviest = -ndtri(tail), jnp.sqrt(-2 * jnp.log(2 * tail))
    share = 1 / (1 + 1 / (eta * normal * normal * (1 + eta)))
    start = lax.stop_gradient(normal + share * (heaviest - normal))
    return sign * lax.custom_root(excess, start, newton, lambda linear, value: value / linear(jnp.ones_like(value)))


def _inner_levels(level: Array, df: Array) -> tuple[Array, Array, Array]:
    """The level where it is strictly between 0 and 1, and else a half; eta; and where that is."""
    level, eta = jnp.broadcast_arrays(level, _eta(df))
    inside = (level > 0) & (level < 1)
    return jnp.where(inside, level, 0.5), eta, inside


def _at_the_ends(level: Array, eta: Array, at_one: float) -> Array:
    value = jnp.where(level == 0, -jnp.inf, jnp.where(level == 1, at_one, jnp.nan))
    return jnp.where(jnp.isnan(eta), jnp.nan, value)


def standard_quantile(level: Array, df: Array) -> Array:
    inner, eta, inside = _inner_levels(level, df)
    return jnp.where(inside, _from_deviate(_deviate_at(inner, eta), eta), _at_the_ends(level, eta, jnp.inf))


def standard_shortfall(level: Array, df: Array) -> Array:
    """The mean below the quantile t is -(df + t^2) f(t) / ((df - 1) level)."""
    inner, eta, inside = _inner_levels(level, df)
    no_mean = df <= 1
    near_one = jnp.where(no_mean | (df > 2), 2, df)
    margin = jnp.where(df > 2, 1 - eta, (near_one - 1) / near_one)  # 1 - eta, without its rounding
    r = _deviate_at(inner, eta)
    value = -jnp.exp(log_normaliser(eta, 1) - margin * r * r / 2 - jnp.log(inner)) / margin
    value = jnp.where(inside, value, _at_the_ends(level, eta, 0.0))
    return jnp.where(no_mean & ~jnp.isnan(value), -jnp.inf, value)
