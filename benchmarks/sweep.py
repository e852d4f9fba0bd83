"""Fit datasets of every kind, check each converged fit by autodiff, and compare failures with EM.

Usage: python -m benchmarks.sweep [DATASETS]. Exits with 1 if a fit is falsely converged, or if the
default method fails on more than 0.1% of the datasets on which EM converges.
"""

import sys
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

import mvt_jax as mvt
from benchmarks.common import print_table, t_draws

DFS = (0.5, 1, 2, 3, 5, 10, 30, np.inf)
QS = (0.8, 0.85, 0.9, 0.95, 1.0)
P_EDGES = (1, 2, 3, 6, 11, 21)
ROWS_PER_COLUMN_EDGES = (2, 5, 20, 1001)
SIZES = (160, 1008)  # datasets are filled out to these with rows of no weight
CHUNK = 32
LANCZOS_STEPS = 12
EM_SHARE = 0.05  # of the datasets that the default fits; EM runs on all that it does not


def make(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    x = t_draws(rng, (n, p), rng.choice(DFS))
    outliers = int(n * rng.choice([0, 0.05, 0.1, 0.2]))
    x[:outliers] = rng.uniform(20, 40, (outliers, p))
    return x @ np.linalg.qr(rng.standard_normal((p, p)))[0] * 10 ** rng.uniform(-1, 1, p)


@jax.jit
@jax.vmap
def optimality(z: Array, weights: Array, df: Array, q: Array, df_is_free: Array) -> tuple[Array, Array]:
    """The largest entry of the gradient and the largest curvature, by autodiff of (29) as printed.

    `z` is whitened by the fit. The curvature is the top Ritz value of a few Lanczos steps.
    """
    p = z.shape[1]

    def objective(at: Array, df_moves: Array = df_is_free) -> Array:
        triangle = jnp.tril(at[p:-1].reshape(p, p))
        nu = df * jnp.exp(at[-1] * df_moves)
        moved = z + z @ triangle.T - at[:p]
        constant = gammaln((nu + p) / 2) - gammaln(nu / 2) - p / 2 * jnp.log(nu) + jnp.log1p(jnp.diag(triangle)).sum()
        log_f = constant - (nu + p) / 2 * jnp.log1p((moved**2).sum(1) / nu)
        log_f -= jax.lax.stop_gradient(constant)
        power = jnp.maximum(1 - q, 1e-20)
        return weights @ jnp.expm1(power * log_f) / power / jax.lax.stop_gradient(weights @ jnp.exp(power * log_f))

    origin = jnp.zeros(p + p * p + 1)
    gradient, hessian_times = jax.linearize(jax.grad(objective), origin)

    def extend(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        basis, vector = state
        for _ in range(2):
            vector -= basis @ vector @ basis
        length = jnp.linalg.norm(vector)
        vector = jnp.where(length > 1e-10, vector / length, 0)
        image = hessian_times(vector)
        return (basis.at[k].set(vector), image), image

    start = hessian_times(jax.random.normal(jax.random.key(0), origin.shape))
    (basis, _), images = jax.lax.scan(
        extend, (jnp.zeros((LANCZOS_STEPS, len(origin))), start), jnp.arange(LANCZOS_STEPS)
    )
    inward = jax.grad(objective)(origin, True)[-1] * jnp.sign(1 - df)  # on a bound, it may only rise outward
    return jnp.maximum(jnp.abs(gradient).max(), inward), jnp.linalg.eigvalsh(basis @ images.T).max()


def count_false(x: np.ndarray, weights: np.ndarray, fit: mvt.Fit) -> int:
    false = 0
    converged = np.flatnonzero(fit.converged)
    for start in range(0, len(converged), CHUNK):
        chosen = converged[start : start + CHUNK]
        full = np.resize(chosen, CHUNK)
        each = fit[full]
        z = np.linalg.solve(np.linalg.cholesky(each.scatter), (x[full] - each.loc[:, None]).mT).mT
        gradient, curvature = optimality(z, weights[full], each.df, each.q, each.status == mvt.Status.CONVERGED)
        false += int((~((np.asarray(gradient) < 1e-6) & (np.asarray(curvature) < 1e-9)))[: len(chosen)].sum())
    return false


def main() -> int:
    jax.config.update("jax_enable_x64", True)
    rng, each_p = np.random.default_rng(0), int(sys.argv[1] if sys.argv[1:] else 100_000) // 20
    records, false, missed, em_converged = [], 0, 0, 0.0
    for p in range(1, 21):
        lengths = np.exp(rng.uniform(np.log(2 * p), np.log(1001), each_p)).astype(int).clip(2 * p)
        for low, size in pairwise((0, *SIZES)):
            n = lengths[(lengths > low) & (lengths <= size)]
            x = np.stack([np.pad(make(rng, rows, p), ((0, size - rows), (0, 0))) for rows in n])
            weights, q = (np.arange(size) < n[:, None]).astype(float), rng.choice(QS, len(n))
            fit = mvt.fit(x, q=q, weights=weights)
            false += count_false(x, weights, fit)
            tried = ~fit.converged | (rng.random(len(n)) < EM_SHARE)
            em = mvt.fit(x[tried], q=q[tried], weights=weights[tried], method="em").converged
            missed += (em & ~fit.converged[tried]).sum()
            em_converged += (em / np.where(fit.converged[tried], EM_SHARE, 1)).sum()
            records.append(np.column_stack([np.full(len(n), p), n / p, q, fit.status]))
        print(f"p = {p}: {false} falsely converged, {missed} missed so far", file=sys.stderr, flush=True)
        jax.clear_caches()

    ps, ratios, qs, status = np.concatenate(records).T
    rows = []
    for p_low, p_high in pairwise(P_EDGES):
        for low, high in pairwise(ROWS_PER_COLUMN_EDGES):
            cell = (ps >= p_low) & (ps < p_high) & (ratios >= low) & (ratios < high)
            rates = (f"{(status[cell & (qs == q)] > mvt.Status.DF_AT_BOUND).mean():.1%}" for q in QS[::-1])
            label = f"{p_low}-{p_high - 1}" if p_high > p_low + 1 else p_low
            rows.append([label, f"{low} to {high}" if high < 1000 else f"over {low}", *rates])
    print_table(["p", "n / p", *(f"q = {q:g}" for q in QS[::-1])], rows)
    print(", ".join(f"{kind.name}: {(status == kind).sum():,}" for kind in mvt.Status))
    print(
        f"Falsely converged: {false}. EM converges on about {em_converged:,.0f}; the default fails on {missed} of them."
    )
    return int(false > 0 or missed > 0.001 * em_converged)


if __name__ == "__main__":
    sys.exit(main())
