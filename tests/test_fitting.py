import dataclasses
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import mvt_jax as mvt
from tests.helpers import DATA, assert_same, draws, with_outliers

X = draws(3, 200, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": 3.0}, r"x must have shape \(..., n, p\)"),
        ({"x": [[1, 2], [3]]}, "x must be a rectangular array"),
        ({"x": [X[0], X[1, :, :1]]}, r"x\[1\] must have shape \(n, 2\)"),
        ({"x": [X[0, :, 0], X[0, :9, 0]]}, "each must be 2-D"),
        ({"q": 0}, r"q must be in \(0, 1\]"),
        ({"q": [0.9, np.nan, 1]}, r"q must be in \(0, 1\]"),
        ({"q": "best"}, "q must be a number"),
        ({"q": [0.9, 0.8]}, r"q has batch shape \(2,\).*\(3,\) of x"),
        ({"df": -1}, "df must be positive"),
        ({"df": np.nan}, "df must be positive"),
        ({"loc": [0, 0, 0]}, r"loc must have shape \(..., 2\)"),
        ({"loc": [0, np.inf]}, "loc must be finite"),
        ({"weights": np.ones(7)}, r"weights must have shape \(..., 200\)"),
        ({"weights": -np.ones(200)}, "weights must be finite and non-negative"),
        ({"weights": np.full(200, np.nan)}, "weights must be finite and non-negative"),
        ({"method": "newton"}, "method must be one of"),
        ({"nan_policy": "drop"}, "nan_policy must be one of"),
        ({"weight_type": "analytic"}, "weight_type must be one of"),
        ({"init": "mcd"}, 'or "robust", but is .mcd.'),
        ({"consistent": "yes"}, "consistent must be one of"),
        ({"df_bounds": (5, 2)}, "df_bounds must be"),
        ({"tol": 0}, "tol must be a positive number"),
        ({"max_iter": 0}, "max_iter must be a positive integer"),
        ({"max_iter": 2.5}, "max_iter must be a positive integer"),
        ({"init": (0, 1, 3)}, "init must be a Params or a Fit"),
        ({"init": mvt.Params([0], [[1]], 3)}, "init.loc must have shape"),
        ({"init": mvt.Params([0, 0], -np.eye(2), 3)}, "init.scatter must be positive definite"),
    ],
)
def test_a_wrong_argument_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mvt.fit(**{"x": X, **arguments})


def test_one_warning_covers_a_call_and_points_at_the_caller():
    x = X.copy()
    x[0, 0, 0], x[2, :, 1] = np.nan, 1
    with pytest.warns(
        mvt.FitWarning, match=r"2 of 3 fits failed.\n1 DEGENERATE \(first at 2\).*\n1 NONFINITE"
    ) as caught:
        fit = mvt.fit(x)
    assert [warning.filename for warning in caught] == [__file__]
    assert repr(fit) == "Fit(batch=(3,), p=2, CONVERGED: 1, DEGENERATE: 1, NONFINITE: 1)"
    with pytest.raises(ValueError, match="NONFINITE"):
        fit[0].to_scipy()


def test_a_fit_is_an_immutable_pytree_that_indexes_and_pickles():
    fits = mvt.fit(X, q=[[1], [0.9]])
    with pytest.raises(dataclasses.FrozenInstanceError):
        fits.df = 3
    assert_same(pickle.loads(pickle.dumps(fits)), fits, 0)
    assert_same(jax.tree.map(lambda leaf: leaf[1], fits), fits[1], 0)
    assert [len(fits), fits[..., 0].scatter.shape, fits[fits.q < 1].loc.shape] == [2, (2, 2, 2), (3, 2)]
    assert [each.q for each in fits[:, 0]] == [1, 0.9]
    with pytest.raises(IndexError):
        fits[0, 0, 0]


def test_covariance_and_scipy():
    fits = mvt.fit(X[0], df=[1.5, 4, np.inf])
    np.testing.assert_allclose(fits.cov, fits.scatter * np.array([np.nan, 2, 1])[:, None, None])
    np.testing.assert_allclose(fits[1].to_scipy().logpdf(X[0]), mvt.logpdf(X[0], *fits[1].params))
    with pytest.raises(ValueError, match="index it first"):
        fits.to_scipy()


