"""Read the parameters that a fit starts from."""

from typing import Any

import numpy as np

from mvt_jax.distribution.params import Params, RegressionParams
from mvt_jax.inputs.centring import exact_params
from mvt_jax.inputs.parameters import checked_df, checked_params, checked_scatter
from mvt_jax.inputs.tables.arrays import broadcast_batches, reordered
from mvt_jax.inputs.tables.data import Data
from mvt_jax.inputs.tables.labels import matching_order, read_along, selecting_order
from mvt_jax.results import Estimates


def read_init(init: Any, data: Data, design: Data | None) -> Params:
    """In the data's order of columns and datasets. Coefficients are flattened, as the solvers take them."""
    if not isinstance(init.params if isinstance(init, Estimates) else init, RegressionParams if design else Params):
        kinds = "a Params or a Fit" if design is None else "a Regression or its params"
        found = repr(init) if isinstance(init, str) else f"a {type(init).__name__}"
        raise TypeError(f'init must be {kinds}, or "robust", but is {found}')
    if isinstance(init, Estimates):
        init = _aligned(init, data, design)
    if design is None:
        params = checked_params(init[0], init.scatter, init.df, "init.", data.columns)
        if params.loc.shape[-1] != data.p:
            raise ValueError(f"init.loc must have shape (..., {data.p}) to match x, but has {params.loc.shape}")
    else:
        coef = read_along(init[0], "init.coef", data.columns, "those of y")
        if coef.shape[-2:] != (design.p, data.p):
            raise ValueError(f"init.coef must have shape (..., {design.p}, {data.p}), but has {coef.shape}")
        scatter = checked_scatter(init.scatter, data.p, "init.", data.columns)
        params = Params(coef.reshape(*coef.shape[:-2], design.p * data.p), scatter, checked_df(init.df, "init."))
    shapes = {"init.loc": params.loc.shape[:-1], "init.scatter": params.scatter.shape[:-2], "init.df": params.df.shape}
    broadcast_batches(**shapes)
    return params


def _aligned(fit: Any, data: Data, design: Data | None) -> Any:
    keys = fit._batch_keys
    if keys and data.keys and keys.axis == -1:
        order = (
            None
            if len(keys.labels) == 1 < len(data.keys.labels)
            else selecting_order(keys.labels, data.keys.labels, "init", data.name)
        )
        fit = fit if order is None else fit[..., order]
    centre, scatter, df = exact_params(fit)
    order = matching_order(fit.columns, data.columns, "the columns of init", f"those of {data.name}")
    centre, scatter = reordered(centre, order, -1), reordered(reordered(scatter, order, -1), order, -2)
    if design is not None:
        order = matching_order(fit.design_columns, design.columns, "the design's columns of init", "those of design")
        centre = centre if order is None else reordered(centre, np.r_[: int(fit.intercept), order + fit.intercept], -2)
    return type(fit.params)(centre, scatter, df)
