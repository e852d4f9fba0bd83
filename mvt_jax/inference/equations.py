"""The estimating equations of one fit near its solution, differentiated by autodiff.

Their unknown is a flat vector: a shift of the whitened location, the lower triangle of a change
of the whitened scatter, and a change of 1 / df. That keeps them well scaled in any units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvt_jax.distribution.consistency import df_inflation
from mvt_jax.distribution.density import log_density, lq_of_log, whiten
from mvt_jax.distribution.params import Params
from mvt_jax.distribution.radial import log_normaliser
from mvt_jax.numerics.trees import select

_DIRECTIONS_AT_ONCE = 32


class Equations(NamedTuple):
    """Parameters are the reported ones."""

    params: Params
    x: Array
    weights: Array
    q: Array
    consistency_q: Array

    @staticmethod
    def of(
        params: Params, valid: Array, x: Array, weights: Array | None, q: Array, consistency_q: Array
    ) -> "Equations":
        """A failed fit and an omitted row are replaced by harmless values, so no derivative is NaN."""
        p = x.shape[-1]
        params = select(valid, params, Params(jnp.zeros(p, x.dtype), jnp.eye(p, dtype=x.dtype), jnp.ones((), x.dtype)))
        kept = valid & jnp.isfinite(x).all(-1)
        weights = jnp.where(kept, jnp.ones((), x.dtype) if weights is None else weights, 0)
        x = jnp.where(kept[:, None], x, params.loc[None, :])
        return Equations(params, x, weights, jnp.where(valid, q, 1), jnp.where(valid, consistency_q, 1))

    @property
    def origin(self) -> Array:
        return jnp.zeros(unknown_count(self.x.shape[-1]), self.x.dtype)

    def row_objectives(self, unknown: Array) -> Array:
        """Each row's term of (29), with the density in units that keep it near 1."""
        p = self.x.shape[-1]
        shift, stretch, eta_change = _unpack(unknown, p)
        eta = 1 / self.params.df + eta_change
        inflation = df_inflation(eta, self.consistency_q, p)
        z, _ = whiten(self.x, self.params.loc, self.params.scatter)
        log_f = log_density(z, shift, (jnp.eye(p, dtype=z.dtype) + stretch) / inflation, eta / inflation)
        return lq_of_log(log_f - lax.stop_gradient(log_normaliser(eta, p)), self.q)

    def gradient(self, unknown: Array) -> Array:
        return jax.grad(lambda at: (self.weights * self.row_objectives(at)).sum())(unknown)

    def free_unknowns(self, fixed_loc: bool, fixed_df: Array) -> Array:
        p = self.x.shape[-1]
        position = jnp.arange(unknown_count(p))
        return (position >= p * fixed_loc) & (position < unknown_count(p) - fixed_df.astype(position.dtype))

    def inverse_hessian(self, free: Array) -> Array:
        """Among the free unknowns, and zero in the rows and columns of the others."""
        both = free[:, None] & free[None, :]
        identity = jnp.eye(len(free), dtype=self.x.dtype)
        return jnp.where(both, jnp.linalg.inv(jnp.where(both, self._jacobian(self.gradient), identity)), 0)

    def row_scores(self) -> Array:
        """(unknowns, n)."""
        return self._jacobian(self.row_objectives)

    def _jacobian(self, function: Callable[[Array], Array]) -> Array:
        linear = jax.linearize(function, self.origin)[1]
        return lax.map(linear, jnp.eye(len(self.origin), dtype=self.x.dtype), batch_size=_DIRECTIONS_AT_ONCE)

    def parameter_change(self, unknown: Array) -> Params:
        """The first-order change of the parameters, which is linear in `unknown`."""
        shift, stretch, eta_change = _unpack(unknown, self.x.shape[-1])
        factor = jnp.linalg.cholesky(self.params.scatter)
        df = jnp.where(jnp.isinf(self.params.df), 0, self.params.df)
        scatter = jnp.einsum("ij,jk,lk->il", factor, stretch, factor, precision=lax.Precision.HIGHEST)
        return Params(jnp.matmul(factor, shift, precision=lax.Precision.HIGHEST), scatter, -df * df * eta_change)


def unknown_count(p: int) -> int:
    return p + p * (p + 1) // 2 + 1


def working_bytes(x: Array) -> int:
    """Roughly the memory that differentiating one fit's equations takes."""
    n, p = x.shape[-2:]
    unknowns = unknown_count(p)
    return 8 * x.dtype.itemsize * (n * (p + 2) * min(unknowns, _DIRECTIONS_AT_ONCE) + unknowns**2)


def _unpack(unknown: Array, p: int) -> tuple[Array, Array, Array]:
    place = np.zeros((p, p), np.int32)
    place[np.tril_indices(p)] = range(p, len(unknown) - 1)
    return unknown[:p], unknown[np.maximum(place, place.T)], unknown[-1]
