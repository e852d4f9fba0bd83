import jax
import numpy as np
import pytest
from scipy import stats

import mvt_jax as mvt
from tests.helpers import draws, failures_expected, with_outliers


def test_at_the_normal_the_sandwich_is_the_classical_one():
    x = draws(200, 2, df=8)
    errors, centred = mvt.standard_errors(mvt.fit(x, df=np.inf), x), x - x.mean(0)
    np.testing.assert_allclose(errors.loc, x.std(0) / np.sqrt(200), rtol=1e-8)
    np.testing.assert_allclose(
        errors.scatter, (centred[:, :, None] * centred[:, None]).std(0) / np.sqrt(200), rtol=1e-8
    )
    assert errors.df == 0


@pytest.mark.slow
def test_weights_omitted_rows_and_a_fixed_location():
    x, counts = draws(200, 2), np.resize([0, 2], 200)
    repeated = np.repeat(x, counts, 0)
    want = mvt.standard_errors(mvt.fit(repeated, q=0.9), repeated)
    x[0] = np.nan
    for got, expected in zip(mvt.standard_errors(mvt.fit(x, q=0.9, weights=counts), x, counts), want, strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-8)
    omitted = mvt.standard_errors(mvt.fit(x, nan_policy="omit"), x)
    assert omitted.df == pytest.approx(mvt.standard_errors(mvt.fit(x[1:]), x, np.arange(200) > 0).df)
    fixed = mvt.standard_errors(mvt.fit(repeated, loc=0), repeated)
    assert (fixed.loc == 0).all()
    assert fixed.df > 0


@failures_expected
def test_a_bound_counts_as_fixed_and_a_failure_gives_nan():
    x = np.random.default_rng(0).random((200, 2))
    bound, fixed = (mvt.standard_errors(mvt.fit(x, df=df), x) for df in (None, 1000))
    assert np.isnan(bound.df)
    np.testing.assert_allclose(bound.scatter, fixed.scatter, rtol=1e-6)
    assert np.isnan(mvt.standard_errors(mvt.fit(0 * x), 0 * x).loc).all()


@pytest.mark.slow
def test_inference_works_under_jit():
    x = draws(200, 2)
    fit = mvt.fit(x, q=0.9, consistent=True)

    def everything(fit, x):
        summaries = mvt.efficiency(fit.q, fit.df, 2), mvt.influence(x[0], *fit.params, fit.q)
        return mvt.confidence_intervals(fit, x), mvt.diagnostics(fit, x), summaries

    for got, want in zip(*map(jax.tree.leaves, (jax.jit(everything)(fit, x), everything(fit, x))), strict=True):
        np.testing.assert_allclose(got, want, rtol=2e-3, atol=1e-5)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich():
    x = draws(2, 200, 2)
    for weights in (None, np.full(200, 3)):
        arguments = {"q": [[1], [0.9]], "weights": weights}
        resamples = mvt.bootstrap(jax.random.key(0), x, 1000, **arguments)
        assert resamples.df.shape == (1000, 2, 2)
        np.testing.assert_allclose(
            resamples.loc.std(0), mvt.standard_errors(mvt.fit(x, **arguments), x, weights).loc, rtol=0.1
        )


@pytest.mark.parametrize("df", [None, np.inf])
def test_diagnostics_give_the_weights_of_the_equations_and_f_tails(df):
    x = with_outliers(draws(195, 2), 5)
    fit, papers = (mvt.fit(x, q=0.85, consistent=consistent, df=df) for consistent in (True, False))
    rows = mvt.diagnostics(fit, x)
    weights = rows.inner_weight * rows.outer_weight
    np.testing.assert_allclose(weights @ x / weights.sum(), fit.loc, atol=1e-7)
    np.testing.assert_allclose(
        (x - fit.loc).T * weights @ (x - fit.loc) / rows.outer_weight.sum(), papers.scatter, atol=1e-6
    )
    want = stats.chi2.sf(rows.distance, 2) if df else stats.f.sf(rows.distance / 2, 2, fit.df)
    np.testing.assert_allclose(rows.p_value, want, rtol=1e-9, atol=1e-300)
    assert rows.p_value[-5:].max() < 1e-3


def test_data_that_do_not_match_the_fit_are_refused():
    fit = mvt.fit(draws(3, 200, 2))
    with pytest.raises(ValueError, match="2 columns"):
        mvt.standard_errors(fit, draws(200, 3))
    with pytest.raises(ValueError, match="does not broadcast"):
        mvt.diagnostics(fit, draws(4, 200, 2))
    with pytest.raises(ValueError, match="level"):
        mvt.confidence_intervals(fit, draws(3, 200, 2), level=95)
