"""Confidence limits for the degrees of freedom."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_log_scale = ContextVar("df_limits_on_the_log_scale", default=False)


@contextmanager
def on_the_log_scale() -> Iterator[None]:
    """Limits that are symmetric in log df, with which a study folder of format 1 or 2 must go on."""
    token = _log_scale.set(True)
    try:
        yield
    finally:
        _log_scale.reset(token)


def wants_log_scale() -> bool:
    return _log_scale.get()
