import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mvt_jax as mvt
from mvt_jax.inference.hypotheses.tails import distance_tail
from tests.helpers import draws, real_data, with_outliers

X = draws(6, 200, 2)


def anderson_darling(probabilities):
    u, n = np.sort(probabilities), len(probabilities)
    return -n - ((2 * np.arange(1, n + 1) - 1) * (np.log(u) + np.log1p(-u[::-1]))).mean()


@given(st.floats(-1, 5) | st.just(np.inf), st.lists(st.integers(1, 60), min_size=1, max_size=3))
def test_the_tail_of_a_distance_is_scipys(log_df, cells):
    df, cells, s = 10**log_df, np.resize(cells, 300), np.r_[0, np.geomspace(1e-8, 1e6, 297), 1e200, np.inf]
    want = stats.chi2.sf(s, cells) if np.isinf(df) else stats.f.sf(s / cells, cells, df)
    got = distance_tail(s, cells, np.array([max(1 / df, 1e-30)]))
    np.testing.assert_allclose(got[:-1], want[:-1], rtol=1e-8, atol=1e-250)
    assert 0 <= got[-1] < 1e-10


@pytest.mark.parametrize("q", [1, 0.85])
def test_the_statistic_is_anderson_and_darlings(q):
    test = mvt.goodness_of_fit(X, q=q, replicates=9)
    for x, fit, got in zip(X, test.fit, test.statistic, strict=True):
        distances = np.einsum("ni,ij,nj->n", x - fit.loc, np.linalg.inv(fit.scatter), x - fit.loc)
        np.testing.assert_allclose(got, anderson_darling(stats.f.cdf(distances / 2, 2, fit.df)), rtol=1e-8)
    assert test.null_fit is None


@pytest.mark.parametrize("statistic", ["distance", "symmetry"])
def test_the_level_holds_and_neither_units_nor_the_batch_matter(statistic):
    x = draws(300, 200, 2)
    test = mvt.goodness_of_fit(x, statistic=statistic, q=0.9, replicates=9)
    assert stats.chisquare(np.bincount(np.round(test.p_value * 10).astype(int))[1:]).pvalue > 0.01
    moved = mvt.goodness_of_fit(x[7:1:-1] * [1e9, -1e-4] + 1, statistic=statistic, q=0.9, replicates=9)
    np.testing.assert_allclose(moved.statistic, test.statistic[7:1:-1], rtol=1e-4)
    np.testing.assert_array_equal(moved.p_value, test.p_value[7:1:-1])


def test_old_faithful_is_no_t():
    assert mvt.goodness_of_fit(real_data("faithful")[:200], replicates=199).p_value == 1 / 200


@pytest.mark.parametrize("q", [1, 0.8])
def test_the_statistic_of_symmetry_is_chi_square_for_an_ellipse_that_is_no_t(q):
    x = draws(400, 200, 2, df=np.inf)
    x /= np.sqrt((x * x).sum(-1, keepdims=True)) ** 0.4
    assert (
        stats.kstest(mvt.goodness_of_fit(x, statistic="symmetry", q=q, replicates=1).statistic, "chi2", (2,)).pvalue
        > 0.01
    )


def test_symmetry_finds_skewness_and_for_a_small_q_not_outliers():
    def rejected(x, q):
        return (mvt.goodness_of_fit(x, statistic="symmetry", q=q, replicates=19).p_value <= 0.05).mean()

    skewed = draws(60, 200, 2, df=8)
    skewed[..., 0] = np.abs(skewed[..., 0])
    spoilt = with_outliers(draws(60, 190, 2, df=np.inf), 10)
    assert min(rejected(skewed, 1), rejected(skewed, 0.8), rejected(spoilt, 1)) > 0.8
    assert rejected(spoilt, 0.7) < 0.15


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mvt.goodness_of_fit(X, statistic="ad"), ValueError, "statistic must be one of"),
        (lambda: mvt.goodness_of_fit(X, replicates=0), ValueError, "no asymptotic p-value"),
        (lambda: jax.jit(mvt.goodness_of_fit)(X), TypeError, "outside jit"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("statistic", ["distance", "symmetry"])
def test_frequencies_are_repeated_rows(statistic):
    counts = np.tile([0, 1, 2, 1], 50)
    got = mvt.goodness_of_fit(X, statistic=statistic, weights=counts, replicates=49)
    want = mvt.goodness_of_fit(np.repeat(X, counts, 1), statistic=statistic, replicates=49)
    np.testing.assert_allclose(got.statistic, want.statistic, rtol=1e-4)
    np.testing.assert_array_equal(got.p_value, want.p_value)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["holes", "design"])
def test_the_level_holds_with_holes_and_in_a_regression(kind):
    x, design = draws(300, 200, 2) @ np.array([[1, 0.9], [0, 0.4]]), draws(200, 2, df=np.inf, seed=5)
    if kind == "holes":
        x[:, :60, 0] = x[:, 60:100, 1] = np.nan
        arguments = {"nan_policy": "marginalize"}
    else:
        x, arguments = x + 5 * design, {"design": design}
    for statistic in ("symmetry", "distance"):
        test = mvt.goodness_of_fit(x, statistic=statistic, q=0.9, replicates=9, **arguments)
        assert stats.chisquare(np.bincount(np.round(test.p_value * 10).astype(int))[1:]).pvalue > 0.01
    rows = mvt.diagnostics(test.fit, x, design=arguments.get("design"))
    np.testing.assert_allclose(test.statistic[0], anderson_darling(1 - rows.p_value[0]), rtol=1e-6)
