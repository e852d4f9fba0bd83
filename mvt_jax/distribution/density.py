"""The density (3), the squared distance in it, and the q-logarithm (1)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from mvt_jax.distribution.params import Params
from mvt_jax.distribution.radial import decay_rate, far_exponent, log_normaliser
from mvt_jax.numerics import backend


class Whitened(NamedTuple):
    z: Array  # rows in the coordinates where the scatter is the identity
    whitener: Array  # the matrix that maps them there


def whiten(x: Float[Array, "*#batch p"], loc: Float[Array, "*#batch p"], scatter: Array) -> Whitened:
    factor = backend.cholesky(scatter)
    identity = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
    whitener = backend.solve_lower(factor, identity)
    centred = x - jnp.broadcast_to(loc, jnp.broadcast_shapes(x.shape, loc.shape))
    return Whitened(jnp.einsum("...ij,...j->...i", whitener, centred, precision=lax.Precision.HIGHEST), whitener)


def pulled_in(z: Array) -> tuple[Array, Array]:
    """z / k and k, where k is 1 unless the squared length of z could overflow."""
    largest = lax.stop_gradient(jnp.abs(z).max(-1))
    shrink = jnp.maximum(largest * 2.0 ** -far_exponent(z.dtype), 1)
    return z / shrink[..., None], shrink


def log_density(x: Array, loc: Array, scatter: Array, eta: Array) -> Array:
    """The log of (3) with eta = 1 / df, in plain operations that autodiff follows."""
    z, whitener = whiten(x, loc, scatter)
    p = z.shape[-1]
    z, shrink = pulled_in(z)
    s = (z * z).sum(-1)
    normal = eta == 0
    safe_eta = jnp.where(normal, 1, eta)
    heavy = decay_rate(safe_eta, p) * (jnp.log1p(safe_eta * s) + 2 * jnp.log(shrink))
    decay = jnp.where(normal, s / 2 * jnp.where(normal, shrink, 1) ** 2, heavy)
    log_volume = -jnp.log(jnp.diagonal(whitener, axis1=-2, axis2=-1)).sum(-1)
    value = log_normaliser(eta, p) - log_volume - decay
    return jnp.where(jnp.isinf(x).any(-1) & ~jnp.isnan(x).any(-1), -jnp.inf, value)


def lq_of_log(log_u: Array, q: Array) -> Array:
    """L_q(u) from log u, smooth in q through q = 1."""
    power = 1 - q
    finite = jnp.isfinite(log_u)
    y = power * jnp.where(finite, log_u, 0)
    small = jnp.where(finite, jnp.abs(y) < float(jnp.finfo(y.dtype).eps) ** 0.25, power == 0)
    safe_power = jnp.where(small, 1, power)
    direct = jnp.expm1(safe_power * jnp.where(small, 0, log_u)) / safe_power
    return jnp.where(small, log_u * (1 + y / 2 * (1 + y / 3 * (1 + y / 4 * (1 + y / 5)))), direct)


@jax.jit
def log_density_at(x: Array, params: Params) -> Array:
    return log_density(x, params.loc, params.scatter, jnp.where(params.df > 0, 1 / params.df, jnp.nan))


@jax.jit
def squared_distance(x: Array, loc: Array, scatter: Array) -> Array:
    return (whiten(x, loc, scatter).z ** 2).sum(-1)


@jax.jit
def q_logarithm(u: Array, q: Array) -> Array:
    return lq_of_log(jnp.log(u), q)
