"""First guesses at the location, about which a frame is built. A regression fits each response on its own."""

import jax.numpy as jnp
from jax import Array, lax

from mvt_jax.numerics.algebra import Algebra, ArrayAlgebra
from mvt_jax.numerics.medians import middle
from mvt_jax.solvers.design import Basis, least_squares, orthonormal
from mvt_jax.solvers.frame import Centred, centred_at
from mvt_jax.solvers.problem import Screened
from mvt_jax.xla.sums import row_counts, row_sums

# A row that is set aside keeps this share of a bounded say, so that a dummy's level is never left without rows.
FAINT = 1e-3
_LEAST_PASSES, _MOST_PASSES = 6, 120


def by_means(data: Screened, algebra: Algebra) -> Centred:
    if data.design is None:
        return centred_at(data, data.mean if data.loc is None else data.loc)
    assert isinstance(algebra, ArrayAlgebra)
    basis = orthonormal(data.design, data.weights, algebra)
    if data.missing is None:
        coefficients = lax.map(lambda response: row_sums(basis.columns * (data.weights * response)), data.columns)
        return _centred(data, coefficients, basis, algebra)
    by_response = data.columns, data.cell_weights
    coefficients, lost = lax.map(lambda each: least_squares(each[0], each[1], basis, algebra), by_response)
    return _centred(data, coefficients, _flagged(basis, lost), algebra)


def by_resistant_regression(data: Screened, weights: Array, algebra: Algebra) -> Centred:
    """Least squares, reweighted as for Cauchy errors at the median residual. Only `weights` can guard its leverage."""
    assert data.design is not None and isinstance(algebra, ArrayAlgebra)
    basis = orthonormal(data.design, weights, algebra)

    def of_one_response(each: tuple[Array, Array]) -> tuple[Array, Array]:
        response, own = each

        def refit(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, _, scale, coefficients = state
            residuals = jnp.abs(response - algebra.across_columns(jnp.add, coefficients[:, None] * basis.columns))
            new_scale = middle(residuals, own)
            far = jnp.where(residuals > 0, residuals / new_scale, 0)
            say = 1 / (1 + far * far) + FAINT / (1 + far)
            better = least_squares(response, own * say, basis, algebra)[0]
            return count + 1, scale, new_scale, jnp.where(new_scale > 0, better, coefficients)

        def unsettled(state: tuple[Array, ...]) -> Array:
            count, last_scale, scale, _ = state
            return (count < _LEAST_PASSES) | ((count < _MOST_PASSES) & (scale < 0.9 * last_scale))

        first, lost = least_squares(response, own, basis, algebra)
        zero = jnp.zeros((), response.dtype)
        start: tuple[Array, ...] = (jnp.int32(0), zero, zero, first)
        return lax.while_loop(unsettled, refit, start)[-1], lost

    by_cell = jnp.where(data.cell_weights > 0, weights, jnp.zeros_like(data.columns))
    coefficients, lost = lax.map(of_one_response, (data.columns, by_cell))
    return _centred(data, coefficients, _flagged(basis, lost), algebra)


def _flagged(basis: Basis, lost: Array) -> Basis:
    return basis._replace(collinear=basis.collinear | (row_counts(lost, basis.sizes.dtype) > 0))


def _centred(data: Screened, coefficients: Array, basis: Basis, algebra: Algebra) -> Centred:
    fitted = algebra.transformed(coefficients, basis.columns)
    return centred_at(data, basis.for_design(coefficients, algebra), fitted, basis)
