import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mvt_jax as mvt
from tests.helpers import draws

DFS = np.array([0.1, 0.23, 0.6, 1, 1 + 1e-9, 1.5, 2, 4.3, 30, 1e3, 1e6, 1e13, np.inf])
LEVELS = np.array([1e-12, 1e-5, 0.01, 0.2499, 0.2501, 0.4, 0.49, 0.5 - 1e-12, 0.5 + 1e-5, 0.9, 1 - 1e-12])
FUNCTIONS = (mvt.marginal_quantile, mvt.expected_shortfall)


@pytest.fixture(autouse=True)
def digits():
    with mp.workdps(60):
        yield


def exact_pdf(t, df):
    if mp.isinf(df):
        return mp.npdf(t)
    return (1 + t * t / df) ** (-(df + 1) / 2) / mp.sqrt(df) / mp.beta(df / 2, 0.5)


def exact_cdf(t, df):
    if mp.isinf(df):
        return mp.ncdf(t)
    if t * t < df:
        return 0.5 + t * exact_pdf(t, df) * mp.hyp2f1((df + 1) / 2, 1, 1.5, t * t / (df + t * t))
    tail = mp.betainc(df / 2, 0.5, 0, df / (df + t * t), regularized=True) / 2
    return tail if t < 0 else 1 - tail


def exact_quantile(level, df, start):
    t = mp.mpf(start)
    for _ in range(3):
        t -= (exact_cdf(t, df) - level) / exact_pdf(t, df)
    return t


def exact_shortfall(level, df, start):
    t = exact_quantile(level, df, start)
    return -mp.inf if df <= 1 else -(1 + t * t / df) * exact_pdf(t, df) / (1 - 1 / df) / level


def on_the_grid(exact, first, *others):
    arrays = np.broadcast_arrays(first, DFS, *others)
    return np.vectorize(lambda *values: float(exact(*map(mp.mpf, values))))(*arrays)


@np.errstate(all="ignore")
def test_all_three_match_mpmath():
    quantiles, shortfalls = (function(LEVELS[:, None], 0, 1, DFS)[..., 0] for function in FUNCTIONS)
    np.testing.assert_allclose(quantiles, on_the_grid(exact_quantile, LEVELS[:, None], quantiles), rtol=1e-12)
    np.testing.assert_allclose(shortfalls, on_the_grid(exact_shortfall, LEVELS[:, None], quantiles), rtol=1e-12)
    got = mvt.marginal_cdf(quantiles[..., None], 0, 1, DFS)[..., 0]
    np.testing.assert_allclose(got, on_the_grid(exact_cdf, quantiles), rtol=1e-12)


@given(st.floats(-12, -0.302), st.floats(-1, 6), st.booleans())
def test_the_cdf_undoes_the_quantile(log_level, log_df, upper):
    level, model = 1 - 10**log_level if upper else 10**log_level, ([1, -5], [[4, 1], [1, 9]], 10**log_df)
    np.testing.assert_allclose(mvt.marginal_cdf(mvt.marginal_quantile(level, *model), *model), level, rtol=1e-12)


def test_columns_follow_scipy():
    model, columns = ([1, -5], [[4, 1], [1, 9]], 4.5), stats.t(4.5, [1, -5], [2, 3])
    np.testing.assert_allclose(mvt.marginal_quantile(0.05, *model), columns.ppf(0.05))
    np.testing.assert_allclose(mvt.marginal_cdf(0, *model), columns.cdf(0))
    below = stats.t.expect(args=(4.5,), loc=-5, scale=3, ub=columns.ppf(0.05)[1], conditional=True)
    np.testing.assert_allclose(mvt.expected_shortfall(0.05, *model)[1], below)


