"""Times as covariates beside a float32 response, against the same regression in float64."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mvt_jax as mvt
from mvt_jax.inputs.centring import far_origin
from tests.helpers import draws

STEPS = np.arange(200)
Y = (5 + 0.02 * STEPS + 0.1 * draws(200, 1)[:, 0]).astype(np.float32)
SECONDS = 1_700_000_000 + STEPS
TIMES = {
    "seconds": SECONDS,
    "int32": SECONDS.astype(np.int32),
    "float": SECONDS + 0.25,
    "milliseconds": 1000 * SECONDS,
    "days in milliseconds": 1_700_000_000_000 + 86_400_000 * STEPS,
}


@pytest.mark.slow
@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_the_fit_and_what_follows_it_are_those_of_float64(times):
    wanted, y = mvt.regress(Y.astype(float), times), jnp.asarray(Y)
    for fit in (pickle.loads(pickle.dumps(mvt.regress(y, times))), mvt.regress(jnp.stack([y, y])[..., None], times)[1]):
        assert fit.coef.dtype == np.float32
        np.testing.assert_allclose(fit.coef, wanted.coef, rtol=1e-3)
        for predicted in (fit.predict(times), jax.jit(lambda fit: fit.predict(times))(fit)):
            np.testing.assert_allclose(predicted, wanted.predict(times), atol=1e-3)
    np.testing.assert_allclose(fit.residuals(y, times), wanted.residuals(Y, times), atol=1e-3)
    errors = [mvt.standard_errors(each, y, design=times).coef for each in (fit, wanted)]
    np.testing.assert_allclose(*errors, rtol=1e-2)


@pytest.mark.slow
def test_starts_precisions_lists_and_traces():
    y, weights = jnp.asarray(Y), 1 + STEPS / 50
    fit, wanted = mvt.regress(y, SECONDS), mvt.regress(Y.astype(float), SECONDS)
    assert mvt.regress(y, SECONDS, init=fit).n_iter < fit.n_iter
    precise = [mvt.regress(each, SECONDS, weights=weights, weight_type="precision") for each in (y, Y.astype(float))]
    np.testing.assert_allclose(*(each.predict(SECONDS) for each in precise), atol=1e-3)
    keyed = mvt.regress({"near": y[:, None], "far": y[:, None]}, {"near": STEPS[:, None], "far": SECONDS[:, None]})
    for key, times in (("near", STEPS), ("far", SECONDS)):
        np.testing.assert_allclose(keyed.predict({key: times[:, None]})[0], wanted.predict(SECONDS), atol=1e-3)
    traced = jax.jit(lambda y: mvt.regress(y, SECONDS))(y)
    np.testing.assert_allclose(traced.predict(SECONDS), wanted.predict(SECONDS), atol=1e-3)
    with pytest.warns(mvt.FitWarning, match="in a trace this result loses its digits"):
        jax.eval_shape(lambda y: mvt.standard_errors(fit, y, design=SECONDS), y)
    elapsed = SECONDS - SECONDS.mean()
    jax.eval_shape(lambda y: mvt.standard_errors(mvt.regress(jnp.asarray(Y), elapsed), y, design=elapsed), y)


def test_only_far_columns_in_float32_are_centred():
    rng = np.random.default_rng(0)
    ordinary = [rng.normal(1, 1, (500, 200)), rng.random((500, 200)) < 0.95, rng.integers(1990, 2025, (500, 200))]
    design = np.stack([np.ones((500, 200)), *ordinary], -1)
    assert far_origin(design, np.float32) is None
    design[7, :, 1] = np.where(STEPS % 5, SECONDS, [np.nan, 0] * 100)
    assert np.argwhere(far_origin(design, np.float32)).tolist() == [[7, 0]]
    assert far_origin(design, np.float64) is None
