"""Import an optional dependency, or say how to install it."""

import importlib
from typing import Any


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}, which comes with mvt_jax's {extra!r} extra; "
            f'in a checkout of mvt_jax, run: pip install ".[{extra}]"'
        ) from error
