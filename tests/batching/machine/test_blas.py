import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

from mvt_jax.batching.machine import blas
from mvt_jax.batching.threads import in_order
from tests.helpers import run_python


def counts():
    return {library["num_threads"] for library in ThreadpoolController().select(user_api="blas").info()}


class PerThread(threading.local):
    """As MKL, or OpenBLAS on OpenMP."""

    internal_api, num_threads = "mkl", 8

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.fixture
def several():
    if (before := counts()) <= {1}:
        pytest.skip("BLAS has one thread already")
    yield before
    assert counts() == before


def test_the_limit_lasts_until_the_last_of_two_living_threads_leaves(several):
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        holders = {thread: blas.blas_threads(1) for thread in (first, second)}
        for thread, limit in holders.items():
            thread.submit(limit.__enter__).result()
        seen = []
        for thread, limit in holders.items():
            thread.submit(limit.__exit__, None, None, None).result()
            seen.append(counts())
        assert seen == [{1}, several]
        with threadpool_limits(1):  # and the user is in control again
            assert counts() == {1}


def test_a_lower_limit_of_the_users_is_kept_and_does_not_outlast_its_own_block(several):
    ours = blas.blas_threads(2)
    with threadpool_limits(1):
        ours.__enter__()
        assert counts() == {1}
    ours.__exit__(None, None, None)


def test_an_error_lifts_the_limit(several):
    with pytest.raises(KeyboardInterrupt), blas.blas_threads(1):
        raise KeyboardInterrupt


def test_a_limit_of_each_threads_own_reaches_every_worker_and_no_other_thread(monkeypatch):
    library = PerThread()
    monkeypatch.setattr(blas, "_libraries", lambda: [library])

    def seen_by_workers(_=None):
        return set(in_order(lambda _: library.num_threads, range(4), 2))

    with blas.blas_threads(2), ThreadPoolExecutor(1) as other:
        assert (library.num_threads, seen_by_workers()) == (2, {2})
        assert list(in_order(seen_by_workers, range(2), 2)) == [{2}, {2}]
        assert other.submit(seen_by_workers).result() == {8}
    assert (library.num_threads, seen_by_workers()) == (8, {8})


@pytest.mark.slow
def test_overlapping_errors_and_a_study_with_coverage_leave_blas_as_it_was():
    run_python("""
        import faulthandler, scipy.linalg, threadpoolctl
        from concurrent.futures import ThreadPoolExecutor
        import mvt_jax as mvt
        from tests.helpers import draws, small_spec

        faulthandler.dump_traceback_later(240, exit=True)
        threads = lambda: {(each["filepath"], each["num_threads"]) for each in threadpoolctl.threadpool_info()}
        before, x = threads(), draws(3000, 200, 2)
        fit = mvt.fit(x)
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda count: mvt.standard_errors(fit[:count], x[:count]), [1000, 3000]))
            assert before <= threads()
        mvt.study.run(small_spec(coverage=0.95, replicates=2048, block_size=1024))
        assert before <= threads()
    """)
