import sys

import pytest

from tests.helpers import run_python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and reads /proc")


@pytest.mark.slow
def test_a_fork_is_refused_exactly_when_jax_had_started_before_it():
    output = run_python("""
        import os, signal, jax

        def in_a_fork(before=lambda: None):
            if not os.fork():
                signal.alarm(100)
                before()
                import mvt_jax as mvt
                try:
                    print(round(float(mvt.lq(4.0, 0.5))), flush=True)
                except RuntimeError as error:
                    print("refused" * ('get_context("spawn")' in str(error)), flush=True)
                os._exit(0)
            assert os.wait()[1] == 0

        start = lambda: jax.numpy.ones(3).sum().block_until_ready()
        in_a_fork(start)  # JAX starts in the child
        if not os.fork():
            import mvt_jax
            in_a_fork()  # imported, but not used
            start()
            in_a_fork()
            os._exit(0)
        os.wait()
        start()
        in_a_fork()  # imported only in the child
        import mvt_jax as mvt
        print(round(float(mvt.lq(4.0, 0.5))))
    """)
    assert output.split() == ["2", "2", "refused", "refused", "2"]
