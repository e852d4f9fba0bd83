"""Keep BLAS's own threads off the cores that ours are using.

The OpenBLAS of NumPy's and SciPy's wheels has one limit for the whole process. With MKL or OpenMP, each
thread has its own.
"""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple

# The limit of the innermost `blas_threads`, which a thread passes on to the workers that it starts.
current_limit: ContextVar[int | None] = ContextVar("current_limit", default=None)


class _Change(NamedTuple):
    library: Any
    before: int
    after: int


_lock = threading.Lock()
_holders: list[int] = []
_shared_changes: list[_Change] = []


def _libraries() -> list[Any]:
    return _find_libraries("scipy.linalg" in sys.modules)


@cache
def _find_libraries(with_scipy: bool) -> list[Any]:
    """The search is slow, and so is repeated only once SciPy has brought its own BLAS."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _is_shared(library: Any) -> bool:
    return library.internal_api == "openblas" and library.threading_layer != "openmp"


def _lower(libraries: Iterable[Any], most: int) -> list[_Change]:
    changes = []
    for library in libraries:
        if (before := library.num_threads or 1) > most:
            library.set_num_threads(most)
            if library.num_threads == most:  # or else a limit of the user's has control
                changes.append(_Change(library, before, most))
    return changes


def _undo(changes: Iterable[_Change]) -> None:
    for change in changes:
        if change.library.num_threads <= change.after:  # or else it has been raised since
            change.library.set_num_threads(change.before)


def _in_own_thread(action: Callable[[], None]) -> None:
    """From 3.8, threadpoolctl obeys only the thread that set a shared limit, for as long as that thread lives."""
    thread = threading.Thread(target=action, name="mvt-jax-blas")
    thread.start()
    thread.join()


@contextmanager
def _shared_limit(most: int) -> Iterator[None]:
    """The first caller sets it and the last to leave lifts it."""
    libraries = list(filter(_is_shared, _libraries()))
    try:
        with _lock:
            _holders.append(most)
            if len(_holders) == 1:
                _in_own_thread(lambda: _shared_changes.extend(_lower(libraries, most)))
        yield
    finally:
        with _lock:
            _holders.remove(most)
            if not _holders:
                changes, _shared_changes[:] = list(_shared_changes), []
                _in_own_thread(lambda: _undo(changes))


@contextmanager
def limit_of_this_thread(most: int | None) -> Iterator[None]:
    """For a worker, while the thread that started it is in `blas_threads(most)`."""
    changes = [] if most is None else _lower((each for each in _libraries() if not _is_shared(each)), most)
    token = current_limit.set(most)
    try:
        yield
    finally:
        current_limit.reset(token)
        _undo(changes)


@contextmanager
def blas_threads(most: int | None) -> Iterator[None]:
    """At most so many for each call of BLAS from this thread or its workers. None sets no limit."""
    if most is None:
        yield
        return
    with _shared_limit(most), limit_of_this_thread(most):
        yield
