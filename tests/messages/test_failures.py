"""The warning names the cause, and what it suggests works."""

import json
import re

import jax
import numpy as np
import pandas as pd
import pytest

import mvt_jax as mvt
from tests.helpers import draws, slow

X = draws(200, 2)


def warning_of(function, *positional, **named):
    with pytest.warns(mvt.FitWarning) as caught:
        function(*positional, **named)
    assert len(caught) == 1
    return str(caught[0].message)


def suggested_df(message):
    return float(re.search(r"q=1 with df=(\d+) or more", message)[1])


@pytest.mark.parametrize("q", [1, 0.9, slow("auto")])
@pytest.mark.parametrize("tied", [120, 180])
def test_tied_rows_are_counted(tied, q):
    x = np.where(np.arange(200)[:, None] < tied, 0, X)
    message = warning_of(mvt.fit, x, q=q)
    assert f"{tied} of 200 rows are tied" in message
    assert "larger q" not in message
    assert "drop those rows" in message
    assert mvt.fit(x, df=suggested_df(message) * np.array([1, 2, np.inf])).converged.all()
    assert mvt.fit(x, weights=np.arange(200) >= tied).converged


def test_ties_in_one_column_name_it():
    frame = pd.DataFrame(X.copy(), columns=["a", "b"])
    frame.loc[:169, "b"] = 3
    message = warning_of(mvt.fit, {"fine": X, "stale": frame})
    assert "(first at key 'stale'): 170 of 200 rows are tied in column 'b' of x" in message
    assert mvt.fit(frame, df=suggested_df(message)).converged


def test_a_collapse_without_ties_suggests_a_larger_q_only_below_one():
    x, few = draws(200, 200, 2, df=0.5), np.arange(200) < 6
    for q in (0.7, 1):
        message = warning_of(mvt.fit, x, weights=few, q=q)
        assert ("larger q" in message, "add rows" in message) == (q < 1, q == 1)
        assert mvt.fit(x, weights=few, df=suggested_df(message)).converged.all()
    assert mvt.fit(x).converged.all()
    heavy = np.r_[1000, np.ones(199)]
    assert mvt.fit(X, weights=heavy, df=suggested_df(warning_of(mvt.fit, X, weights=heavy, df=4))).converged


@pytest.mark.parametrize(
    ("b", "cause"),
    [(5.0, "column 'b' of x is constant"), (1e6 * X[:, 0] + 3, "columns 'a' and 'b' of x are collinear")],
    ids=["constant", "collinear"],
)
def test_a_degenerate_column_is_named(b, cause):
    frame = pd.DataFrame({"a": X[:, 0], "b": b})
    message = warning_of(mvt.fit, frame)
    assert cause in message
    assert all(mvt.fit(frame.drop(columns=columns)).converged for columns in columns_to_drop(message))


def test_too_few_rows_are_counted():
    message = warning_of(mvt.fit, X, weights=np.arange(200) < 2)
    assert "too few rows: 2 can be used, and a fit of 2 columns needs 3" in message
    assert mvt.fit(X, weights=np.arange(200) < 3).converged


@pytest.mark.slow
def test_missing_cells_that_leave_nothing_to_estimate_from():
    frame = pd.DataFrame(draws(200, 3), columns=list("abc"))
    sparse, apart = frame.assign(b=frame.b[:1]), frame.assign(a=frame.a[:100], c=frame.c[100:])
    assert "observed cells in column 'b' of x" in warning_of(mvt.fit, sparse, nan_policy="marginalize")
    assert "never observed together: 'a' and 'c'" in warning_of(mvt.fit, apart, nan_policy="marginalize")
    for rest in (sparse[["a", "c"]], apart[["a", "b"]], apart[["b", "c"]]):
        assert mvt.fit(rest, nan_policy="marginalize").converged


DESIGN = pd.DataFrame(draws(200, 3, df=np.inf, seed=1), columns=list("abc"))


def columns_to_drop(message):
    """Each set of columns whose removal the warning says is enough."""
    named, remedy = (re.findall(r"'(\w)'", part) for part in message.rsplit("; ", 1))
    return [remedy] if remedy else [[name] for name in named]


@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        ({"c": 2.0}, "column 'c' of design is constant beside the intercept"),
        ({"c": 0.0}, "column 'c' of design is zero"),
        ({"c": 1e6 * DESIGN.a}, "columns 'a' and 'c' of design are collinear; drop one of them"),
        ({"c": 1 - DESIGN.a - DESIGN.b}, "columns 'a', 'b' and 'c' of design are collinear with the intercept"),
        ({"b": -DESIGN.a, "c": 2 * DESIGN.a}, "columns 'a', 'b' and 'c' of design are collinear; drop columns 'b' and"),
    ],
    ids=["constant", "zero", "multiple", "shares", "two relations"],
)
@pytest.mark.slow
def test_a_degenerate_design_is_named(changed, cause):
    design = DESIGN.assign(**changed)
    message = warning_of(mvt.regress, X[:, 0], design)
    assert f"DEGENERATE: {cause}" in message
    for columns in columns_to_drop(message):
        assert mvt.regress(X[:, 0], design.drop(columns=columns)).converged
    if "intercept=False" in message:
        assert mvt.regress(X[:, 0], design, intercept=False).converged