def test_column_names_reach_the_summary_and_the_frame():
    fits = mvt.fit(pd.DataFrame(X[0], columns=["height", "mass"]), q=[[1, 0.9]])
    frame = fits.to_pandas()
    assert frame.loc[(0, 1), ["scatter_height_mass", "q", "status"]].tolist() == [
        fits.scatter[0, 1, 0, 1],
        0.9,
        "CONVERGED",
    ]
    lines = str(fits[0, 1]).splitlines()
    assert lines[0].startswith("Multivariate t by MLq, q = 0.9: CONVERGED")
    assert [line.split() for line in lines[2:]] == [
        ["height", "mass"],
        ["loc", *(f"{value:.5g}" for value in fits.loc[0, 1])],
        [],
        ["scatter", "height", "mass"],
        ["height", *(f"{value:.5g}" for value in fits.scatter[0, 1, 0])],
        ["mass", *(f"{value:.5g}" for value in fits.scatter[0, 1, 1])],
    ]
    assert len(fits[0, 0].to_pandas()) == 1


def test_the_print_says_when_auto_chose_q():
    fits = mvt.fit(np.stack([X[0], with_outliers(X[0, 10:], 10)]), q="auto", weights=1)
    assert 'by ML (q="auto" chose q = 1): CONVERGED' in str(fits[0])
    assert f'q = {fits.q[1]:.4g} (chosen by q="auto")' in str(fits[1])
    assert "auto" not in str(mvt.fit(X)[0])


def test_global_settings_are_left_as_they_were():
    before = dict(jax.config.values)
    assert mvt.fit(X).df.dtype == np.float64
    assert jax.config.values == before
    assert jax.numpy.ones(1).dtype == np.float32


def test_scipy_gets_a_right_distribution_or_none():
    fit = mvt.fit(X[0] * [1e-2, 1e2])
    np.testing.assert_allclose(fit.to_scipy().logpdf(fit.loc), mvt.logpdf(fit.loc, *fit.params))
    for df in (None, np.inf):
        with pytest.raises(ValueError, match="rescale"):
            mvt.fit(X[0] * [1e-6, 1e3], df=df).to_scipy()


def test_pickles_of_the_first_release_still_work():
    stored, x = pickle.loads((DATA / "results_0.1.0.pickle").read_bytes()), draws(200, 2, df=5)
    old, frame = stored["fit"], pd.DataFrame(x, columns=["bond", "stock"])
    new = mvt.fit(frame, q=[1, 0.9], consistent=True)
    assert_same(old, new)
    assert jax.tree.structure(old) == jax.tree.structure(new)
    assert (old.to_pandas().columns == new.to_pandas().columns).all()
    assert "stock" in str(old[1])
    np.testing.assert_allclose(
        mvt.standard_errors(old, frame[["stock", "bond"]]).loc, mvt.standard_errors(new, x).loc, rtol=1e-5
    )
    assert_same(mvt.fit(x, init=stored["params"]), new[0])


def test_fits_under_the_policies_that_drop_rows_are_pytrees_of_one_structure():
    fits = [mvt.fit(X[0], nan_policy=policy) for policy in ("propagate", "omit", "raise")]
    assert len(jax.tree.map(lambda *leaves: np.stack(leaves), *fits)) == 3


def test_a_result_works_under_the_strict_modes_of_jax():
    wanted = mvt.fit({"a": X[0], "b": X[1]})
    fits = jax.tree.map(jax.numpy.asarray, wanted)
    with jax.transfer_guard("disallow"), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        cov, converged, table, one = fits.cov, fits.converged, fits[::-1].to_pandas(), fits[1]
        text, distribution = str(one) + repr(fits), one.to_scipy()
    np.testing.assert_allclose(cov, wanted.cov, rtol=1e-5)
    assert (converged.tolist(), table.index.tolist(), text.count("CONVERGED")) == ([True, True], ["b", "a"], 2)
    np.testing.assert_allclose(distribution.df, wanted.df[1], rtol=1e-6)
