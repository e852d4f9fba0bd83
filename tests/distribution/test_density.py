import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import mvt_jax as mvt
from tests.helpers import draws


@pytest.mark.parametrize("p", [1, 2, 11])
def test_logpdf_and_mahalanobis_match_scipy(p):
    x, loc, scatter = draws(30, p), draws(1, p, seed=1)[0], np.atleast_2d(np.cov(draws(40, p, seed=2).T))
    dfs = np.array([0.2, 3, 80, np.inf])
    want = [stats.multivariate_t(loc, scatter, df).logpdf(x) for df in dfs]
    np.testing.assert_allclose(mvt.logpdf(x, loc, scatter, dfs[:, None]), want, rtol=1e-12)
    distances = cdist(x, loc[None], "mahalanobis", VI=np.linalg.inv(scatter))[:, 0]
    np.testing.assert_allclose(mvt.mahalanobis(x, loc, scatter), distances**2, rtol=1e-12)


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize(
    ("dtype", "df", "size"),
    [
        (np.float64, 1e12, 3),
        (np.float64, 1e300, 3),
        (np.float64, 3, 1e250),
        (np.float32, 500, 3),
        (np.float32, 2, 1e30),
    ],
)
def test_logpdf_is_right_to_the_precision_of_the_type(p, dtype, df, size):
    x = np.full(p, size, dtype)
    with mpmath.workdps(400):
        nu, s = mpmath.mpf(df), p * mpmath.mpf(float(x[0])) ** 2
        constant = mpmath.loggamma((nu + p) / 2) - mpmath.loggamma(nu / 2) - mpmath.log(mpmath.pi * nu) * p / 2
        want = float(constant - (nu + p) / 2 * mpmath.log1p(s / nu))
    got = mvt.logpdf(x, np.zeros(p), np.eye(p), df)
    assert got.dtype == dtype
    assert got == pytest.approx(want, rel=4 * float(np.finfo(dtype).eps))


def test_infinite_rows_and_univariate_shorthand():
    np.testing.assert_allclose(
        mvt.logpdf([0.5, np.inf, np.nan], 0, 4, 3), stats.t.logpdf([0.5, np.inf, np.nan], 3, scale=2)
    )


def test_lq_is_equation_one_and_is_continuous_at_one():
    u = np.array([0, 1e-200, 0.3, 1, 50])
    np.testing.assert_allclose(mvt.lq(u, 0.7), (u**0.3 - 1) / 0.3, rtol=1e-13)
    np.testing.assert_allclose(mvt.lq(u, 1), [-np.inf, *np.log(u[1:])], rtol=1e-15)
    np.testing.assert_allclose(mvt.lq(u[1:], 1 - 1e-13), np.log(u[1:]), rtol=1e-10)
    assert jax.grad(mvt.lq, 1)(5.0, 1.0) == pytest.approx(-(np.log(5) ** 2) / 2, rel=1e-6)


def test_kind_of_array_follows_the_data_even_inside_a_trace():
    arguments = (np.zeros(2), np.eye(2), 3.0)
    x = draws(4, 2)
    assert isinstance(mvt.logpdf(x, *arguments), np.ndarray)
    assert mvt.logpdf(jnp.asarray(x), *arguments).dtype == jnp.float32
    traced = jax.jit(jax.vmap(lambda row: mvt.logpdf(row, *arguments) - mvt.logpdf(x[0], *arguments)))(x)
    np.testing.assert_allclose(traced, mvt.logpdf(x, *arguments) - mvt.logpdf(x[0], *arguments), atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(3), [0, 0], np.eye(2), 3), r"x must have shape \(..., 2\)"),
        ((np.ones(2), [0, 0], np.eye(3), 3), "scatter must have shape"),
        ((np.ones(2), [0, 0], [[1, 2], [2, 1]], 3), "positive definite"),
        ((np.ones(2), [0, 0], [[1, 0.5], [0, 1]], 3), "symmetric"),
        ((np.ones(2), [0, 0], np.eye(2), 0), "df must be positive"),
        ((np.ones((5, 2)), [0, 0], np.eye(2), [3, 4]), "df has batch shape"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mvt.logpdf(*arguments)
