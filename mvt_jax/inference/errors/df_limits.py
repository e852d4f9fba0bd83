"""Confidence limits for the degrees of freedom."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from mvt_jax.numerics.backend import namespace_of
from mvt_jax.scoped import scoped

# Limits are symmetric in log(1 / df + this). That acts as log df for heavy tails, yet the normal is an ordinary point.
_OFFSET = 0.1

_log_scale = ContextVar("df_limits_on_the_log_scale", default=False)


@contextmanager
def on_the_log_scale() -> Iterator[None]:
    """Limits that are symmetric in log df, with which a study folder of format 1 or 2 must go on."""
    with scoped(_log_scale, True):
        yield


def wants_log_scale() -> bool:
    return _log_scale.get()


def df_limit(df: Any, eta_error: Any, z: Any) -> Any:
    """The limit `z` standard errors of 1 / df above `df`. It is infinite if that takes 1 / df to zero."""
    xp, shifted = namespace_of(df), 1 / df + _OFFSET
    eta = shifted * xp.exp(-z * eta_error / shifted) - _OFFSET
    return xp.where(eta_error == 0, df, xp.where(eta <= 0, xp.inf, 1 / xp.where(eta <= 0, 1, eta)))
