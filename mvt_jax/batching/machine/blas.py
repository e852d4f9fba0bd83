"""Keep BLAS's own threads off the cores that ours are using."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_holders: list[int] = []
_restore = ExitStack()


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(most: int | None) -> Iterator[None]:
    """The limit is the whole process's, so the first caller sets it and the last to leave lifts it."""
    if most is None:
        yield
        return
    with _lock:
        if not _holders:
            allowed = [library["num_threads"] for library in _libraries().info()]
            _restore.enter_context(_libraries().limit(limits=min([most, *allowed])))
        _holders.append(most)
    try:
        yield
    finally:
        with _lock:
            _holders.pop()
            if not _holders:
                _restore.close()
