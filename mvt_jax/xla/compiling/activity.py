"""Whether a program is being compiled, so that the user can be told why nothing moves."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Called before this thread is taken up by compiling.
before_compiling: ContextVar[Callable[[], None] | None] = ContextVar("before_compiling", default=None)
_under_way: list[None] = []


@contextmanager
def compiling() -> Iterator[None]:
    if notify := before_compiling.get():
        notify()
    _under_way.append(None)
    try:
        yield
    finally:
        _under_way.pop()


def is_compiling() -> bool:
    """In any thread."""
    return bool(_under_way)
