from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import digamma

import mvt_jax as mvt
from tests.helpers import draws

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def by_autodiff(x, params, q):
    return jax.vmap(jax.grad(lambda params, row: mvt.lq(jnp.exp(mvt.logpdf(row, *params)), q)), (None, 0))(params, x)


@pytest.mark.parametrize("p", [1, 2, 5])
def test_scores_equal_autodiff(p):
    x, scatter = draws(20, p), np.atleast_2d(np.cov(draws(40, p, seed=2).T))
    for df, q in product([0.3, 3.0, 200.0], [1.0, 0.999999, 0.85, 0.4]):
        params = mvt.Params(np.full(p, 0.3), scatter, df)
        for got, want in zip(mvt.score(x, *params, q), by_autodiff(x, params, q), strict=True):
            np.testing.assert_allclose(got, want, rtol=1e-10, atol=1e-10 * np.abs(want).max())


def test_equation_14_as_printed_fails_and_with_its_signs_mended_passes():
    x, df, p = draws(20, 2), 3.0, 2
    s = (x**2).sum(1)
    rest = digamma((df + p) / 2) - digamma(df / 2) - np.log(df + s) - (df + p) / (df + s)
    want = by_autodiff(x, mvt.Params(np.zeros(2), np.eye(2), df), 1.0).df
    assert np.abs((rest - np.log(df) - 1) / 2 - want).min() > 1
    np.testing.assert_allclose((rest + np.log(df) + 1) / 2, want, atol=1e-10)


def test_the_score_for_df_does_not_cancel_near_the_normal():
    s, p, df = 5.0, 2, 1e12
    limit = -(s * s - 2 * p * s + p * (p - 2)) / 4
    assert mvt.score([1, 2], [0, 0], np.eye(2), df).df * df**2 == pytest.approx(limit, rel=1e-10)
