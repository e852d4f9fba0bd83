"""What a user touches of a regression. The solver's own tests are in `solvers/`."""

import pickle
import tracemalloc

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import mvt_jax as mvt
from mvt_jax.inputs.fitted import read_fitted
from tests.helpers import draws

DAYS = pd.date_range("2020", periods=200)
DESIGN = pd.DataFrame(draws(200, 3, df=np.inf, seed=1), DAYS, ["market", "size", "value"])
Y = (0.5 + DESIGN @ [1, 2, 3] + draws(200, 1)[:, 0]).rename("fund")


def made(coef, **labels):
    """A result that needs no solver."""
    coef = np.asarray(coef, float)
    batch, p = coef.shape[:-2], coef.shape[-1]
    zeros, ones = np.zeros(batch, np.int32), np.ones(batch)
    return mvt.Regression(
        coef, np.broadcast_to(np.eye(p), (*batch, p, p)), 4 * ones, ones, zeros, zeros, ones, ones, **labels
    )


LINE = made([[0.5], [1], [2], [3]], design_columns=tuple(DESIGN), columns=("fund",))


def assert_same_regression(got, want, tolerance=1e-8):
    for part, wanted in zip(got.params, want.params, strict=True):
        np.testing.assert_allclose(part, np.broadcast_to(wanted, part.shape), rtol=tolerance)


def test_predict_picks_columns_by_name():
    wanted = 0.5 + DESIGN.to_numpy() @ [[1], [2], [3]]
    shuffled = DESIGN[["value", "market", "size"]].assign(note="text")
    for design in (DESIGN.to_numpy(), shuffled.iloc[:, :3], shuffled, pl.DataFrame(shuffled.to_dict("list"))):
        np.testing.assert_allclose(LINE.predict(design), wanted)
    np.testing.assert_allclose(jax.jit(lambda fit, rows: fit.predict(rows))(LINE, DESIGN.to_numpy()), wanted, atol=1e-5)
    ragged = LINE.predict([DESIGN, DESIGN[:5]])
    np.testing.assert_allclose(ragged[1], np.where(np.arange(200)[:, None] < 5, wanted, np.nan))
    with pytest.warns(mvt.FitWarning, match="paired by position"):
        LINE.predict(DESIGN.add_prefix("x"))
    with pytest.raises(ValueError, match="the 3 columns that were fitted"):
        LINE.predict(np.ones((5, 4)))


def test_predict_takes_one_row():
    wanted, row = LINE.predict(DESIGN[3:4]), DESIGN.iloc[3]
    for design in (row, row[::-1], DESIGN.assign(note="text").iloc[3], row.to_numpy(), row.tolist()):
        np.testing.assert_allclose(LINE.predict(design), wanted)
    simple = made([[1], [2]], design_columns=("size",))
    np.testing.assert_allclose(simple.predict(row), [[1 + 2 * row["size"]]])
    assert simple.predict(DESIGN["size"]).shape == (200, 1)


def test_residuals_have_the_shape_and_container_of_y():
    wanted = (Y - 0.5 - DESIGN @ [1, 2, 3]).rename("fund")
    pd.testing.assert_series_equal(LINE.residuals(Y, DESIGN[::-1]), wanted)
    pd.testing.assert_frame_equal(LINE.residuals(Y.to_frame(), DESIGN), wanted.to_frame())
    for y in (Y.to_numpy(), Y.to_numpy()[:, None], pl.Series("fund", Y.to_numpy()), jax.numpy.asarray(Y.to_numpy())):
        residuals = LINE.residuals(y, DESIGN)
        assert (type(residuals), residuals.shape) == (type(y), y.shape)
        np.testing.assert_allclose(np.ravel(residuals), wanted, atol=1e-5)
    np.testing.assert_allclose(jax.jit(lambda y: LINE.residuals(y, DESIGN))(Y.to_numpy()), wanted, atol=1e-5)
    pd.testing.assert_series_equal(LINE.residuals({"late": Y[150:], "all": Y}, DESIGN)["late"], wanted[150:])
    pd.testing.assert_series_equal(LINE.residuals(Y.groupby(DAYS.month), DESIGN), wanted)
    counts = Y.round().astype(np.int8)
    pd.testing.assert_series_equal(LINE.residuals(counts, DESIGN), wanted + counts - Y)


