"""How far a new response may lie from its fitted value."""

from typing import Any

import numpy as np

from mvt_jax.distribution.consistency import consistent_eta, df_inflation
from mvt_jax.inference.errors.limits import student_quantile
from mvt_jax.regression import Regression


@np.errstate(all="ignore")  # failed fits hold NaN
def half_widths(
    fit: Regression, size: Any, fitted_variance: Any, corrected: bool, precisions: Any, coverage: float
) -> np.ndarray:
    """`(..., n, p)`, for a fit of `size` rows. `corrected` says that `fitted_variance` allows for that size already.

    The row's own error and that of its fitted value add in squares. An estimated scale makes the first one's
    tails heavier, as it turns a normal into a t with the residuals' degrees of freedom.
    """
    k, p = fit.coef.shape[-2:]
    eta: Any = 1 / np.asarray(fit.df, float)
    variance = np.einsum("...ii->...i", np.asarray(fit.scatter, float))
    if not fit.consistent:
        eta = consistent_eta(eta, fit.q, p)
        eta = np.where(eta >= 0, eta, np.nan)
        variance = variance * df_inflation(eta, fit.q, p)[..., None]
    dof = np.maximum(size - k - (not fit._fixed_df), 1)
    own = (student_quantile(coverage, 1 / (eta + 1 / dof)) ** 2 * size / dof)[..., None] * variance
    of_the_fit = (student_quantile(coverage, dof) ** 2 * (1 if corrected else size / dof))[
        ..., None, None
    ] * fitted_variance
    return np.sqrt(own[..., None, :] / precisions[..., None] + of_the_fit)
