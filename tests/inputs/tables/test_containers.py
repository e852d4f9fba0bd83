import decimal
import os

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import mvt_jax as mvt
from mvt_jax.inputs.fitted import read_fitted
from mvt_jax.inputs.tables.data import read_data
from tests.helpers import assert_same, draws, run_python

WHOLE = (10 * draws(200, 2)).round()
READ_ONLY = WHOLE.copy()
READ_ONLY.flags.writeable = False


@pytest.mark.parametrize(
    "x",
    [
        WHOLE.astype(np.int16),
        WHOLE.astype(np.float16),
        WHOLE.astype(">f8"),
        WHOLE.astype(object),
        np.asfortranarray(WHOLE),
        np.repeat(WHOLE, 2, 0)[::2],
        READ_ONLY,
        WHOLE.tolist(),
        list(WHOLE),
        [[decimal.Decimal(value) for value in row] for row in WHOLE],
        np.ma.masked_array(WHOLE),
        pd.DataFrame(WHOLE).astype({0: "Int64"}),
        pl.DataFrame(WHOLE.astype(int)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_container_gives_the_fit_of_its_numbers(x):
    fit = mvt.fit(x)
    assert (type(fit.loc), fit.loc.dtype) == (np.ndarray, np.float64)
    assert_same(fit, mvt.fit(WHOLE), 0)


@pytest.mark.parametrize("kind", [pl.Int8, pl.UInt8, pl.Int16])
def test_small_integers_with_nulls_are_fitted_in_float64(kind):
    holed = np.where(np.eye(200, 2), np.nan, np.abs(WHOLE).clip(0, 100))
    frame = pl.DataFrame(holed).fill_nan(None).cast(kind)
    assert_same(mvt.fit(frame, nan_policy="omit"), mvt.fit(holed, nan_policy="omit"), 0)
    assert read_data(frame.to_series(), "x").rows().dtype == np.float64


def test_booleans_and_series():
    assert_same(mvt.fit(WHOLE > 0), mvt.fit((WHOLE > 0).astype(float)), 0)
    fit = mvt.fit(pd.Series(WHOLE[:, 0], name="height"), weights=pl.Series(np.ones(200)))
    assert fit.columns == ("height",)
    assert_same(fit, mvt.fit(WHOLE[:, :1], weights=np.ones(200)), 0)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (pd.DataFrame({"a": [1.0, 2], "city": ["x", "y"]}), "column 'city'"),
        (pl.DataFrame({"a": [1.0, 2], "code": ["1", "2"]}), "column 'code'"),
        (pd.DataFrame({"day": pd.date_range("2020", periods=2)}), "column 'day'"),
        ([[1, "x"], [2, "y"]], "'x' in column 1"),
        (WHOLE + 0j, "complex"),
        (None, "x must hold real numbers"),
    ],
)
def test_what_is_not_real_numbers_is_refused_by_name(x, message):
    with pytest.raises(TypeError, match=message):
        mvt.fit(x)


def test_missing_values_follow_the_nan_policy():
    spoilt = WHOLE.copy()
    spoilt[7, 1] = np.nan
    frame = pd.DataFrame(spoilt, columns=["a", "b"]).astype("Int64")
    infinite, masked = np.nan_to_num(spoilt, nan=np.inf), np.ma.masked_array(WHOLE.astype(int), np.isnan(spoilt))
    for x in (spoilt, infinite, masked, frame, pl.DataFrame(spoilt).fill_nan(None)):
        with pytest.warns(mvt.FitWarning, match="NONFINITE"):
            assert mvt.fit(x).status == mvt.Status.NONFINITE
        assert_same(mvt.fit(x, nan_policy="omit"), mvt.fit(np.delete(WHOLE, 7, 0)), 1e-12)
        with pytest.raises(ValueError, match="row 7, column 1"):
            mvt.fit(x, nan_policy="raise")
    with pytest.raises(ValueError, match=r"dataset \(1, 0\), row 7, column 1"):
        mvt.fit(np.array([[WHOLE], [spoilt]]), nan_policy="raise")
    with pytest.raises(ValueError, match=r"dataset 1, row 7, column 1 \('b'\)"):
        mvt.fit([frame[:5], frame], nan_policy="raise")
    assert mvt.fit(spoilt, weights=np.arange(200) != 7, nan_policy="raise").converged


@pytest.mark.parametrize("n", [200, 10**6])
def test_transposed_data_are_pointed_out(n):
    with pytest.warns(mvt.FitWarning, match="rows are observations"):
        assert mvt.fit(np.ones((2, n))).status == mvt.Status.DEGENERATE


def test_weights_are_frequencies():
    x, counts = draws(200, 2), np.resize([0, 1, 2, 3, 0, 0], 200)
    repeated, weighted = mvt.fit(np.repeat(x, counts, 0), q=0.9), mvt.fit(x, weights=counts, q=0.9)
    assert_same(weighted, repeated, 1e-12)
    np.testing.assert_allclose([weighted.loglik, weighted.objective], [repeated.loglik, repeated.objective])
    x[counts == 0] = np.nan
    assert_same(mvt.fit(x, weights=counts * 1e-200, q=0.9), repeated, 1e-12)


def test_a_list_of_datasets_needs_a_handful_of_programs(compilations):
    sizes = np.random.default_rng(0).integers(40, 800, 1000)
    sizes[[0, 500, 999]] = 200, 195, 832
    parts = [draws(n, 2, seed=seed) for seed, n in enumerate(sizes)]
    fits = mvt.fit(parts, q=[[1], [0.9]])
    assert len(compilations) <= 6
    assert fits.df.shape == (2, 1000)
    for number in (0, 500, 999):
        assert_same(fits[:, number], mvt.fit(parts[number], q=[1, 0.9]), 1e-10)


def test_a_list_with_weights_or_of_jax_arrays():
    parts = [draws(200, 2), draws(150, 2)]
    weights = [np.arange(200) < 195, np.ones(150)]
    assert_same(mvt.fit(parts, weights=weights), mvt.fit([parts[0][:195], parts[1]]), 1e-10)
    assert isinstance(mvt.fit([jnp.asarray(part) for part in parts]).df, jnp.ndarray)


def test_masks_survive_in_lists():
    x = draws(2, 200, 2)
    masked = np.ma.masked_equal(np.where(draws(2, 200, 2, seed=1) > 2, -9999, x), -9999)
    wanted = mvt.fit(masked.filled(np.nan), nan_policy="omit")
    for listed in (list(masked), [list(part) for part in masked], [[list(row) for row in part] for part in masked]):
        assert_same(mvt.fit(listed, nan_policy="omit"), wanted, 1e-12)
    assert_same(mvt.fit(list(masked[0]), nan_policy="omit"), wanted[0], 1e-12)
    assert_same(mvt.fit([masked], nan_policy="omit")[0], wanted, 1e-12)
    np.testing.assert_array_equal(np.isnan(mvt.logpdf(list(masked[0]), *wanted[0].params)), masked.mask[0].any(1))


@pytest.mark.parametrize("first", [">f4", "<f4"])
def test_a_list_is_fitted_in_the_greater_of_its_precisions(first):
    parts = [WHOLE.astype(first), draws(200, 2)]
    fits = mvt.fit(parts)
    assert fits.df.dtype == np.float64
    assert_same(fits[1], mvt.fit(parts[1]), 1e-12)
    assert read_fitted(fits, parts).x.dtype == np.float64


def test_big_endian_data_follow_a_fit():
    fit = mvt.fit(WHOLE)
    np.testing.assert_array_equal(mvt.logpdf(WHOLE.astype(">f8"), *fit.params), mvt.logpdf(WHOLE, *fit.params))
    np.testing.assert_array_equal(mvt.diagnostics(fit, WHOLE.astype(">f8")), mvt.diagnostics(fit, WHOLE))


def test_an_integer_is_a_seed():
    wanted = mvt.sample(jax.random.key(7), [0, 0], np.eye(2), 3, 5)
    for key in (7, np.int64(7), jnp.asarray(7), jax.random.PRNGKey(7)):
        np.testing.assert_array_equal(mvt.sample(key, [0, 0], np.eye(2), 3, 5), wanted)
    assert_same(mvt.bootstrap(7, WHOLE, 3), mvt.bootstrap(jax.random.key(7), WHOLE, 3), 0)
    for key in (None, 1.5, True, "7", np.random.default_rng(0), WHOLE):
        with pytest.raises(TypeError, match="key must be an integer seed or"):
            mvt.bootstrap(key, WHOLE)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_worker_is_told_to_spawn():
    output = run_python("""
        import multiprocessing
        import mvt_jax as mvt
        from tests.helpers import draws

        x = draws(200, 2)
        fit = mvt.fit(x)
        calls = [(mvt.fit, [x]), (mvt.standard_errors, [fit, x]), (mvt.sample, [0, *fit.params])]
        with multiprocessing.get_context("fork").Pool(1) as pool:
            for call in calls:
                try:
                    pool.apply_async(*call).get(60)
                except RuntimeError as error:
                    print(error)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(mvt.fit, [x]).df == fit.df)
    """)
    assert [output.count('"spawn"'), output.count("batch"), output.split()[-1]] == [3, 3, "True"]
