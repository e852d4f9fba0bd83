"""The versions of the software that makes a study's numbers."""

import platform
from functools import cache
from importlib import metadata

import mvt_jax


@cache
def versions(*more_libraries: str) -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax", *more_libraries)}
    return {"python": platform.python_version(), "mvt_jax": mvt_jax.__version__, **libraries}
