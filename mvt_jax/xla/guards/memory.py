"""Recognise a failed allocation, and go on with less at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Result = TypeVar("Result")


def is_out_of_memory(error: BaseException) -> bool:
    """jaxlib raises a RuntimeError at a program's first run, and a ValueError once it has succeeded."""
    if isinstance(error, RuntimeError | ValueError):
        return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
    return isinstance(error, MemoryError)


@contextmanager
def memory_error(remedy: str) -> Iterator[None]:
    """Turn a failed allocation into a MemoryError with this message."""
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        raise MemoryError(remedy) from error


def with_halving(run: Callable[[int], Result], size: int, remedy: str) -> tuple[Result, int]:
    """`run(size)`, with the size halved for as long as memory runs out; and the size that succeeded.

    `run` must wait for its results, since a device reports a failure only then.
    """
    while size > 1:
        try:
            return run(size), size
        except Exception as error:
            if not is_out_of_memory(error):
                raise
        size //= 2
    with memory_error(remedy):
        return run(size), size