PLANE = 1 + DESIGN @ [0, 2, 3]


def suggested_coefficients(message):
    return json.loads(re.search(r"by the coefficients (\[.*?\])", message)[1])


@pytest.mark.parametrize("arguments", [{}, {"df": np.inf}, {"q": 0.8}], ids=str)
@pytest.mark.slow
def test_a_plane_with_no_noise_has_its_coefficients_in_the_warning(arguments):
    message = warning_of(mvt.regress, PLANE, DESIGN, **arguments)
    assert "200 of 200 rows are fitted exactly" in message
    assert (suggested_coefficients(message), "df" in message, "lstsq" in message) == ([1, 0, 2, 3], False, True)


@pytest.mark.parametrize("outliers", [1, 10, 40])
@pytest.mark.slow
def test_no_df_is_offered_that_would_let_outliers_in(outliers):
    y = PLANE + 50 * (DESIGN.a.rank() <= outliers) * (2 + np.sin(np.arange(200)))
    message = warning_of(mvt.regress, y, DESIGN)
    assert f"{200 - outliers} of 200 rows are fitted exactly" in message
    assert (suggested_coefficients(message), "df" in message) == ([1, 0, 2, 3], False)


@pytest.mark.parametrize("exact", [120, 170])
@pytest.mark.slow
def test_a_df_is_offered_where_the_other_rows_lie_about_the_exact_ones(exact):
    y = PLANE + np.where(np.arange(200) < exact, 0, X[:, 0])
    message = warning_of(mvt.regress, y, DESIGN)
    assert (f"COLLAPSED: {exact} of 200 rows are fitted exactly" in message, "drop those rows" in message) == (
        True,
        True,
    )
    for remedy in ({"df": suggested_df(message)}, {"weights": np.arange(200) >= exact}):
        np.testing.assert_allclose(mvt.regress(y, DESIGN, **remedy).coef[:, 0], [1, 0, 2, 3], atol=0.6)


@pytest.mark.slow
def test_a_rare_level_in_a_bootstrap():
    never_drawn = np.setdiff1d(np.arange(200), jax.random.randint(jax.random.key(0), (4, 200), 0, 200)[1])
    design = DESIGN.assign(c=np.isin(np.arange(200), never_drawn[:3]))
    with pytest.warns(
        mvt.FitWarning, match="(?s)some resamples lack a rare level, such as that of column 'c'.*nanquantile"
    ):
        resamples = mvt.bootstrap(0, X[:, 0], 4, design=design)
    assert np.isfinite(np.nanquantile(resamples.coef, [0.05, 0.95], axis=0)).all()
    message = warning_of(mvt.bootstrap, 0, X[:, 0], 4, design=DESIGN.assign(c=0))
    assert ("zero throughout" in message, "resamples" in message) == (True, False)


def test_the_remedies_for_running_out_of_steps():
    assert "raise max_iter or loosen tol." in warning_of(mvt.fit, X, max_iter=1)
    assert mvt.fit(X, max_iter=20).converged
    assert mvt.fit(X, max_iter=1, tol=0.5).converged


@pytest.mark.slow
def test_the_default_method_is_a_remedy_for_the_others():
    assert "use the default method" in warning_of(mvt.fit, X, max_iter=10, method="em")
    assert mvt.fit(X, max_iter=10).converged


def test_the_remedies_for_nan_and_infinity():
    holed, infinite = (np.where(np.eye(200, 2) > 0, value, X) for value in (np.nan, np.inf))
    assert re.search('"omit" drops.*"marginalize" uses', warning_of(mvt.fit, holed))
    assert re.search('replace it with NaN.*"omit"', warning_of(mvt.fit, infinite, nan_policy="marginalize"))
    assert mvt.fit([holed, infinite], nan_policy="omit").converged.all()
    assert mvt.fit(holed, nan_policy="marginalize").converged


@pytest.mark.slow
def test_times_that_are_already_float32_are_not_called_constant():
    seconds, y = 1.7e9 + np.arange(200), (np.arange(200) + X[:, 0]).astype(np.float32)
    message = warning_of(mvt.regress, y, seconds.astype(np.float32))
    assert "too small beside its size for float32; subtract its mean" in message
    np.testing.assert_allclose(mvt.regress(y, (seconds - seconds.mean()).astype(np.float32)).coef[1], 1, atol=0.01)
