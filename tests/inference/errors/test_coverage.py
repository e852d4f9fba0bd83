"""Intervals of each kind, by simulation. `benchmarks/coverage.py` has a larger one."""

import numpy as np
import pytest

import mvt_jax as mvt
from tests.helpers import draws, slow

TRUTH = (0, np.eye(2), 4)


def with_holes(x):
    return np.where(np.random.default_rng(1).random(x.shape) < 0.3, np.nan, x)


def assert_covers(fit, x, kinds=("sandwich", "model"), **arguments):
    for kind in (*kinds, "observed") if (fit.q == 1).all() else kinds:
        for low, high, truth in zip(*mvt.confidence_intervals(fit, x, kind=kind, **arguments), TRUTH, strict=True):
            np.testing.assert_allclose(((low < truth) & (truth < high)).mean(0), 0.95, atol=0.02, err_msg=kind)


@pytest.mark.parametrize("q", [slow(1), 0.9])
def test_complete_rows(q):
    x = draws(3000, 500, 2, df=4)
    assert_covers(mvt.fit(x, q=q, consistent=True), x)


@pytest.mark.slow
@pytest.mark.parametrize("q", [1, 0.9])
def test_missing_cells(q):
    x = with_holes(draws(3000, 500, 2, df=4))
    assert_covers(mvt.fit(x, q=q, consistent=True, nan_policy="marginalize"), x)


@pytest.mark.slow
@pytest.mark.parametrize("q", [1, 0.9])
def test_a_regression(q):
    y, design = draws(6000, 200, 2, df=4), draws(200, 1, df=np.inf)
    assert_covers(mvt.regress(y, design, q=q, consistent=True), y, ("sandwich",), design=design)


@pytest.mark.slow
@pytest.mark.parametrize("q", [1, 0.9])
def test_relative_weights_that_decay(q):
    x, weights = draws(3000, 1000, 2, df=4), 0.995 ** np.arange(1000)
    assert_covers(mvt.fit(x, q=q, consistent=True, weights=weights, weight_type="relative"), x, weights=weights)


@pytest.mark.slow
def test_with_holes_mlq_finds_the_truth_within_its_errors():
    truth = mvt.Params(np.arange(3.0), 0.3 * np.eye(3) + 0.7, 4)
    x = with_holes(truth.loc + draws(200_000, 3, df=4) @ np.linalg.cholesky(truth.scatter).T)
    fit = mvt.fit(x, q=0.8, consistent=True, nan_policy="marginalize")
    for estimate, error, true in zip(fit.params, mvt.standard_errors(fit, x), truth, strict=True):
        assert np.all(np.abs(estimate - true) < 3 * error)
        assert np.all(error < 0.07)
