import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mvt_jax as mvt
from mvt_jax.study.engine import blocks
from mvt_jax.study.preflight import checked_spec
from tests.helpers import small_spec
from tests.study.engine.test_any_method import assert_within_its_error, cells

pytestmark = pytest.mark.slow

LINE = {"coef": [1, 2], "scatter": 4, "df": 6, "n": 200}


def least_squares(y, design):
    slope = jax.numpy.cov(design[:, 0], y)[0, 1] / design.var(ddof=1)
    return {"coef": [y.mean() - slope * design.mean(), slope]}


def test_least_squares_has_its_exact_mse_on_a_fixed_design_and_on_a_drawn_one(tmp_path):
    dose, variance = np.linspace(0, 3, 200) ** 2, 4 * 6 / (6 - 2)
    cases = [{"name": "fixed", "design": pd.DataFrame({"dose": dose})}, {"name": "drawn", "design": 1}]
    estimators = [{"name": "regress", "df": np.inf}, {"name": "own", "function": least_squares}]
    spec = small_spec(
        data=LINE | {"cases": cases}, outliers=None, estimators=estimators, replicates=4096, block_size=512
    )
    result = mvt.study.run(spec, tmp_path)
    rows, with_ones = cells(result, "regress"), np.column_stack([np.ones(200), dose])
    fixed = variance * np.linalg.inv(with_ones.T @ with_ones).diagonal()
    drawn = variance * np.array([(200 - 2) / (200 * (200 - 3)), 1 / (200 - 3)])
    for scenario, exact in enumerate((fixed, drawn)):
        for quantity, want in zip(("coef_intercept", "coef_x1"), exact, strict=True):
            assert_within_its_error(rows.loc[scenario, quantity, "mse"], want)
            assert abs(cells(result, "own").value[scenario, quantity, "mse_difference"]) < 1e-9
    y, design = mvt.study.replicate_data(spec, 0, 7)
    assert (y.shape, design[:, 0].tolist()) == ((200,), dose.tolist())


@pytest.mark.parametrize("replace", [False, True])
def test_outliers_lie_off_the_plane_and_out_along_the_first_covariate(replace):
    data = {"coef": [[1, 0], [2, -1], [0.5, 3]], "scatter": 4, "df": 6, "n": 200, "missing": [0, 0.2]}
    spec = small_spec(data=data, outliers={"count": 100, "distance": 5, "leverage": 8, "replace": replace})
    y, design = mvt.study.replicate_data(spec, 0, 1)
    errors = y - np.column_stack([np.ones(len(y)), design]) @ data["coef"]
    assert len(y) == (200 if replace else 300)
    for values, law in [
        (errors[:-100, 0], stats.t(6, 0, 2)),
        (design[:-100, 0], stats.norm()),
        (errors[-100:, 0], stats.norm(10, 2)),
        (errors[-100:, 1], stats.norm(0, 2)),
        (design[-100:, 0], stats.norm(8)),
        (design[-100:, 1], stats.norm()),
    ]:
        assert stats.kstest(values, law.cdf).pvalue > 1e-3
    with_holes, same_design = mvt.study.replicate_data(spec, 1, 1)
    assert (0.1 < np.isnan(with_holes).mean() < 0.3, (same_design == design).all()) == (True, True)


def test_a_generator_of_a_regression_gives_the_pair_and_leverage_is_in_its_own_units():
    def generator(rng, n, truth):
        x = rng.uniform(0, 100, n)
        return truth.coef[0] + truth.coef[1] * x, x

    data = {"coef": [1, 2], "n": 200, "host_generator": generator}
    spec = small_spec(data=data, outliers={"count": 5, "point": -3, "leverage": 10})
    y, design = mvt.study.replicate_data(spec, 0, 0)
    np.testing.assert_allclose(y - 1 - 2 * design[:, 0], [0] * 200 + [-3] * 5, atol=1e-9)
    np.testing.assert_allclose(design[200:] - design[195:200], 10 * design[:200].std())
    with pytest.raises(mvt.study.SpecError, match=r"must return the pair \(y, design\)"):
        checked_spec(spec | {"data": data | {"host_generator": lambda rng, n, truth: rng.random(n)}})


def test_a_regressions_estimates_and_intervals_are_those_of_direct_calls_in_both_layouts():
    estimators = [{"name": "MLq", "q": 0.9, "consistent": True}, {"name": "origin", "intercept": False}]
    spec = small_spec(data=LINE, outliers=None, estimators=estimators, coverage=0.9, replicates=8)
    stored, (y, design) = mvt.study.run(spec).estimates().query("replicate == 3"), mvt.study.replicate_data(spec, 0, 3)
    line = mvt.regress(y, design, q=0.9, consistent=True)
    low, _ = mvt.confidence_intervals(line, y, design=design, level=0.9)
    want = [each.coef[1, 0] for each in (line, low, mvt.standard_errors(line, y, design=design))]
    np.testing.assert_allclose(stored[["coef_x1", "coef_x1_low", "coef_x1_se"]].iloc[0], want, rtol=1e-5)
    origin = mvt.regress(y, design, intercept=False).coef[0, 0]
    np.testing.assert_allclose(stored[["coef_intercept", "coef_x1"]].iloc[1], [0, origin], rtol=1e-5)

    whole = blocks.run_block(checked_spec(spec | {"estimators": estimators[:1]}), blocks.Block(0, 0, 8), None, True)
    assert whole.estimates["MLq"].columns["coef_x1_low"][3] == pytest.approx(want[1], rel=1e-5)
