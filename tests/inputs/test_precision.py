"""Rows with the scatter Σ / w, against SciPy's density and statsmodels' weighted least squares."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import mvt_jax as mvt
from tests.helpers import assert_same, draws

SIGMA = 0.01 * np.exp(draws(200, 1, df=np.inf, seed=5)[:, 0])
W = 1 / SIGMA**2
X = np.array([3.0, -2]) + SIGMA[:, None] * draws(200, 2, df=4)
PRECISION = {"weight_type": "precision"}


def scipy_loglik(x, weights, loc, scatter, df):
    total = 0.0
    for seen in ([True, True], [True, False], [False, True]):
        rows = (~np.isnan(x) == seen).all(1) & (weights > 0)
        scaled = ((x - loc) * np.sqrt(weights)[:, None])[rows][:, seen]
        total += stats.multivariate_t(shape=scatter[np.ix_(seen, seen)], df=df).logpdf(scaled).sum()
        total += sum(seen) / 2 * np.log(weights[rows]).sum()
    return total


def test_it_maximises_the_likelihood_of_rows_with_their_own_scatters():
    fit = mvt.fit(X, weights=W, **PRECISION)
    rows = [stats.multivariate_t(fit.loc, fit.scatter / w, fit.df).logpdf(row) for row, w in zip(X, W, strict=True)]
    np.testing.assert_allclose(fit.loglik, sum(rows))

    def loss(change):
        scatter = fit.scatter + change[[2, 3, 3, 4]].reshape(2, 2)
        return -scipy_loglik(X, W, fit.loc + change[:2] / 100, scatter, fit.df + change[5])

    assert np.abs(optimize.approx_fprime(np.zeros(6), loss, 1e-7)).max() < 1e-3
    assert (type(fit), fit.weight_type) == (mvt.Fit, "precision")


def test_the_scale_of_the_weights_moves_the_scatter_alone():
    fit, scaled = (mvt.fit(X, q=0.9, weights=W * scale, **PRECISION) for scale in (1, 1e-6))
    assert_same(fit, mvt.Params(scaled.loc, scaled.scatter * 1e6, scaled.df))
    np.testing.assert_allclose(fit.loglik, scaled.loglik)
    assert_same(mvt.fit(X, q=0.9, weights=1, **PRECISION), mvt.fit(X, q=0.9), 1e-5)


def test_a_fixed_location():
    fit = mvt.fit(X, loc=[3, -2], weights=W, **PRECISION)
    wanted = mvt.fit((X - [3, -2]) / SIGMA[:, None], loc=0)
    assert_same(fit, wanted.params._replace(loc=np.array([3, -2])), 1e-9)
    np.testing.assert_allclose(fit.loglik, scipy_loglik(X, W, *fit.params))
    assert_same(mvt.fit([X, X], loc=[[3, -2]] * 2, weights=W, **PRECISION), fit, 1e-9)


@pytest.mark.slow
def test_lists_and_rows_of_no_weight():
    weights = np.where(np.arange(200) < 5, 0, W)
    wanted = mvt.fit(X[5:], weights=W[5:], **PRECISION)
    for x, given in ((np.where(weights[:, None] > 0, X, np.nan), weights), ([X[5:], X], [W[5:], weights])):
        fits = mvt.fit(x, weights=given, **PRECISION)
        assert_same(fits, wanted, 1e-8)
        np.testing.assert_allclose(fits.loglik, wanted.loglik)


def test_diagnostics_need_the_weights_and_imputation_does_not():
    fit = mvt.fit(X, weights=W, **PRECISION)
    rows = mvt.diagnostics(fit, X, W)
    np.testing.assert_allclose(rows.distance, W * mvt.mahalanobis(X, fit.loc, fit.scatter))
    assert stats.kstest(rows.p_value, "uniform").pvalue > 0.05
    np.testing.assert_allclose(mvt.diagnostics(fit, X[:1], W[0]).distance, rows.distance[:1])
    for function in (mvt.diagnostics, mvt.standard_errors):
        with pytest.raises(TypeError, match="pass weights="):
            function(fit, X)
    slope = fit.scatter[0, 1] / fit.scatter[0, 0]
    np.testing.assert_allclose(mvt.impute(fit, [[4, np.nan]])[0, 1], fit.loc[1] + slope * (4 - fit.loc[0]))


def test_the_errors_are_those_of_the_scaled_rows():
    fit, roots = mvt.fit(X, df=np.inf, weights=W, **PRECISION), np.sqrt(W)[:, None]
    errors = mvt.standard_errors(fit, X, W, kind="model")
    np.testing.assert_allclose(errors.loc, np.sqrt(fit.scatter.diagonal() / W.sum()))
    np.testing.assert_allclose(errors.scatter.diagonal(), fit.scatter.diagonal() * np.sqrt(2 / 200))
    fixed, scaled = mvt.fit(X, q=0.9, loc=[3, -2], weights=W, **PRECISION), roots * (X - [3, -2])
    wanted = mvt.standard_errors(mvt.fit(scaled, q=0.9, loc=0), scaled)
    for found, expected in zip(mvt.standard_errors(fixed, X, W), wanted, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)
    with pytest.warns(mvt.FitWarning, match="do not hold"):
        mvt.standard_errors(fit, X, W[::-1], kind="model")


@pytest.mark.slow
@pytest.mark.parametrize("q", [1, 0.9])
def test_the_intervals_cover(q):
    x = np.sqrt(SIGMA)[:, None] * draws(1000, 200, 2, df=4)
    fits = mvt.fit(x, q=q, consistent=True, weights=1 / SIGMA, **PRECISION)
    limits = mvt.confidence_intervals(fits, x, 1 / SIGMA)
    for low, high, truth in zip(*limits, (0, np.eye(2), 4), strict=True):
        assert 0.92 < np.mean((low <= truth) & (truth <= high)) < 0.98


@pytest.mark.slow
def test_a_resample_keeps_the_precisions_of_its_rows():
    rows = np.asarray(jax.random.randint(jax.random.key(3), (2, 200), 0, 200))
    resamples = mvt.bootstrap(3, X, 2, weights=W, **PRECISION)
    copied = mvt.fit(X[rows], weights=W[rows], **PRECISION)
    assert_same(resamples, copied, 1e-5)
    np.testing.assert_allclose(resamples.loglik, copied.loglik)


@pytest.mark.slow
def test_a_failure_is_explained_in_the_callers_rows():
    with pytest.warns(mvt.FitWarning, match="200 of 200 rows are tied in column 'b' of x"):
        mvt.fit(pd.DataFrame({"a": X[:, 0], "b": 5.0}), weights=W, **PRECISION)


@pytest.mark.slow
def test_holes_add_only_their_observed_cells():
    holed = np.where(draws(200, 2, seed=2) > 1, np.nan, X)
    fit = mvt.fit(holed, weights=W, nan_policy="marginalize", **PRECISION)
    np.testing.assert_allclose(fit.loglik, scipy_loglik(holed, W, *fit.params))
    fit = mvt.fit(holed, weights=W, nan_policy="omit", **PRECISION)
    np.testing.assert_allclose(fit.loglik, scipy_loglik(holed, W * ~np.isnan(holed).any(1), *fit.params))


@pytest.mark.slow
def test_gradients_and_wrong_weights_in_a_trace(x64):
    def summary(weights):
        fit = mvt.fit(X, weights=weights, df=4, tol=1e-10, **PRECISION)
        return fit.loglik + 1e3 * fit.loc[0], fit.status

    weights, direction = np.where(np.arange(200) == 0, 0, W), draws(200, 1, df=np.inf, seed=7)[:, 0]
    compiled = jax.jit(jax.grad(summary, has_aux=True))
    above, below = (summary(weights * (1 + step * direction))[0] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(compiled(weights)[0] @ (weights * direction), (above - below) / 2e-5, rtol=1e-4)
    for wrong in (-1, np.nan, np.inf):
        assert compiled(np.where(weights > 0, weights, wrong))[1] == mvt.Status.NONFINITE


def test_normal_errors_give_weighted_least_squares():
    design = draws(200, 3, df=np.inf, seed=1)
    y = design @ [1, 2, 3] + X[:, 0]
    fit, wanted = mvt.regress(y, design, df=np.inf, weights=W, **PRECISION), sm.WLS(y, sm.add_constant(design), W).fit()
    np.testing.assert_allclose(fit.coef[:, 0], wanted.params)
    np.testing.assert_allclose(fit.loglik, wanted.llf)
    leverage = sm.OLS(wanted.model.wendog, wanted.model.wexog).fit().get_influence().hat_matrix_diag
    np.testing.assert_allclose(mvt.diagnostics(fit, y, W, design=design).leverage, leverage)
