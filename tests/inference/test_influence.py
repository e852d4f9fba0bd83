import numpy as np
import pytest
from scipy import special

import mvt_jax as mvt
from tests.helpers import draws

TRUTH = mvt.Params(np.zeros(2), np.eye(2), 3.0)


def test_the_papers_estimator_is_biased_and_the_consistent_one_is_not():
    x = draws(200_000, 2)
    papers, consistent = mvt.fit(x, q=0.85), mvt.fit(x, q=0.85, consistent=True)
    assert (papers.df, papers.scatter[0, 0]) == pytest.approx((3.882, 0.773), rel=0.015)
    assert (consistent.df, consistent.scatter[0, 0]) == pytest.approx((3, 1), rel=0.015)
    np.testing.assert_allclose(mvt.fit(x, q=0.85, consistent=True, df=3).scatter, np.eye(2), atol=0.01)
    normal = mvt.fit(draws(200_000, 2, df=np.inf), q=0.8, consistent=True, df=np.inf)
    np.testing.assert_allclose(normal.scatter, np.eye(2), atol=0.01)


def test_when_no_consistent_df_is_within_the_bounds_the_status_says_so():
    fit = mvt.fit(draws(200, 2, df=1), q=0.9, consistent=True, df_bounds=(2, 50))
    assert (fit.status, fit.df) == (mvt.Status.DF_AT_BOUND, 2)


def test_ml_influence_is_the_inverse_information_times_the_score():
    """The information of a univariate t, from Lange, Little and Taylor (1989)."""
    x, df = np.array([0.3, -2.0, 40.0]), 4.0
    mixed = -1 / ((df + 1) * (df + 3))
    in_df = (special.polygamma(1, df / 2) - special.polygamma(1, (df + 1) / 2)) / 4 - (df + 5) / (
        2 * df * (df + 1) * (df + 3)
    )
    information = [[(df + 1) / (df + 3), 0, 0], [0, df / (2 * (df + 3)), mixed], [0, mixed, in_df]]
    scores, got = (
        np.array([np.ravel(part) for part in function(x, 0, 1, df)]) for function in (mvt.score, mvt.influence)
    )
    np.testing.assert_allclose(got, np.linalg.solve(information, scores), rtol=1e-9)


@pytest.mark.parametrize("consistent", [False, True])
def test_influence_matches_a_refit_of_a_large_sample(consistent):
    scatter, point = np.array([[2, 0.5], [0.5, 1]]), np.array([5.0, -3.0])
    x = np.vstack([draws(199_999, 2) @ np.linalg.cholesky(scatter).T, point])
    before, after = (mvt.fit(rows, q=0.85, consistent=consistent, tol=1e-11) for rows in (x[:-1], x))
    want = mvt.influence(point, [0, 0], scatter, 3, 0.85, consistent)
    for old, new, effect in zip(before.params, after.params, want, strict=True):
        np.testing.assert_allclose((new - old) * len(x), effect, atol=0.05 * np.abs(effect).max())


def test_efficiency_matches_simulation():
    fits = mvt.fit(draws(6000, 1000, 2), q=[[1], [0.8]], consistent=True)
    variances = fits.loc.var(1).sum(-1), fits.scatter.var(1).sum((-2, -1)), (1 / fits.df).var(1)
    np.testing.assert_allclose(mvt.efficiency(0.8, 3, 2), [ml / mlq for ml, mlq in variances], rtol=0.04)


def test_efficiency_at_the_normal_has_its_closed_form():
    q, p = 0.8, 3
    assert mvt.efficiency(q, np.inf, p).loc == pytest.approx((q * (2 - q)) ** (p / 2 + 1), rel=1e-9)


def test_sensitivity_is_the_largest_influence():
    x = np.geomspace(1e-3, 1e12, 20_000)[:, None] * [1, 0]
    effect, found = mvt.influence(x, *TRUTH, 0.9, True), mvt.gross_error_sensitivity([0.9, 1], 3, 2)
    largest = [np.linalg.norm(part.reshape(len(x), -1), axis=1).max() for part in effect]
    np.testing.assert_allclose(np.array(found)[:, 0], largest, rtol=1e-4)
    assert np.isinf(np.array(found)[:, 1]).tolist() == [False, True, True]
