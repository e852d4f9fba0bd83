"""Expectations over the squared distance of a t."""

from typing import Any, NamedTuple

from mvt_jax.distribution.radial import decay_rate, far_exponent
from mvt_jax.numerics.backend import namespace_of
from mvt_jax.numerics.elementary import LOG_2


class Distances(NamedTuple):
    """Squared distances under the true scatter, which may be too large for the type."""

    s: Any
    log_excess: Any


def distance_quadrature(eta: Any, p: Any, nodes: int) -> tuple[Distances, Any]:
    """Nodes and weights along the last axis, with which `eta` and `p` broadcast.

    The trapezoid rule in u, where log(s / p) is a multiple of sinh u, converges geometrically.
    """
    xp = namespace_of(eta)
    u, p = xp.linspace(-6, 6, nodes, dtype=eta.dtype), xp.asarray(p, eta.dtype)
    log_s = xp.log(p) + xp.sqrt(2 / p + 2 * eta) * xp.sinh(u)
    near = xp.minimum(log_s, 2 * far_exponent(eta.dtype) * LOG_2)
    at = Distances(xp.exp(near), log_s - near)
    log_weights = p / 2 * log_s - decay_rate(eta, p) * (xp.log1p(eta * at.s) + at.log_excess) + xp.log(xp.cosh(u))
    weights = xp.exp(log_weights - log_weights.max(-1, keepdims=True))
    return at, weights / weights.sum(-1, keepdims=True)
