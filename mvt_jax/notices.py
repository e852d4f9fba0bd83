"""Warnings that point at the caller's line, and a way to go without them."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mvt_jax.results import FitWarning

_PACKAGE = os.path.dirname(__file__) + os.sep
_wanted = ContextVar("warnings_wanted", default=True)
_once = ContextVar("first_warning_only", default=False)


@contextmanager
def without_warnings() -> Iterator[None]:
    """For callers that count statuses themselves. Unlike a warnings filter, it is safe in threads."""
    token = _wanted.set(False)
    try:
        yield
    finally:
        _wanted.reset(token)


@contextmanager
def first_warning_only() -> Iterator[None]:
    """A fault of one dataset is often that of thousands."""
    once, wanted = _once.set(True), _wanted.set(_wanted.get())
    try:
        yield
    finally:
        _once.reset(once)
        _wanted.reset(wanted)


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
