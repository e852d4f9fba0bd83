import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import mvt_jax as mvt
from mvt_jax import plots
from tests.helpers import draws

X = draws(200, 2)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_contours_hold_their_probability(ax):
    fit = mvt.fit(X)
    assert plots.contours(X, fit, levels=[0.9], ax=ax) is ax
    distances = mvt.mahalanobis(ax.lines[0].get_xydata(), fit.loc, fit.scatter)
    np.testing.assert_allclose(stats.f.cdf(distances / 2, 2, fit.df), 0.9)


def test_ml_influence_grows_and_mlq_returns(ax):
    ml, mlq = (line.get_ydata() for line in plots.influence_curves([1, 0.8], ax=ax).lines[:2])
    assert (np.abs(ml).argmax(), abs(mlq[-1]) < 0.01) == (len(ml) - 1, True)


def test_estimates_against_q(ax):
    line = plots.estimates_against_q(X, [1, 0.9], parameter="loc_2", ax=ax).lines[0]
    np.testing.assert_allclose(line.get_ydata(), mvt.fit(X, q=[0.9, 1]).loc[:, 1])
    with pytest.raises(ValueError, match="parameter must be one of"):
        plots.influence_curves(parameter="mean", ax=ax)


def test_the_qq_plot_of_clean_data_is_near_the_diagonal(ax):
    expected, observed = plots.distance_qq(mvt.fit(X), X, ax=ax).collections[0].get_offsets().T
    np.testing.assert_allclose(observed[20:-20], expected[20:-20], rtol=0.15)
    with pytest.raises(ValueError, match="one fit"):
        plots.distance_qq(mvt.fit(X, q=[1, 0.9]), X, ax=ax)


def test_the_score_surface_needs_three_dimensions(ax):
    assert plots.score_surface(1).get_zlim()[0] < -2 < plots.score_surface(0.85).get_zlim()[0]
    with pytest.raises(ValueError, match="3d"):
        plots.score_surface(ax=ax)