def test_the_ends_and_failed_fits():
    levels, dfs = np.resize([0, 1, 0.5, np.nan], (11, 1)), np.resize([3, np.inf, 0.5, np.nan], 13)
    quantiles, shortfalls = (function(levels, 2, 1, dfs)[:4, :4, 0] for function in FUNCTIONS)
    np.testing.assert_array_equal(quantiles[:, :3].T, [[-np.inf, np.inf, 2, np.nan]] * 3)
    np.testing.assert_array_equal(shortfalls[:2, :3], [[-np.inf] * 3, [2, 2, -np.inf]])
    assert np.isnan([quantiles[:, 3], shortfalls[:, 3], shortfalls[3]]).all()
    x = np.broadcast_to(np.resize([-np.inf, np.inf, -1e300, 1e300, np.nan], (11, 1, 1)), (11, 13, 1))
    got = mvt.marginal_cdf(x, 2, 1, dfs)[:5, :4, 0]
    np.testing.assert_array_equal(got[:, :2].T, [[0, 1, 0, 1, np.nan]] * 2)
    np.testing.assert_allclose(got[2, 2], float(exact_cdf(mp.mpf(-1e300), mp.mpf(0.5))), rtol=1e-12)
    assert np.isnan(got[:, 3]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (mvt.marginal_cdf, lambda x, df, _: exact_cdf(x, df)),
        (mvt.marginal_quantile, exact_quantile),
        (mvt.expected_shortfall, exact_shortfall),
    ],
    ids=["cdf", "quantile", "shortfall"],
)
def test_gradients_match_mpmath(function, exact, x64):
    firsts = [-30, -1, 0, 0.3, 4] if function is mvt.marginal_cdf else [1e-12, 0.01, 0.3, 0.5, 0.95]
    firsts, dfs = (each.ravel() for each in np.meshgrid(firsts, [0.1, 1.2, 5, 400, np.inf]))
    value_and_grad = jax.value_and_grad(lambda first, df, loc, scatter: function(first, loc, scatter, df)[0], range(4))
    values, slopes = jax.jit(jax.vmap(value_and_grad, (0, 0, None, None)))(firsts.astype(float), dfs, 0.0, 1.0)
    assert np.isfinite(np.array(slopes)[:, np.isfinite(values)]).all()
    for number in np.flatnonzero(np.isfinite(values)):
        first, df, h = mp.mpf(firsts[number]), mp.mpf(dfs[number]), mp.mpf(10) ** -25
        start = 0 if function is mvt.marginal_cdf else mvt.marginal_quantile(firsts, 0, 1, dfs)[number, 0]
        if function is mvt.marginal_cdf and df > 100 and first < -9:
            continue  # beyond the digits of the reference
        in_first = (exact(first + h, df, start) - exact(first - h, df, start)) / (2 * h)
        in_df = (exact(first, df + h, start) - exact(first, df - h, start)) / (2 * h)
        got = [slopes[0][number], slopes[1][number]]
        np.testing.assert_allclose(got, [float(in_first), float(in_df)], rtol=1e-10, atol=1e-30)


@pytest.mark.slow
def test_float32_stays_float32_and_a_trace_gives_nan_for_a_bad_level():
    levels, dfs = jnp.array([[1e-6], [0.01], [0.4], [0.9], [2]]), jnp.array([0.5, 3, 50, np.inf])
    got = jax.jit(mvt.marginal_quantile)(levels, 0.0, 1.0, dfs)[..., 0]
    assert got.dtype == jnp.float32
    np.testing.assert_allclose(got, stats.t.ppf(np.asarray(levels, float), np.asarray(dfs, float)), rtol=2e-5)
    np.testing.assert_allclose(mvt.marginal_cdf(got[:4, :, None], 0, 1, dfs)[..., 0], levels[:4] + 0 * got[:4], 2e-5)


def test_a_linear_map_of_a_fit_is_the_fit_of_the_mapped_rows():
    x, matrix = draws(6, 200, 2), np.array([[1, 2], [-1, 0.5]])
    for got, want in zip(mvt.linear_map(mvt.fit(x), matrix), mvt.fit(x @ matrix.T).params, strict=True):
        np.testing.assert_allclose(got, want, atol=1e-5)


@pytest.mark.slow
def test_portfolios_go_by_name_and_may_outnumber_the_assets():
    fit = mvt.fit(pd.DataFrame(draws(200, 2) * [1, 5], columns=["bond", "stock"]))
    stock = mvt.linear_map(fit, pd.Series({"stock": 1, "bond": 0}))
    assert (stock.loc, stock.scatter, stock.df) == (fit.loc[1:], fit.scatter[1:, 1:], fit.df)
    many = mvt.linear_map(fit.params, [[1, 0], [0, 1], [1, 1], [2, 2]])
    np.testing.assert_allclose(
        mvt.marginal_cdf(0, *many)[1], stats.t.cdf(0, fit.df, fit.loc[1], fit.scatter[1, 1] ** 0.5)
    )
    stacked = mvt.linear_map(fit, np.ones((5, 1, 2)))
    assert [each.shape for each in stacked] == [(5, 1), (5, 1, 1), (5,)]
    slope = jax.grad(lambda holdings: mvt.linear_map(fit, holdings).scatter[0, 0])(jnp.ones(2))
    np.testing.assert_allclose(slope, 2 * fit.scatter.sum(1), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mvt.marginal_quantile(99, 0, 1, 3), ValueError, "between 0 and 1"),
        (lambda: mvt.expected_shortfall(0.1, 0, -1, 3), ValueError, "positive definite"),
        (lambda: mvt.marginal_cdf(0, 0, 1, 0), ValueError, "df must be positive"),
        (lambda: mvt.marginal_cdf([0, 0, 0], [0, 0], np.eye(2), 3), ValueError, "x must have shape"),
        (lambda: mvt.marginal_quantile([0.1, 0.2], 0, 1, [3, 4, 5]), ValueError, "trailing axis"),
        (lambda: mvt.linear_map(mvt.Params([0, 0], np.eye(2), 3), [1, 1, 1]), ValueError, "matrix must have shape"),
        (lambda: mvt.linear_map(np.eye(2), [1, 1]), TypeError, "a Params or a Fit"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
