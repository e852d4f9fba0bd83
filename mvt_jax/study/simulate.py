"""Generate replicates on the device. Each depends on the seed, its scenario and its number alone."""

import hashlib
import json
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvt_jax.distribution.params import Params
from mvt_jax.distribution.sampling import draw, open_uniform
from mvt_jax.study.design import Scenario, UserFunction
from mvt_jax.study.reading import SpecError


class Shapes(NamedTuple):
    n: int
    outliers: int
    kind: str
    generator: UserFunction | None


def simulation(seed: int, scenario: Scenario, dtype: str) -> tuple[Shapes, tuple[Any, ...]]:
    """What a program is compiled for, and the values that it takes, so that scenarios share programs.

    The key ignores names and outliers: scenarios that differ only in outliers share their clean rows.
    """
    digest = hashlib.sha256(json.dumps([seed, scenario.n, *scenario.truth]).encode()).digest()
    outliers = scenario.outliers
    shapes = Shapes(
        scenario.n, outliers.count if outliers else 0, outliers.kind if outliers else "", scenario.generator
    )
    truth = Params(*(np.asarray(value, dtype) for value in scenario.truth))
    source = [np.asarray(value, dtype) for value in outliers.values] if outliers else []
    return shapes, (np.frombuffer(digest[:8], "<u4").astype(np.uint32), truth, source)


def replicates(
    shapes: Shapes, size: int, at_once: int, first: Array, key: Array, truth: Params, source: list[Array]
) -> Array:
    """Replicates `first` to `first + size`, as `(size, rows, p)`, made `at_once` at a time."""
    p, dtype = truth.loc.shape[0], truth.loc.dtype
    root = jax.random.wrap_key_data(key, impl="threefry2x32")

    def replicate(number: Array) -> Array:
        clean_key, outlier_key = jax.random.split(jax.random.fold_in(root, number))
        if shapes.generator is None:
            clean = draw(clean_key, truth, (shapes.n,))
        else:
            clean = jnp.asarray(shapes.generator.call(clean_key, shapes.n, truth), dtype)
            if clean.shape != (shapes.n, p):
                raise SpecError(f"data.generator must return shape {(shapes.n, p)}, but returned {clean.shape}")
        if not shapes.outliers:
            return clean
        if shapes.kind == "t":
            added = draw(outlier_key, Params(*source), (shapes.outliers,))
        else:  # a point is a box of no width
            low, high = source[0][None], source[-1][None]
            added = low + (high - low) * open_uniform(outlier_key, (shapes.outliers, p), dtype)
        return jnp.concatenate([clean, added])

    numbers = first + jnp.arange(size, dtype=jnp.uint32)
    with jax.threefry_partitionable(True):  # the other setting gives other bits
        return jax.vmap(replicate)(numbers) if at_once >= size else lax.map(replicate, numbers, batch_size=at_once)
