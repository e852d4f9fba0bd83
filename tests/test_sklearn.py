import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import mvt_jax as mvt
from mvt_jax.sklearn import MultivariateT
from tests.helpers import draws, failures_expected


@pytest.mark.slow
@failures_expected
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator():
    assert {result["status"] for result in check_estimator(MultivariateT())} <= {"passed", "skipped"}


def test_it_gives_the_results_of_fit():
    x, weights = draws(200, 2, df=5), np.resize([1, 2], 200)
    model, fit = MultivariateT(q=0.9).fit(x, sample_weight=weights), mvt.fit(x, q=0.9, weights=weights)
    np.testing.assert_array_equal(model.covariance_, fit.cov)
    np.testing.assert_allclose(model.score(x), fit.to_scipy().logpdf(x).mean())
    np.testing.assert_allclose(model.mahalanobis(x), mvt.diagnostics(fit, x).distance)
    np.testing.assert_allclose(np.median(model.sample(20_000, random_state=0), 0), fit.loc, atol=0.03)
    assert (MultivariateT(assume_centered=True).fit(x).location_ == 0).all()


@pytest.mark.slow
def test_a_grid_search_over_q_in_a_pipeline():
    search = GridSearchCV(make_pipeline(StandardScaler(), MultivariateT()), {"multivariatet__q": [0.7, 1.0]})
    assert search.fit(draws(250, 2)).best_params_ == {"multivariatet__q": 1.0}
