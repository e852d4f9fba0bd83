"""The derivatives of L_q(f), in closed form: (15)-(17) times the outer weight of (30)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from mvt_jax.distribution.density import log_density, pulled_in, whiten
from mvt_jax.distribution.params import Params
from mvt_jax.distribution.radial import log_normaliser_derivatives, radial_terms, to_eta


@jax.jit
def row_scores(x: Array, params: Params, q: Array) -> Params:
    loc, scatter, df = params
    p, eta = loc.shape[-1], to_eta(df)
    z, whitener = whiten(x, loc, scatter)
    z, shrink = pulled_in(z)
    radial = radial_terms((z * z).sum(-1), eta, p, 2 * jnp.log(shrink))
    outer = jnp.exp((1 - q) * log_density(x, loc, scatter, 1 / df))
    weight = outer * (1 + p * eta) * radial.damping

    direction = jnp.einsum("...ji,...j->...i", whitener, z, precision=lax.Precision.HIGHEST)
    precision = jnp.einsum("...ji,...jk->...ik", whitener, whitener, precision=lax.Precision.HIGHEST)
    spread = (weight[..., None] * direction)[..., :, None] * direction[..., None, :]
    eta_score = log_normaliser_derivatives(eta, p).slope - radial.decay_slope
    return Params(
        (weight / shrink)[..., None] * direction,
        (spread - outer[..., None, None] * precision) / 2,
        -outer * eta_score / df / df,
    )
