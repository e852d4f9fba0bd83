"""Worker processes for a user's Python, which may hold the GIL."""

import multiprocessing
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mvt_jax.batching.machine.blas import blas_threads
from mvt_jax.batching.machine.host_limits import core_count, core_share
from mvt_jax.extras import require
from mvt_jax.study.spec.reading import SpecError

_PIECES_PER_PROCESS = 4
# Each process has one core, and leaves any GPU to its parent.
_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"),
}

Arguments = Callable[[slice], tuple[Any, ...]]


class Pool:
    """Does the work in the calling thread."""

    def in_pieces(self, work: Callable[..., Any], count: int, arguments: Arguments) -> list[Any]:
        """`work(*arguments(piece))` for pieces that cover `range(count)`, in order."""
        with blas_threads(core_count()):
            return [work(*arguments(slice(0, count)))]


IN_THIS_THREAD = Pool()


def _start_worker(parent: int) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    core_share.set(1)
    threading.Thread(target=end_with_parent, daemon=True).start()  # or `kill -9` would leave it waiting for ever


class _Processes(Pool):
    """joblib's processes take functions by value, so they serve a notebook, and a script with no main guard."""

    def __init__(self, count: int) -> None:
        self._count, self._room, self._submitting = count, threading.Semaphore(2 * count), threading.Lock()
        self._executor = require("joblib.externals.loky", "study").ProcessPoolExecutor(
            count, initializer=_start_worker, initargs=(os.getpid(),), env=_ENVIRONMENT
        )

    def in_pieces(self, work: Callable[..., Any], count: int, arguments: Arguments) -> list[Any]:
        step = -(-count // (_PIECES_PER_PROCESS * self._count))
        pieces = (slice(start, min(start + step, count)) for start in range(0, count, step))
        futures = [self._submit(work, *arguments(piece)) for piece in pieces]
        try:
            return [future.result() for future in futures]
        except pickle.PicklingError as error:
            raise SpecError(
                "a host_function or host_generator refers to something that cannot be sent to another process, "
                "such as an open file or a lock; make that inside the function"
            ) from error

    def _submit(self, *call: Any) -> Any:
        """No task is left waiting outside the executor's own short queue, or killing it would print a KeyError."""
        with ExitStack() as unless_submitted:
            unless_submitted.enter_context(self._room)
            with self._submitting:
                future = self._executor.submit(*call)
                while not (future.running() or future.done()):
                    time.sleep(1e-4)
            unless_submitted.pop_all()
        future.add_done_callback(lambda _: self._room.release())
        return future

    def close(self, at_once: bool) -> None:
        with self._submitting:
            self._executor.shutdown(kill_workers=at_once)


@contextmanager
def process_pool(wanted: bool) -> Iterator[Pool]:
    # A daemonic process, such as a Dask worker, may start no other.
    if not wanted or core_count() == 1 or multiprocessing.current_process().daemon:
        yield IN_THIS_THREAD
        return
    pool, finished = _Processes(core_count()), False
    try:
        yield pool
        finished = True
    finally:
        pool.close(at_once=not finished)
