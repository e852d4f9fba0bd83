"""Run a function of a finished fit over its data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mvt_jax.batching.rows.blocks import Data, Size
from mvt_jax.batching.rows.dispatch import run_task, stays_on_device
from mvt_jax.equations.residuals import REPORTED_RANKS, Reported
from mvt_jax.equations.unknowns import unknown_count
from mvt_jax.inputs.fitted import Fitted


def size_of_residuals(fit: Reported, holes: bool) -> Size:
    k, p = fit.coef.shape[-2:]
    return Size(k + p + 4 + holes * p * p, (k + p) ** 2)


def size_of_equations(k: int, p: int, holes: bool) -> Size:
    count = unknown_count(k, p)
    return Size((k + p) ** 2, ((k + p) * p + 1) ** 2) if holes else Size(count, count**2)


def arguments_of(fitted: Fitted) -> tuple[Data, Reported]:
    loc, scatter, df = fitted.params
    coef = loc[..., None, :] if fitted.design is None else loc
    fit = Reported(coef, scatter, df, fitted.status, fitted.q, fitted.consistency_q)
    return Data(fitted.x, fitted.weights, fitted.design), fit


def may_have_holes(fitted: Fitted) -> bool:
    """Whether rows with missing cells count, unless the data are seen to have none."""
    if not fitted.marginalize or stays_on_device(*arguments_of(fitted)):
        return fitted.marginalize
    return bool(np.isnan(np.asarray(fitted.x).min(initial=0)))


def run(task: Callable[..., Any], size: Size, data: Data, fit: Reported) -> Any:
    return run_task(task, size, data, fit, REPORTED_RANKS)
