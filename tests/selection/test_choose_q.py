import jax
import numpy as np
import pytest

import mvt_jax as mvt
from mvt_jax.selection.choose_q import q_grid
from tests.helpers import assert_same, draws, failures_expected, with_outliers


@pytest.mark.parametrize(("outliers", "most"), [(0, 1.25), (5, 0.6), (20, 0.35)])
def test_error_of_inverse_df_against_ml(outliers, most):
    x = with_outliers(draws(3000, 200, 2, seed=7), outliers, 20, 40)
    automatic, ml = (np.sqrt(np.mean((1 / mvt.fit(x, q=q).df - 1 / 3) ** 2)) for q in ("auto", 1))
    assert automatic / ml <= most


def test_the_result_is_the_fit_at_the_recorded_q_whatever_the_coordinates():
    x = with_outliers(draws(100, 197, 2), 3, 10, 20)
    fit = mvt.fit(x, q="auto")
    assert fit.consistent
    assert len(set(fit.q)) > 2
    assert_same(fit, mvt.fit(x, q=fit.q, consistent=True, init="robust"), 0)
    assert_same(fit, mvt.fit(x, q=fit.q, consistent=True))
    assert_same(mvt.fit(x, q="auto", consistent=False), mvt.fit(x, q=fit.q, init="robust"), 0)
    assert mvt.fit(x[7], q="auto").q == fit.q[7]
    np.testing.assert_array_equal(mvt.fit(x @ [[1e4, 3], [-2e4, 1]] + 5, q="auto").q, fit.q)


@pytest.mark.slow
def test_jit_makes_the_same_choice(x64):
    x = with_outliers(draws(100, 197, 2), 3, 10, 20)
    np.testing.assert_array_equal(jax.jit(lambda x: mvt.fit(x, q="auto").q)(x), mvt.fit(x, q="auto").q)


def test_with_df_fixed_outliers_are_found_by_the_scatter():
    x = draws(200, 200, 2, df=np.inf)
    assert (mvt.fit(x, q="auto", df=np.inf).q == 1).mean() > 0.85
    spoilt = mvt.fit(with_outliers(x, 5), q="auto", df=np.inf)
    np.testing.assert_allclose(spoilt.scatter.mean(0), np.eye(2), atol=0.03)


@pytest.mark.slow
@failures_expected
def test_values_of_q_that_collapse_are_skipped():
    x, weights = draws(300, 200, 5), np.arange(200) < 25
    path, fit = (
        mvt.fit(x, q=q_grid(5)[:, None], weights=weights, consistent=True),
        mvt.fit(x, q="auto", weights=weights),
    )
    assert (~path.converged[-1]).mean() > 0.1
    assert fit.converged[path.converged[0]].all()
    assert q_grid(20)[-1] > q_grid(5)[-1] > q_grid(2)[-1]
