"""One pass over the data: the objective, its gradient and its curvature at a point.

The objective is `height` = log(mean f^(1-q)) / (1-q), which rises with (29) and is the mean log
density at q = 1. Derivatives are in a shift m of the whitened location, the log D of the whitened
scatter, and eta. With z a whitened row, r its damping and k = 1 + p eta, a row's log density
changes by k r (m'z + z'Dz/2) - tr(D)/2 to first order. E is a mean under the outer weights f^(1-q).
"""

import math
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mvt_jax.distribution.radial import decay_rate, log_normaliser, log_normaliser_derivatives, radial_terms
from mvt_jax.numerics.algebra import Algebra, ScalarAlgebra, Small
from mvt_jax.numerics.elementary import exp_and_expm1, is_double
from mvt_jax.solvers.frame import Point, Rows

Monomial = tuple[int, ...]  # sorted coordinates of z to multiply; () stands for |z|^2


class Survey(NamedTuple):
    height: Array
    damping: Array  # E r
    first: Small  # E r z
    second: Small  # E r z z'
    pull: Array  # k
    squares: dict[Monomial, Array]  # E r^2 monomial
    square_factor: Array  # what multiplies `squares` in the Hessian
    mean_factor: Array  # what multiplies products of `first` and `second` in the Hessian
    eta_gradient: Array
    eta_curvature: Array
    eta_cross: dict[Monomial, Array]  # mixed second derivative in eta and a monomial's coefficient


def has_full_hessian(algebra: Algebra) -> bool:
    """The sums for the full Hessian grow as p^4; past p = 3 they cost more than they save."""
    return isinstance(algebra, ScalarAlgebra) and algebra.p <= 3


def monomials(p: int) -> list[Monomial]:
    return [monomial for degree in (1, 2) for monomial in combinations_with_replacement(range(p), degree)]


def least_power(dtype: Any) -> float:
    """Stands for 1 - q = 0, so that ML needs no formulas of its own."""
    return 1e-30 if is_double(dtype) else 1e-15


def gather(rows: Rows, point: Point, power: Array, algebra: Algebra) -> Any:
    """The sums over the rows that `survey` needs. `power` is 1 - q."""
    p, eta = algebra.p, point.eta
    pull = 1 + p * eta

    def terms(z: Any, s: Array, frequency: Array, log_excess: Array | None) -> tuple[Array, Any]:
        radial = radial_terms(s, eta, p, log_excess)
        outer, outer_minus_one = exp_and_expm1(-(power * decay_rate(eta, p)) * radial.log_term)
        outer = frequency * outer
        inner = outer * radial.damping
        outer_slope = outer * radial.decay_slope
        cross = inner * (p - pull * radial.damped - (power * pull) * radial.decay_slope)

        values: dict[Monomial, Array] = {(): s}
        if has_full_hessian(algebra):
            values = {monomial: reduce(jnp.multiply, (z[j] for j in monomial)) for monomial in monomials(p)}
        squares: dict[Monomial, Array] = {
            tuple(sorted(a + b)): (inner * values[a]) * (radial.damping * values[b])
            for a, b in combinations_with_replacement(values, 2)
        }
        plain = (outer, frequency * outer_minus_one)
        weighted = (
            inner,
            outer_slope,
            power * outer_slope * radial.decay_slope - outer * radial.decay_curvature,
            squares,
            {monomial: cross * value for monomial, value in values.items()},
        )
        return inner, (plain, weighted)

    sums = algebra.moments(point.whitener, point.offset, rows.columns, terms, rows.weights, rows.log_excess)
    return sums, log_normaliser_derivatives(eta, p)


def survey(gathered: Any, point: Point, power: Array, algebra: Algebra) -> Survey:
    (first, second, (plain, sums)), (normaliser, normaliser_slope, normaliser_curvature) = gathered
    total, total_minus_one = plain
    eta = point.eta
    pull = 1 + algebra.p * eta
    first, second, (damping, slope, curvature, squares, crosses) = jax.tree.map(
        lambda value: value * (1 / total), (first, second, sums)
    )

    def mean_of(monomial: Monomial) -> Array:
        return algebra.trace(second) if not monomial else first[monomial[0]] if len(monomial) == 1 else second[monomial]

    log_total = jnp.where(total > 0.5, jnp.log1p(total_minus_one), jnp.log(total))
    return Survey(
        height=normaliser + algebra.log_determinant(point.whitener) + log_total / power,
        damping=damping,
        first=first,
        second=second,
        pull=pull,
        squares=squares,
        square_factor=pull * (2 * eta + power * pull),
        mean_factor=power * pull * pull,
        eta_gradient=normaliser_slope - slope,
        eta_curvature=normaliser_curvature + curvature - power * slope * slope,
        eta_cross={key: value + (power * pull * slope) * mean_of(key) for key, value in crosses.items()},
    )


def last_look(rows: Rows, point: Point, height: Array, power: Array, algebra: Algebra) -> tuple[Array, Array, Array]:
    """The mean of log(1 + eta s); and the weight and number of the rows that the fit heeds.

    A row is heeded if its outer weight is at least a thousandth of the mean.
    """
    p, eta = algebra.p, point.eta
    typical_decay = log_normaliser(eta, p) + algebra.log_determinant(point.whitener) - height
    furthest = (typical_decay + math.log(1000) / power) / decay_rate(eta, p)

    def terms(_: Any, s: Array, frequency: Array, log_excess: Array | None) -> tuple[Array, Any]:
        log_term = radial_terms(s, eta, p, log_excess).log_term
        heeded = jnp.where(log_term <= furthest, frequency, 0)
        return heeded, (frequency * log_term, heeded, (heeded > 0).astype(s.dtype))

    return algebra.moments(point.whitener, point.offset, rows.columns, terms, rows.weights, rows.log_excess)[2]
