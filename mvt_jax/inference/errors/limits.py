"""From standard errors to confidence limits."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from mvt_jax.distribution.params import Params
from mvt_jax.equations.residuals import Reported
from mvt_jax.inference.errors.df_limits import df_limit
from mvt_jax.numerics.backend import namespace_of


class Level(NamedTuple):
    coverage: float
    df_on_log_scale: bool


def student_quantile(coverage: float, dof: Any) -> Any:
    """The half-width of the central interval of a standard t."""
    if namespace_of(dof) is np:
        from scipy.special import stdtrit

        # Older releases of SciPy give NaN for infinity.
        return -stdtrit(np.minimum(dof, 1e15), (1 - coverage) / 2)
    from mvt_jax.distribution.marginal import standard_quantile

    return -standard_quantile(namespace_of(dof).full_like(dof, (1 - coverage) / 2), dof)


def limits(fit: Reported, errors: Params, eta_error: Any, dof: Any, level: Level) -> tuple[Params, Params]:
    """`eta_error` is that of 1 / df. With a `dof` the quantile is Student's, and with None the normal's."""
    xp, diagonal = namespace_of(fit.df), np.eye(fit.scatter.shape[-1], dtype=bool)
    if dof is None:
        z = xp.full_like(fit.df, NormalDist().inv_cdf((1 + level.coverage) / 2))
    else:
        z = student_quantile(level.coverage, dof)

    def limit(z: Any) -> Params:
        shift = z[..., None, None] * errors.scatter
        scaled = fit.scatter * xp.exp(shift / xp.where(diagonal, fit.scatter, xp.inf))
        return Params(
            fit.coef + z[..., None, None] * errors.loc,
            xp.where(diagonal, scaled, fit.scatter + shift),
            fit.df * xp.exp(z * errors.df / fit.df) if level.df_on_log_scale else df_limit(fit.df, eta_error, z),
        )

    low, high = limit(-z), limit(z)
    # df is on its upper bound where it has limits but no error.
    return low, high._replace(df=xp.where(xp.isnan(errors.df) & ~xp.isnan(high.df), xp.inf, high.df))
