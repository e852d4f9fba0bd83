from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mvt_jax.study.measures.moments import Moments


def error_of_deviation(values):
    n, variance = len(values), np.var(values, ddof=1)
    return np.sqrt((stats.moment(values, 4) - variance**2 * (n - 3) / (n - 1)) / n / variance) / 2


@given(st.lists(st.integers(0, 60), max_size=8), st.sampled_from([0, 1e6]), st.sampled_from([1e-3, 1, 1e30]))
def test_moments_merge_to_those_of_the_whole_however_it_is_cut(cuts, centre, scale):
    values = scale * (centre + np.random.default_rng(0).lognormal(size=60))
    whole = reduce(Moments.merged, map(Moments.of, np.split(values, sorted(cuts))))
    want = (60, values.mean(), *(60 * stats.moment(values, power) for power in (2, 3, 4)))
    assert whole == pytest.approx(want, rel=1e-7, abs=0)
    assert whole.error_of_deviation == pytest.approx(error_of_deviation(values), rel=1e-7, abs=0)


@pytest.mark.parametrize("law", [stats.norm(), stats.uniform(), stats.expon()], ids=["normal", "uniform", "skewed"])
def test_the_error_of_a_deviation_is_its_spread_over_repeated_samples(law):
    samples = law.rvs((1000, 2000), random_state=1)
    errors = [Moments.of(sample).error_of_deviation for sample in samples]
    assert np.mean(errors) == pytest.approx(samples.std(1, ddof=1).std(), rel=0.07)


def test_a_constant_has_no_spread_and_one_value_or_infinity_an_unknown_one():
    constant = Moments.of(np.full(30, 0.1)).merged(Moments.of(np.full(7, 0.1)))
    assert (constant.mean, constant.deviation, constant.error_of_deviation) == (0.1, 0, 0)
    assert np.isnan(Moments.of(np.ones(1)).error_of_deviation)
    infinite = Moments.of(np.array([1, np.inf])).merged(Moments.of(np.ones(2)))
    assert (infinite.mean, np.isnan(infinite.error_of_deviation)) == (np.inf, True)
