"""Pair a finished fit with its data."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from mvt_jax.distribution.params import Params, RegressionParams
from mvt_jax.inputs.design import read_design
from mvt_jax.inputs.entry import refuse_forked_process
from mvt_jax.inputs.precision import log_jacobian
from mvt_jax.inputs.tables.arrays import broadcast_batches
from mvt_jax.inputs.tables.data import Data, Expected, read_data
from mvt_jax.inputs.tables.pairing import paired_rows
from mvt_jax.inputs.tables.restore import restored
from mvt_jax.inputs.tables.rows import batch_of, padded, stacked
from mvt_jax.inputs.weights import as_frequencies, check_scale, read_weights
from mvt_jax.results import Estimates
from mvt_jax.solvers.problem import Dataset


class Fitted(NamedTuple):
    """A fit and data in its order of columns and of datasets. Their batch axes broadcast."""

    fit: Estimates  # the fits that go with these datasets
    x: Any  # (..., n, p); a list of datasets is filled out with rows of no weight
    weights: Any  # (..., n) or None; relative ones sum to Kish's effective number of rows, and precisions are 0 or 1
    precisions: Any  # (..., n) or None; `tasks.arguments_of` scales the rows and the design by them
    design: Any  # (..., n, k) with the intercept's column, or None
    params: Params  # with a design, `loc` holds the coefficients (..., k, p)
    status: Any
    q: Any
    consistency_q: Any
    fixed_loc: bool
    fixed_df: bool
    weight_type: str | None
    marginalize: bool
    restore: Callable[[Any], Any]  # from a filled copy of `x` to the caller's containers, labels and order

    @property
    def relative(self) -> bool:
        return self.weight_type == "relative"

    @property
    def loglik(self) -> Any:
        """The fit's log likelihood, for the rows as `tasks.arguments_of` gives them."""
        if self.precisions is None:
            return self.fit.loglik
        return self.fit.loglik - log_jacobian(Dataset(self.x, self.precisions, None, self.design), self.fit._nan_policy)

    def check_weight_scale(self) -> None:
        """For results that depend on the weights' sum: warn unless they look like counts."""
        if self.weight_type is None:
            check_scale(self.weights, "the standard errors are wrong")


def read_fitted(fit: Estimates, x: Any, weights: Any = None, design: Any = None) -> Fitted:
    refuse_forked_process()
    if not isinstance(fit, Estimates):
        raise TypeError(f"fit must be the result of mvt_jax.fit or mvt_jax.regress, but is a {type(fit).__name__}")
    regression = isinstance(fit.params, RegressionParams)
    if regression != (design is not None):
        raise TypeError(
            "a Regression needs its design: pass design=" if regression else "design= is for the result of regress"
        )
    if fit._has_precisions and weights is None:
        raise TypeError(
            'the fit has weight_type="precision", so each row needs its weight: pass weights=, which may be one number'
        )
    p, name = fit.scatter.shape[-1], "y" if regression else "x"
    data = read_data(x, name, Expected(fit.columns, fit._batch_keys, p, "the fit"))
    if data.p != p:
        shape = data.tables[0].values.shape
        raise ValueError(f"{name} must have the {p} columns that were fitted, but has shape {shape}")
    if regression:
        design = paired_rows(read_fitted_design(fit, design, data), data)
    rows, weights = data.rows(), read_weights(weights, data)
    shapes = {name: batch_of(rows, 2), "design": batch_of(design, 2), "weights": batch_of(weights, 1)}
    broadcast_batches(fit=fit.df.shape, **shapes)
    if weights is not None and fit.weight_type == "relative":
        weights = as_frequencies(weights, rows, design, fit._nan_policy)
    rows, weights = stacked(rows, weights)
    precisions = weights if fit.weight_type == "precision" else None
    return Fitted(
        fit=fit,
        x=rows,
        weights=weights if precisions is None else precisions > 0,
        precisions=precisions,
        design=padded(design),
        params=Params(*fit.params),
        status=fit.status,
        q=fit.q,
        consistency_q=fit.q if fit.consistent else fit.q**0,
        fixed_loc=fit._fixed_loc,
        fixed_df=fit._fixed_df,
        weight_type=fit.weight_type,
        marginalize=fit._nan_policy == "marginalize",
        restore=partial(restored, data),
    )


def read_fitted_design(regression: Any, design: Any, response: Data | None = None) -> Data:
    """A design in the order of a regression's coefficients."""
    keys = response.keys if response and response.keys else regression._batch_keys
    expected = Expected(regression.design_columns, keys, regression.coef.shape[-2] - regression.intercept, "the fit")
    return read_design(design, regression.intercept, expected, response)
