"""Warnings that point at the caller's line, and a way to go without them."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mvt_jax.results import FitWarning
from mvt_jax.scoped import scoped

_PACKAGE = os.path.dirname(__file__) + os.sep
_wanted = ContextVar("warnings_wanted", default=True)
_once = ContextVar("first_warning_only", default=False)


@contextmanager
def without_warnings() -> Iterator[None]:
    """For callers that count statuses themselves. Unlike a warnings filter, it is safe in threads."""
    with scoped(_wanted, False):
        yield


@contextmanager
def first_warning_only() -> Iterator[None]:
    """A fault of one dataset is often that of thousands."""
    with scoped(_once, True), scoped(_wanted, _wanted.get()):
        yield


def warnings_wanted() -> bool:
    """Lets a caller skip the work that only a warning needs."""
    return _wanted.get()


def warn(message: str) -> None:
    """A `FitWarning` at the first line outside the package."""
    if not _wanted.get():
        return
    if _once.get():
        _wanted.set(False)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
