"""Refuse a wrong spec before anything is written."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from mvt_jax.study.engine.blocks import block_estimates
from mvt_jax.study.spec.design import Spec
from mvt_jax.study.spec.parsing import parse
from mvt_jax.study.spec.reading import SpecError


def checked_spec(source: Mapping[str, Any]) -> Spec:
    spec = parse(source)
    _check_by_tracing(spec)
    return spec


def _check_by_tracing(spec: Spec) -> None:
    """Trace a block, so that wrong arguments of an estimator are refused too."""
    by_rows = any("weights" in dict(estimator.arguments) for estimator in spec.estimators)
    with jax.enable_x64(spec.dtype == "float64"):
        for scenario in {(each.p, by_rows and each.rows): each for each in spec.scenarios}.values():
            for estimator in spec.estimators:
                alone = replace(spec, estimators=(estimator,), coverage=None)
                try:
                    jax.eval_shape(partial(block_estimates, alone, scenario, size=2), np.uint32(0))
                except (ValueError, TypeError) as error:
                    if isinstance(error, SpecError) or scenario.generator or estimator.function:
                        raise
                    raise SpecError(f"estimator {estimator.name!r}: {error}") from None
