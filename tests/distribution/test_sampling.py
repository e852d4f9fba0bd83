import jax
import numpy as np
import pytest
from scipy import stats

import mvt_jax as mvt
from mvt_jax.distribution.sampling import draw, draw_by_columns
from tests.helpers import draws

KEY = jax.random.key(0)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("p", "dtype"), [(1, np.float64), (2, np.float32), (5, np.float64), (10, np.float64)])
@pytest.mark.parametrize("df", [0.4, 3, 1e7, np.inf])
def test_radius_and_projections_have_their_exact_distributions(p, dtype, df):
    loc, scatter = np.arange(p), np.atleast_2d(np.cov(draws(4 * p + 4, p).T))
    x = mvt.sample(KEY, loc, scatter, df, 50_000, dtype)
    assert x.dtype == dtype
    x = np.asarray(x, float)
    radius = stats.chi2(p, scale=1 / p) if np.isinf(df) else stats.f(p, df)
    assert stats.kstest(mvt.mahalanobis(x, loc, scatter) / p, radius.cdf).pvalue > 1e-3
    for direction in (np.eye(p)[-1], np.ones(p)):
        projected = (x - loc) @ direction / np.sqrt(direction @ scatter @ direction)
        assert stats.kstest(projected, stats.t(df).cdf).pvalue > 1e-3


def test_parameters_broadcast_and_may_be_traced():
    def medians(df):
        x = mvt.sample(KEY, np.array([[0.0], [50.0]]), np.eye(1), df, (20_000, 2))
        return jax.numpy.median(abs(x[..., 0] - np.array([0, 50])), axis=0)

    np.testing.assert_allclose(jax.jit(medians)(np.array([1.0, 30.0])), stats.t.ppf(0.75, [1, 30]), rtol=0.04)
    assert mvt.sample(KEY, [0, 0], np.eye(2), [3, 4, 5]).shape == (3, 2)


def test_wrong_arguments_are_named():
    with pytest.raises(TypeError, match="key"):
        mvt.sample(None, [0], [[1]], 3)
    with pytest.raises(ValueError, match="shape"):
        mvt.sample(KEY, [0], [[1]], [3, 4], shape=(5,))
    with pytest.raises(TypeError, match="dtype"):
        mvt.sample(KEY, [0], [[1]], 3, dtype=int)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("p", "dtype", "rtol"), [(1, "f8", 1e-12), (3, "f4", 1e-4), (10, "f8", 1e-11)])
def test_the_sampler_of_a_study_on_a_cpu_gives_the_same_draws(p, dtype, rtol):
    keys, scatter = jax.random.split(jax.random.key(0), 3), np.eye(p) + 0.5
    by_columns = jax.jit(lambda params: draw_by_columns(keys, params, 21))
    for df in (0.5, 4, np.inf):
        params = mvt.Params(*(np.asarray(each, dtype) for each in (np.arange(p), scatter, df)))
        for key, got in zip(keys, by_columns(params), strict=True):
            want = draw(key, params, (21,))
            assert np.max(np.abs(got.T - want) / (1 + np.abs(want).max(1, keepdims=True))) < rtol
