"""The warning names the cause, and what it suggests works."""

import re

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
    assert "larger q" in warning_of(mvt.fit, x, weights=few, q=0.7)
    message = warning_of(mvt.fit, x, weights=few)
    assert ("larger q" in message, "fix df" in message) == (False, True)
    assert mvt.fit(x, weights=few, df=4).converged.all()


@pytest.mark.parametrize(
    ("b", "cause"),
    [(5.0, "column 'b' of x is constant"), (1e6 * X[:, 0] + 3, "columns 'a' and 'b' of x are collinear")],
    ids=["constant", "collinear"],
)
def test_a_degenerate_column_is_named(b, cause):
    assert cause in warning_of(mvt.fit, pd.DataFrame({"a": X[:, 0], "b": b}))


def test_too_few_rows_are_counted():
    assert "too few rows: 2 can be used" in warning_of(mvt.fit, X, weights=np.arange(200) < 2)


@pytest.mark.slow
def test_missing_cells_that_leave_nothing_to_estimate_from():
    frame = pd.DataFrame(draws(200, 3), columns=list("abc"))
    sparse, apart = frame.assign(b=frame.b[:1]), frame.assign(a=frame.a[:100], c=frame.c[100:])
    assert "observed cells in column 'b' of x" in warning_of(mvt.fit, sparse, nan_policy="marginalize")
    assert "never observed together: 'a' and 'c'" in warning_of(mvt.fit, apart, nan_policy="marginalize")
    assert "infinity is not a missing" in warning_of(
        mvt.fit, frame.replace(frame.a[0], np.inf), nan_policy="marginalize"
    )


DESIGN = pd.DataFrame(draws(200, 3, df=np.inf, seed=1), columns=list("abc"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("c", "cause"),
    [
        (2.0, "column 'c' of design is constant beside the intercept"),
        (0.0, "column 'c' of design is zero"),
        (1e6 * DESIGN.a, "columns 'a' and 'c' of design are collinear;"),
        (1 - DESIGN.a - DESIGN.b, "columns 'a', 'b' and 'c' of design are collinear with the intercept"),
    ],
    ids=["constant", "zero", "multiple", "shares"],
)
def test_a_degenerate_design_is_named(c, cause):
    assert f"DEGENERATE: {cause}" in warning_of(mvt.regress, X[:, 0], DESIGN.assign(c=c))


@pytest.mark.parametrize("exact", [slow(120), slow(180), slow(200)])
def test_an_exact_fit_is_counted(exact):
    y = 1 + DESIGN @ [1, 2, 3] + np.where(np.arange(200) < exact, 0, X[:, 0])
    message = warning_of(mvt.regress, y, DESIGN)
    assert f"COLLAPSED: {exact} of 200 rows are fitted exactly" in message
    if exact < 200:
        assert mvt.regress(y, DESIGN, df=suggested_df(message)).converged
    else:
        assert "least squares" in message
