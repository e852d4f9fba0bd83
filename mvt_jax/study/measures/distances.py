"""How far each estimate of a vector or a matrix lies from the truth, as one number."""

from collections.abc import Mapping

import numpy as np

from mvt_jax.study.spec.quantities import Columns, Dimensions, assembled


def _eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """`(p, size)`, of symmetric matrices `(size, p, p)`. At p = 2, LAPACK would take a good part of a fit's time."""
    if matrices.shape[-1] != 2:
        return np.linalg.eigvalsh(np.where(np.isfinite(matrices), matrices, 0)).T
    first, second = matrices[:, 0, 0], matrices[:, 1, 1]
    middle, radius = (first + second) / 2, np.hypot((first - second) / 2, matrices[:, 0, 1])
    return np.stack([middle - radius, middle + radius])


def shape_distance(estimates: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """√Σ(log λ - mean log λ)² over the eigenvalues of truth⁻¹ estimate: the Riemannian distance at determinant 1."""
    whitening = np.linalg.inv(np.linalg.cholesky(truth))
    ratios = _eigenvalues(whitening @ estimates @ whitening.T.copy())
    logs = np.log(ratios)
    return np.where(ratios[0] > 0, np.sqrt(((logs - logs.mean(0)) ** 2).sum(0)), np.inf)


def distances(columns: Columns, truth: Mapping[str, float], dimensions: Dimensions, with_shape: bool) -> Columns:
    """Those that both the estimates and the truth allow."""
    keys = ("loc", "coef", "scatter", "cov")
    found, true = (
        {key: array for key in keys if (array := assembled(each, key, dimensions)) is not None}
        for each in (columns, truth)
    )
    result = {}
    for key in (key for key in found if key in true):
        error = found[key] - true[key]
        if key in ("loc", "coef"):
            result[f"{key}_distance"] = np.sqrt((error**2).reshape(len(error), -1).sum(1))
        else:
            result[f"{key}_distance"] = np.abs(_eigenvalues(error)).max(0)
    spread, true_spread = (each.get("scatter", each.get("cov")) for each in (found, true))
    if with_shape and dimensions.p > 1 and spread is not None and true_spread is not None:
        result["shape_distance"] = shape_distance(spread, true_spread)
    return result
