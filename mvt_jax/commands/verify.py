"""`mvt-jax verify`: check the scores and the robustness claims on the user's own device."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import mvt_jax as mvt
from mvt_jax.commands.console import say, show_table
from mvt_jax.inference.influence import quadrature

_TRUTH = mvt.Params(np.array([2.0, 1.0]), np.array([[2.0, -0.5], [-0.5, 1.0]]), 3.0)
_QS = np.array([0.95, 0.9, 0.85, 0.7])


class Check(NamedTuple):
    claim: str
    found: float
    limit: float

    @property
    def passed(self) -> bool:
        return bool(self.found <= self.limit)


def _relative_error(got: Any, want: Any) -> float:
    return float(np.max([np.abs(np.subtract(a, b)).max() / np.abs(b).max() for a, b in zip(got, want, strict=True)]))


def _scores() -> Iterator[Check]:
    def objective(params: mvt.Params, x: jax.Array, q: jax.Array) -> jax.Array:
        return mvt.lq(jnp.exp(mvt.logpdf(x, *params)), q)

    gradient = jax.jit(jax.vmap(jax.grad(objective), (None, 0, None)))
    rng, errors = np.random.default_rng(0), []
    for p in (1, 2, 5):
        factor, loc, x = rng.standard_normal((p, p)), rng.standard_normal(p), 3 * rng.standard_normal((20, p))
        for df, q in product((0.5, 3.0, 50.0), (1.0, 0.85, 0.5)):
            params = mvt.Params(loc, factor @ factor.T + np.eye(p), df)
            errors.append(_relative_error(mvt.score(x, *params, q), gradient(params, x, q)))
    yield Check("Scores equal autodiff (relative error)", float(np.max(errors)), 1e-10)


def _tails() -> Iterator[Check]:
    distances = np.concatenate([np.linspace(0, 10, 200), np.logspace(1, 300, 1500)])
    x = _TRUTH.loc + distances[:, None] * np.linalg.cholesky(_TRUTH.scatter)[:, 0]
    ml = np.abs(mvt.influence(x[[-1000, -500, -1]], *_TRUTH).df)
    rises = np.diff(ml) / np.diff(np.log(distances[[-1000, -500, -1]]))
    steady = abs(rises[1] / rises[0] - 1) if (rises > 0).all() else np.inf
    yield Check("ML's influence on df grows as log distance, to 1e300 (drift of slope)", steady, 1e-6)

    for q in _QS:
        loc, scatter, df = mvt.influence(x, _TRUTH.loc, _TRUTH.scatter, _TRUTH.df, q)
        whitener = np.linalg.inv(np.linalg.cholesky(_TRUTH.scatter))
        sizes = np.array(
            [
                np.linalg.norm(loc @ whitener.T, axis=1),
                np.linalg.norm(whitener @ scatter @ whitener.T, axis=(1, 2)),
                np.abs(df),
            ]
        )
        bounds = np.array(mvt.gross_error_sensitivity(q, _TRUTH.df, 2, consistent=False))
        yield Check(
            f"MLq's influence is bounded at q = {q} (largest / bound)",
            (sizes.max(1) / bounds).max() if np.isfinite(bounds).all() else np.inf,
            1.001,
        )
        yield Check(f"It returns to zero at q = {q} (farthest / largest)", (sizes[:, -1] / sizes.max(1)).max(), 1e-10)


def _refits() -> Iterator[Check]:
    """The model itself is a weighted dataset: quadrature nodes in the radius, and a ring of angles."""
    nodes, weights = jax.tree.map(np.asarray, quadrature(jnp.asarray(_TRUTH.df), 2))
    kept, angles = weights > 1e-20, np.arange(8) * np.pi / 4
    z = np.sqrt(nodes.s[kept])[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    point, share = np.array([7.0, -3.0]), 1e-7
    x = np.vstack([_TRUTH.loc + z.reshape(-1, 2) @ np.linalg.cholesky(_TRUTH.scatter).T, point])
    model = np.repeat(weights[kept], 8) / 8
    both = np.array([np.append(model, 0), np.append(model * (1 - share), share)])
    for q, consistent in ((1.0, False), (0.85, False), (0.85, True)):
        fits = mvt.fit(x, q=q, consistent=consistent, weights=both, tol=1e-12)
        change = [(after - before) / share for before, after in fits.params]
        error = _relative_error(change, mvt.influence(point, _TRUTH.loc, _TRUTH.scatter, _TRUTH.df, q, consistent))
        yield Check(f"Influence matches a refit at {'consistent ' * consistent}q = {q} (relative error)", error, 1e-4)


def main() -> int:
    with jax.enable_x64(True):
        checks = [*_scores(), *_tails(), *_refits()]
    rows = [
        [check.claim, f"{check.found:.3g}", f"{check.limit:.4g}", "pass" if check.passed else "FAIL"]
        for check in checks
    ]
    show_table(f"Checks in float64 on {jax.local_devices()[0].device_kind}", ["claim", "found", "limit", ""], [rows])
    failed = sum(not check.passed for check in checks)
    say(f"{failed} of {len(checks)} checks failed." if failed else f"All {len(checks)} checks passed.")
    return int(failed > 0)
