"""Apply the estimators and tests that take a whole batch of datasets."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mvt_jax.fitting import fit, regress
from mvt_jax.inference.hypotheses.ratio_test import ratio_test
from mvt_jax.regression import Regression
from mvt_jax.results import Fit
from mvt_jax.solvers.status import Status
from mvt_jax.study.engine.outputs import Fitting, Output, named_values, output_of
from mvt_jax.study.engine.simulate import Shapes
from mvt_jax.study.spec.design import Estimator
from mvt_jax.xla.lapack import without_deadlock


@partial(jax.jit, static_argnums=0)
def _apply(estimator: Estimator, arguments: tuple[Any, ...]) -> Any:
    def on_one(*dataset: Any) -> Any:
        assert estimator.function is not None
        result = estimator.function.call(*dataset)
        if isinstance(result, Fit | Regression):
            return result
        return {key: jnp.asarray(value) for key, value in named_values(result, estimator.label).items()}

    return jax.vmap(without_deadlock(on_one))(*arguments)


def batch_output(estimator: Estimator, fitting: Fitting, shapes: Shapes, data: Any, truth: Any) -> Output:
    """Of `data` `(size, rows, columns)`, which may be traced."""
    arguments = dict(estimator.arguments)
    with fitting.in_force():
        if estimator.batch_function:
            result = estimator.batch_function(data, truth)
        elif estimator.function:
            result = _apply(estimator, shapes.arguments(data))
        elif shapes.dimensions.covariates is None:
            result = fit(data, **arguments, progress=False)
        else:
            result = regress(*shapes.separated(data), **arguments, progress=False)
        return output_of(result, estimator, fitting, shapes, data)


def ratio_test_output(test: Estimator, fitting: Fitting, shapes: Shapes, data: np.ndarray, keys: np.ndarray) -> Output:
    """Of `data` `(size, rows, columns)`, with a key for each dataset. It cannot be traced."""
    assert test.null is not None
    with fitting.in_force():
        x, design = shapes.separated(data)
        found = ratio_test(x, dict(test.null), design=design, key=keys, **dict(test.arguments), progress=False)
    worst = np.maximum(found.fit.status, found.null_fit.status)
    failure = np.where(worst > Status.DF_AT_BOUND, worst, Status.NONFINITE)
    status = np.where(np.isnan(found.p_value), failure, found.fit.status)
    return Output(named_values(found, test.label) | {"q": found.fit.q}, status, found.fit.n_iter)
