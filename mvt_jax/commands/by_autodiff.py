"""The estimating equations from the density alone, by autodiff: the slow check on the closed forms.

The unknowns are the coefficients, the scatter's lower triangle and df of the true t, as one vector.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from mvt_jax.distribution.params import Params
from mvt_jax.numerics import backend


def flattened(params: Params) -> np.ndarray:
    loc, scatter, df = map(np.asarray, params)
    return np.concatenate([loc.ravel(), scatter[np.tril_indices(len(scatter))], [df]])


def unflattened(theta: Array, p: int) -> Params:
    """`loc` holds the coefficients, `(k, p)`."""
    count = p * (p + 1) // 2
    lower = jnp.zeros((p, p)).at[np.tril_indices(p)].set(theta[-1 - count : -1])
    return Params(theta[: -1 - count].reshape(-1, p), lower + jnp.tril(lower, -1).T, theta[-1])


def log_limit_and_weight(theta: Array, y: Array, design: Array, q: Array) -> tuple[Array, Array]:
    """For one row, which may have holes: the log density of its cells under their limit, and its outer weight."""
    (coef, scatter, df), seen = unflattened(theta, len(y)), ~jnp.isnan(y)
    m, part = seen.sum(), jnp.where(seen[:, None] & seen, scatter, jnp.eye(len(y)))
    residual = jnp.where(seen, y - design @ coef, 0)
    log_term, limit_df = jnp.log1p(residual @ backend.solve(part, residual) / df), (df + m) / q - m
    constant = gammaln((limit_df + m) / 2) - gammaln(limit_df / 2) - m / 2 * jnp.log(jnp.pi * df)
    decay = (limit_df + m) / 2 * log_term
    return constant - backend.log_determinant(part) / 2 - decay, jnp.exp((q - 1) * decay)


@jax.jit
def scores_and_jacobian(theta: Array, y: Array, design: Array, weights: Array, q: Array) -> tuple[Array, Array]:
    """Each row's W u, `(n, unknowns)`, and the Jacobian of their weighted sum."""

    def of_row(theta: Array, y: Array, design: Array) -> Array:
        score, weight = jax.grad(log_limit_and_weight, has_aux=True)(theta, y, design, q)
        return weight * score

    def equations(theta: Array) -> tuple[Array, Array]:
        scores = jax.vmap(of_row, (None, 0, 0))(theta, y, design)
        return weights @ scores, scores

    jacobian, scores = jax.jacfwd(equations, has_aux=True)(theta)
    return scores, jacobian


def solved(start: Params, y: np.ndarray, design: np.ndarray, weights: np.ndarray, q: float) -> Params:
    """The consistent fit, by Newton's method from a start close to it."""
    theta = flattened(start)
    for step in range(20):
        scores, jacobian = map(np.asarray, scores_and_jacobian(theta, y, design, weights, q))
        theta = theta - min(1, (step + 1) / 8) * np.linalg.solve(jacobian, weights @ scores)
    return jax.tree.map(np.asarray, unflattened(jnp.asarray(theta), y.shape[1]))


def effects(params: Params, y: np.ndarray, design: np.ndarray, weights: np.ndarray, q: float) -> np.ndarray:
    """The derivative of a consistent fit in each row's weight, `(unknowns, n)`."""
    scores, jacobian = map(np.asarray, scores_and_jacobian(flattened(params), y, design, weights, q))
    return -np.linalg.solve(jacobian, scores.T)
