import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mvt_jax as mvt
from tests.helpers import assert_same, draws, with_outliers

X = with_outliers(draws(190, 2), 10)
DECAY = 0.99 ** np.arange(200)
RELATIVE = {"weight_type": "relative"}


@given(st.floats(-250, 250))
def test_the_scale_of_relative_weights_changes_nothing(exponent):
    fit, wanted = (mvt.fit(X, weights=DECAY * scale, **RELATIVE) for scale in (10**exponent, 1))
    assert_same(fit, wanted, 1e-10)
    effective_size = DECAY.sum() ** 2 / (DECAY**2).sum()
    mean = np.average(mvt.logpdf(X, *fit.params), weights=DECAY)
    np.testing.assert_allclose(fit.loglik, effective_size * mean)


def test_equal_relative_weights_give_the_unweighted_results():
    weights = np.full(200, 1 / 200)
    fit, wanted = mvt.fit(X, q="auto", weights=weights, **RELATIVE), mvt.fit(X, q="auto")
    assert (fit.q, fit.weight_type) == (wanted.q, "relative")
    assert fit.q < 1
    assert_same(fit, wanted, 1e-9)
    np.testing.assert_allclose(mvt.standard_errors(fit, X, weights).loc, mvt.standard_errors(wanted, X).loc, rtol=1e-6)
    assert_same(mvt.bootstrap(0, X, 5, weights=weights, **RELATIVE), mvt.bootstrap(0, X, 5), 1e-9)


def test_dropped_rows_do_not_count_towards_the_effective_size():
    holed = X.copy()
    holed[:5, 0] = np.nan
    wanted = [mvt.fit(X[5:], weights=DECAY[5:], **RELATIVE).loglik, mvt.fit(X, weights=DECAY, **RELATIVE).loglik]
    for x, weights in ((np.stack([holed, X]), DECAY), ([holed, X], DECAY), ([holed, X], [DECAY, DECAY])):
        np.testing.assert_allclose(mvt.fit(x, weights=weights, nan_policy="omit", **RELATIVE).loglik, wanted)


def test_a_resample_carries_the_weights_of_its_rows():
    counts = np.array(
        [np.bincount(row, minlength=200) for row in jax.random.randint(jax.random.key(3), (2, 200), 0, 200)]
    )
    resamples = mvt.bootstrap(3, X, 2, weights=DECAY, **RELATIVE)
    for resample, count in zip(resamples, counts, strict=True):
        copied = mvt.fit(np.repeat(X, count, 0), weights=np.repeat(DECAY, count), **RELATIVE)
        assert_same(resample, copied, 1e-8)
        np.testing.assert_allclose(resample.loglik, copied.loglik)


@pytest.mark.slow
def test_resamples_draw_only_rows_that_have_weight():
    x, weights = draws(200, 2, df=np.inf), np.where(np.arange(200) % 2, 0, DECAY)
    resamples = mvt.bootstrap(
        0, np.where(weights[:, None] > 0, x, np.nan), 2000, df=np.inf, weights=weights, **RELATIVE
    )
    shares = weights[:, None] / weights.sum()
    wanted = np.sqrt((shares**2 * (x - (shares * x).sum(0)) ** 2).sum(0))
    np.testing.assert_allclose(resamples.loc.std(0), wanted, rtol=0.06)


@pytest.mark.slow
def test_relative_weights_under_jit(x64):
    holed = np.where(X > 39, np.nan, X)

    def resampled(x, weights):
        return mvt.bootstrap(0, x, 2, weights=weights, nan_policy="omit", **RELATIVE).loglik

    np.testing.assert_allclose(jax.jit(resampled)(holed, DECAY), resampled(holed, DECAY))


@pytest.mark.filterwarnings("ignore:(?s).*fits failed")
@pytest.mark.slow
def test_undeclared_fractions_warn_wherever_their_scale_matters():
    shares = DECAY / DECAY.sum()
    fit = mvt.fit(X, weights=shares)
    calls = [
        lambda **kind: mvt.fit(X, q="auto", weights=shares, **kind),
        lambda **kind: mvt.fit([X, X], q="auto", weights=[np.ones(200), shares], **kind),
        lambda **kind: mvt.bootstrap(0, X, 2, weights=shares, **kind),
        lambda **kind: mvt.standard_errors(mvt.fit(X, weights=shares, **kind), X, shares),
    ]
    for call in calls:
        with pytest.warns(mvt.FitWarning) as caught:
            call()
        assert sum("200 rows sum to 1," in str(each.message) for each in caught) == 1
        call(weight_type="frequency")
    assert fit.weight_type is None


@pytest.mark.parametrize("scale", [1e-200, 0.01, 1, 1e4, 1e20])
def test_only_whole_numbers_pass_for_counts(scale):
    sigma = np.random.default_rng(0).uniform(0.8, 1.2, 200)
    weights = scale / sigma**2
    with pytest.warns(mvt.FitWarning, match='not whole numbers.*weight_type="precision"'):
        mvt.standard_errors(mvt.fit(X, weights=weights), X, weights)
    for declared in ("frequency", "relative"):
        mvt.standard_errors(mvt.fit(X, weights=weights, weight_type=declared), X, weights)


def test_counts_of_any_type_raise_no_warning():
    counts = np.arange(200) % 7
    for weights in (counts, counts > 0, counts * 1e6, counts.astype(np.float32), counts / 597 * 597, 2.0):
        assert np.isfinite(mvt.standard_errors(mvt.fit(X, weights=weights), X, weights).loc).all()