def test_coefficients_are_named_in_print_and_in_the_table():
    assert [line.split() for line in str(LINE).splitlines()[2:5]] == [
        ["coef", "fund"],
        ["intercept", "0.5"],
        ["market", "1"],
    ]
    assert LINE.to_pandas().coef_size.tolist() == [2]
    batch = made(np.arange(12).reshape(3, 2, 2), intercept=False)
    assert batch.to_pandas().loc[1, ["coef_x1_1", "coef_x2_1", "coef_x1_2", "scatter_12"]].tolist() == [4, 6, 5, 0]
    assert repr(batch) == "Regression(batch=(3,), p=2, CONVERGED: 3)"


def test_it_is_a_pytree_that_indexes_and_pickles():
    batch = pickle.loads(pickle.dumps(made(np.arange(12).reshape(3, 2, 2), design_columns=("dose",))))
    assert [each.coef[0, 0] for each in batch] == [0, 4, 8]
    assert jax.tree.map(lambda leaf: leaf[1], batch).design_columns == batch[1].design_columns == ("dose",)
    np.testing.assert_array_equal(jax.vmap(lambda one: one.predict(np.ones(1)))(batch), batch.predict([1]))


def test_rows_of_the_design_are_aligned_by_index():
    shuffled = DESIGN.sample(frac=1, random_state=0)[["size", "value", "market"]]
    wanted = np.column_stack([np.ones(200), DESIGN])
    np.testing.assert_array_equal(read_fitted(LINE, Y, design=shuffled).design, wanted)
    assert read_fitted(LINE, [Y, Y], design=DESIGN).design.shape == (200, 4)
    ragged = read_fitted(LINE, {"new": Y[150:], "old": Y}, design=shuffled).design
    np.testing.assert_array_equal(ragged[0, :50], wanted[150:])
    with pytest.warns(mvt.FitWarning, match="the index of design"):
        np.testing.assert_array_equal(read_fitted(LINE, Y, design=DESIGN.reset_index(drop=True)).design, wanted)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": DESIGN[1:]}, r'y has 200 rows, but design has 199.*y.align\(design, join="inner"'),
        ({"design": DESIGN.to_numpy().T}, "should design be transposed"),
        ({"y": draws(5, 200)}, r"y\[..., None\] is a batch of single responses"),
        ({"y": draws(5, 200, 1), "design": draws(4, 200, 1)}, r"design has batch shape \(4,\)"),
        ({"y": [Y, Y], "design": [DESIGN] * 3}, "one array for each of the 2 datasets"),
        ({"y": {"a": Y, "b": Y[:9]}, "design": {"a": DESIGN, "b": DESIGN}}, r"y\['b'\] has 9 rows"),
        ({"design": DESIGN.assign(sector="oil")}, "column 'sector' of design.*get_dummies"),
        (
            {"design": DESIGN.assign(grade=pd.Categorical([1, 2] * 100))},
            "'grade' of design is categorical.*get_dummies",
        ),
        ({"design": pl.DataFrame({"kind": ["a", "b"] * 100}, {"kind": pl.Categorical})}, "'kind' of design.*dummies"),
        ({"design": {"a": DESIGN.market, "b": DESIGN.value}}, "join them in a DataFrame"),
        (
            {"design": DESIGN.assign(day=DAYS)},
            "'day' of design holds dates or durations; convert them to elapsed[^;]*$",
        ),
        ({"design": DAYS.to_numpy()}, "design holds dates or durations"),
        ({"design": None}, "design must be an array"),
        ({"design": np.empty((200, 0)), "intercept": False}, "design has no columns"),
        ({"intercept": "no"}, "intercept must be one of"),
        ({"init": mvt.Params([0], [[1]], 3)}, "init must be a Regression"),
        ({"init": LINE, "intercept": False}, r"init.coef must have shape \(..., 3, 1\)"),
        (
            {"design": DESIGN.assign(size=DESIGN["size"][1:]), "nan_policy": "raise"},
            r"design holds nan in row 0, column 1 \('size'\)",
        ),
    ],
)
def test_a_wrong_argument_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mvt.regress(**{"y": Y, "design": DESIGN, **arguments})


