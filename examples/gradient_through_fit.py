"""How much does each row move df? Differentiate the fit in the rows' weights."""

import jax
import jax.numpy as jnp

import mvt_jax as mvt

jax.config.update("jax_enable_x64", True)

x = mvt.sample(jax.random.key(0), jnp.zeros(2), jnp.eye(2), df=4, shape=(200,)).at[0].set(1e6)


def df(weights: jax.Array, q: float) -> jax.Array:
    return mvt.fit(x, q=q, consistent=True, weights=weights).df


for q in (1.0, 0.85):
    value, slopes = jax.value_and_grad(df)(jnp.ones(200), q)
    print(f"q = {q}: df {value:.2f}; slope of the wild row {slopes[0]:.1e}, largest other {abs(slopes[1:]).max():.1e}")
