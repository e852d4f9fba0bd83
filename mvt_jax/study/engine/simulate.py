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
from mvt_jax.study.spec.design import Scenario, UserFunction
from mvt_jax.study.spec.reading import SpecError


class Shapes(NamedTuple):
    n: int
    outliers: int
    outliers_from_t: bool
    generator: UserFunction | None


class Values(NamedTuple):
    key: Any
    truth: Params
    source: list[Any]  # of the outliers: the corners of a box, or the parameters of a t
    missing: Any


def simulation(seed: int, scenario: Scenario, dtype: str) -> tuple[Shapes, Values]:
    """What a program is compiled for, and the values that it takes, so that scenarios share programs.

    The key ignores names, outliers and missing cells: scenarios that differ only in those share their clean rows.
    """
    digest = hashlib.sha256(json.dumps([seed, scenario.n, *scenario.truth]).encode()).digest()
    outliers = scenario.outliers
    from_t = outliers is not None and outliers.kind == "t"
    shapes = Shapes(scenario.n, scenario.rows - scenario.n, from_t, scenario.generator)
    source = outliers.values if outliers else ()
    if len(source) == 1:  # a point is a box of no width
        source *= 2
    return shapes, Values(
        key=np.frombuffer(digest[:8], "<u4").astype(np.uint32),
        truth=Params(*(np.asarray(value, dtype) for value in scenario.truth)),
        source=[np.asarray(value, dtype) for value in source],
        missing=None if scenario.missing is None else np.asarray(scenario.missing, dtype),
    )


def replicates(shapes: Shapes, size: int, at_once: int, first: Array, values: Values) -> Array:
    """Replicates `first` to `first + size`, as `(size, rows, p)`, made `at_once` at a time."""
    key, truth, source, missing = values
    p, dtype = truth.loc.shape[0], truth.loc.dtype
    root = jax.random.wrap_key_data(key, impl="threefry2x32")

    def complete(key: Array) -> Array:
        clean_key, outlier_key = jax.random.split(key)
        if shapes.generator is None:
            clean = draw(clean_key, truth, (shapes.n,))
        else:
            clean = jnp.asarray(shapes.generator.call(clean_key, shapes.n, truth), dtype)
            if clean.shape != (shapes.n, p):
                raise SpecError(f"data.generator must return shape {(shapes.n, p)}, but returned {clean.shape}")
        if not shapes.outliers:
            return clean
        if shapes.outliers_from_t:
            added = draw(outlier_key, Params(*source), (shapes.outliers,))
        else:
            low, high = source[0][None], source[1][None]
            added = low + (high - low) * open_uniform(outlier_key, (shapes.outliers, p), dtype)
        return jnp.concatenate([clean, added])

    def replicate(number: Array) -> Array:
        key = jax.random.fold_in(root, number)
        x = complete(key)
        if missing is None:
            return x
        # The two halves of the key's split are its streams 0 and 1.
        return jnp.where(open_uniform(jax.random.fold_in(key, 2), x.shape, dtype) <= missing, jnp.nan, x)

    numbers = first + jnp.arange(size, dtype=jnp.uint32)
    with jax.threefry_partitionable(True):  # the other setting gives other bits
        return jax.vmap(replicate)(numbers) if at_once >= size else lax.map(replicate, numbers, batch_size=at_once)
