"""Any subset and order of a batch's keys, rows and columns gives the matching part of the full result, or is loud."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mvt_jax as mvt
from tests.helpers import assert_same, draws

LEVELS = {"east": -50, "north": 0, "south": 100, "west": 7}
COVARIATES = ["a", "b", "c"]
TABLE = pd.DataFrame(draws(800, 5), 1000 + np.arange(800), ["u", "v", *COVARIATES]).assign(site=list(LEVELS) * 200)
TABLE[["u", "v"]] += TABLE.site.map(LEVELS).to_numpy()[:, None]
HOLED = TABLE.assign(u=TABLE.u.mask(TABLE.a > 0.5))

some_keys = st.lists(st.sampled_from(list(LEVELS)), min_size=1, unique=True)
seeds = st.integers(0, 99)
orders = st.permutations(list(TABLE))
containers = st.sampled_from(["dict", "groupby", "unsorted", "polars"])


@cache
def fits():
    return mvt.fit(TABLE.groupby("site")[["u", "v"]])


@cache
def regressions():
    return mvt.regress(TABLE.groupby("site").u, TABLE[COVARIATES])


def part_of(table, keys, seed, columns):
    return pd.concat(
        [table[table.site == key].sample(5 + number, random_state=seed) for number, key in enumerate(keys)]
    )[columns]


def batch_of(part, container):
    if container == "dict":
        return dict(iter(part.groupby("site", sort=False)))
    if container == "polars":
        return pl.DataFrame(part.to_dict("list")).group_by("site")
    return part.groupby("site", sort=container == "groupby")


@given(some_keys, seeds, orders, containers)
def test_imputation_and_diagnostics_of_any_part(keys, seed, columns, container):
    part = part_of(HOLED, keys, seed, columns)
    filled = mvt.impute(fits(), batch_of(part, container))
    filled = pd.concat(filled.values()) if container == "dict" else filled
    distances = mvt.diagnostics(fits(), batch_of(TABLE.loc[part.index, columns], container)).distance
    assert (list(filled.columns), len(distances)) == (columns, len(keys))
    for place, key in enumerate(sorted(keys)):
        rows, (loc, scatter, _) = part[part.site == key], fits().by_key(key).params
        wanted = rows.u.fillna(loc[0] + scatter[0, 1] / scatter[1, 1] * (rows.v - loc[1]))
        np.testing.assert_allclose(filled["u"].to_numpy()[part.site == key], wanted)
        centred = TABLE.loc[rows.index, ["u", "v"]].to_numpy() - loc
        np.testing.assert_allclose(distances[place, : len(rows)], (centred @ np.linalg.inv(scatter) * centred).sum(1))


@given(some_keys, seeds, orders, containers)
def test_predictions_and_residuals_of_any_part(keys, seed, columns, container):
    part = part_of(TABLE, keys, seed, columns)
    coef = {key: regressions().by_key(key).coef[:, 0] for key in keys}
    wanted = np.array([coef[row.site] @ [1, row.a, row.b, row.c] for row in part.itertuples()])
    predicted = regressions().predict(batch_of(part, container))
    assert len(predicted) == len(keys)
    for place, key in enumerate(sorted(keys)):
        np.testing.assert_allclose(predicted[place, : (part.site == key).sum(), 0], wanted[part.site == key])
    residuals = regressions().residuals(part.groupby("site", sort=False).u, batch_of(part, container))
    np.testing.assert_allclose(residuals, part.u - wanted)


@given(some_keys, seeds, orders, containers)
def test_the_errors_of_any_keys(keys, seed, columns, container):
    part = TABLE[TABLE.site.isin(keys)].sample(frac=1, random_state=seed)[columns]
    wanted = mvt.standard_errors(fits(), TABLE.groupby("site")).loc[np.isin(list(LEVELS), keys)]
    np.testing.assert_allclose(mvt.standard_errors(fits(), batch_of(part, container)).loc, wanted)


@given(some_keys, containers)
def test_a_key_that_the_fit_lacks_is_named(keys, container):
    part = part_of(TABLE, keys, 0, list(TABLE)).replace({"site": {keys[0]: "centre"}})
    for call in (lambda batch: mvt.impute(fits(), batch), regressions().predict):
        with pytest.raises((ValueError, mvt.FitWarning), match=r"'centre', which the fit lacks|paired by position"):
            call(batch_of(part, container))
    with pytest.raises(ValueError, match="'centre', which the fit lacks"):
        mvt.diagnostics(fits()[:1], {"centre": part})


def test_lists_beside_a_dict_are_in_its_order():
    parts = {key: TABLE[TABLE.site == key] for key in ("west", "south", "north", "east")}
    ys, designs = [part.u.to_numpy()[:, None] for part in parts.values()], [part[COVARIATES] for part in parts.values()]
    wanted = regressions().residuals(TABLE.groupby("site").u, TABLE)
    keyed = regressions().residuals({key: part.u for key, part in parts.items()}, [each.to_numpy() for each in designs])
    np.testing.assert_allclose(keyed["west"], wanted[TABLE.site == "west"])
    for y in (ys, np.stack(ys)):
        np.testing.assert_allclose(regressions().residuals(y, parts)[0][:, 0], keyed["west"])


def test_arguments_may_have_more_keys_than_the_data_but_not_fewer():
    parts = {key: TABLE.loc[TABLE.site == key, ["u", "v"]] for key in ("south", "east")}
    found = mvt.fit(
        parts, df=dict(zip(LEVELS, [3, 4, 5, 6], strict=True)), loc=TABLE.groupby("site")[["u", "v"]].median()
    )
    assert (found.df.tolist(), found.loc[0].tolist()) == ([5, 3], parts["south"].median().tolist())
    assert mvt.fit(parts, init=fits()).n_iter.max() <= 1
    assert_same(mvt.fit(parts, weights=(0 * TABLE.u + 1).groupby(TABLE.site)), fits()[[2, 0]], 1e-9)
    for q in ({"south": 0.9}, pd.Series({"south": 0.9})):
        with pytest.raises(ValueError, match="the key 'east', which q lacks"):
            mvt.fit(parts, q=q)