def test_a_design_rebuilt_from_shuffled_rows_gets_a_warning():
    y = Y.reset_index(drop=True).sample(frac=1, random_state=0)
    design = pd.DataFrame(DESIGN.to_numpy()[y.index], columns=DESIGN.columns)
    with pytest.warns(mvt.FitWarning, match=r"one of design and y has the default index.*design.to_numpy"):
        mvt.regress(y, design)
    assert_same_regression(mvt.regress(y, design.to_numpy()), mvt.regress(Y, DESIGN), 1e-6)


def test_what_follows_a_fit_needs_a_design_just_for_a_regression():
    with pytest.raises(TypeError, match="needs its design"):
        mvt.standard_errors(LINE, Y)
    with pytest.raises(TypeError, match="is for the result of regress"):
        mvt.diagnostics(mvt.fit(draws(200, 2)), draws(200, 2), design=DESIGN)
    with pytest.raises(TypeError, match=r"regress\(\), which has no 'loc'"):
        mvt.bootstrap(0, Y, design=DESIGN, loc=0)


@pytest.mark.slow
def test_every_container_gives_the_regression_of_its_numbers():
    wanted = mvt.regress(Y.to_numpy(), DESIGN.to_numpy())
    fit = mvt.regress(Y, DESIGN[::-1])
    assert (fit.columns, fit.design_columns, fit.coef.shape) == (("fund",), tuple(DESIGN), (4, 1))
    assert_same_regression(fit, wanted)
    assert_same_regression(mvt.regress(Y.astype(np.float32), DESIGN), wanted, 1e-5)
    assert_same_regression(mvt.regress(Y, [DESIGN, DESIGN.iloc[::-1, ::-1]]), wanted)
    assert_same_regression(mvt.regress(Y, DESIGN.assign(one=True).iloc[:, [3, 0, 1, 2]], intercept=False), wanted)
    assert mvt.regress(Y, DESIGN.iloc[:, ::-1], init=fit).n_iter == mvt.regress(Y, DESIGN, init=fit).n_iter

    short = mvt.regress(Y[5:], DESIGN[5:])
    long = pd.concat({"old": DESIGN.assign(y=Y), "new": DESIGN.assign(y=Y)[5:]}, names=["fund"]).reset_index("fund")
    by_fund = long.groupby("fund")
    batches = [
        ({"new": Y[5:], "old": Y}, DESIGN),
        ({"new": Y[5:], "old": Y}, {"old": DESIGN, "new": DESIGN[5:]}),
        (by_fund.y, by_fund[list(DESIGN)]),
        (by_fund.y, long[list(DESIGN)]),
    ]
    for y, design in batches:
        fits = mvt.regress(y, design)
        assert fits.to_pandas().index.tolist() == ["new", "old"]
        assert_same_regression(fits[0], short)
        assert_same_regression(fits[1], wanted)
        errors = mvt.standard_errors(fits, y, design=design)
        np.testing.assert_allclose(errors.coef[0], mvt.standard_errors(short, Y[5:], design=DESIGN[5:]).coef, rtol=1e-6)


@pytest.mark.slow
def test_a_design_with_no_columns_gives_the_fit_of_a_location():
    x = draws(200, 2)
    np.testing.assert_allclose(mvt.regress(x, np.empty((200, 0))).coef[0], mvt.fit(x).loc, atol=1e-6)


@pytest.mark.slow
def test_a_shared_design_is_not_copied_for_each_response():
    y = np.broadcast_to(Y.to_numpy()[:, None], (30_000, 200, 1))
    mvt.regress(y[:2], DESIGN)
    tracemalloc.start()
    assert mvt.regress(y, DESIGN).converged.all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30_000 * DESIGN.to_numpy().nbytes / 2


@pytest.mark.slow
def test_the_bootstrap_draws_each_row_with_its_design():
    resamples = mvt.bootstrap(4, Y, 400, design=DESIGN[::-1])
    rows = np.asarray(jax.random.randint(jax.random.key(4), (400, 200), 0, 200))[7]
    assert_same_regression(resamples[7], mvt.regress(Y.to_numpy()[rows], DESIGN.to_numpy()[rows]), 1e-5)
    errors = mvt.standard_errors(mvt.regress(Y, DESIGN), Y, design=DESIGN)
    np.testing.assert_allclose(resamples.coef.std(0), errors.coef, rtol=0.2)
