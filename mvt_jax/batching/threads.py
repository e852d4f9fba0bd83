"""Run jobs on a few threads while the caller stays free to show progress and take Ctrl-C."""

import queue
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from typing import Any, TypeVar

from mvt_jax.batching.machine import blas
from mvt_jax.batching.machine.host_limits import core_count, core_share

Job = TypeVar("Job")

_POLL_SECONDS = 0.1
_FINISHED = object()


def run_in_threads(work: Callable[[int, Job], Any], jobs: Iterable[Job], workers: int) -> Generator[Any, None, None]:
    """Yield each `work(worker number, job)` as it ends, and None every so often while waiting.

    Workers run only a little ahead of the caller. Once the generator is closed, no new job starts.
    """
    remaining, lock, stop = iter(jobs), threading.Lock(), threading.Event()
    room = threading.Semaphore(4 * workers)
    results: queue.SimpleQueue[Any] = queue.SimpleQueue()
    share, blas_limit = max(1, core_count() // max(workers, 1)), blas.current_limit.get()

    def serve(number: int) -> None:
        core_share.set(share)
        try:
            with blas.limit_of_this_thread(blas_limit):
                while room.acquire() and not stop.is_set():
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
                yield None
                continue
            if isinstance(result, BaseException):
                raise result
            if result is _FINISHED:
                workers -= 1
            else:
                yield result
            room.release()
    finally:
        stop.set()
        room.release(workers + 1)


def in_order(work: Callable[[Job], Any], jobs: Sequence[Job], workers: int) -> Generator[Any, None, None]:
    """Yield each `work(job)` in the order of the jobs, so that rounding does not depend on the threads."""
    if (workers := min(workers, len(jobs))) <= 1:
        yield from map(work, jobs)
        return
    waiting, due = {}, 0
    with closing(run_in_threads(lambda _, number: (number, work(jobs[number])), range(len(jobs)), workers)) as results:
        for number, result in filter(None, results):
            waiting[number] = result
            while due in waiting:
                yield waiting.pop(due)
                due += 1
