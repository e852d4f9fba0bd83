"""Run jobs on a few threads while the caller stays free to show progress and take Ctrl-C."""

import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

Job = TypeVar("Job")

_POLL_SECONDS = 0.1
_FINISHED = object()


def run_in_threads(work: Callable[[int, Job], Any], jobs: Iterable[Job], workers: int) -> Iterator[Any]:
    """Yield each `work(worker number, job)` as it ends, and None every so often while waiting.

    Jobs are drawn only as workers come free. Once the iterator is closed, no new job starts.
    """
    remaining, lock, stop = iter(jobs), threading.Lock(), threading.Event()
    results: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def serve(number: int) -> None:
        try:
            while not stop.is_set():
                with lock:
                    job: Any = next(remaining, _FINISHED)
                if job is _FINISHED:
                    break
                results.put(work(number, job))
        except BaseException as error:
            results.put(error)
        results.put(_FINISHED)

    try:
        for number in range(workers):
            threading.Thread(target=serve, args=(number,), name=f"mvt-jax-{number}").start()
        while workers:
            try:
                result = results.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                result = None
            if isinstance(result, BaseException):
                raise result
            if result is _FINISHED:
                workers -= 1
            else:
                yield result
    finally:
        stop.set()
