import numpy as np
import pytest

import mvt_jax as mvt
from tests.helpers import assert_same_summary, small_spec
from tests.study.engine.test_any_method import assert_within_its_error, cells

pytestmark = pytest.mark.slow


def test_the_level_holds_and_each_replicate_has_draws_of_its_own():
    cases = [{"name": "null"}, {"name": "shifted", "loc": [0.4, 0]}]
    tests = [{"name": "centre", "null": {"loc": [0, 0]}, "replicates": 9}]
    spec = {"replicates": 512, "alpha": 0.1, "data": {"cases": cases, "p": 2, "df": 4, "n": 200}, "tests": tests}
    result = mvt.study.run(spec)
    rows, stored = cells(result, "centre"), result.estimates(0)
    assert_within_its_error(rows.loc[0, "p_value", "rejection_rate"], 0.1)
    assert rows.value[1, "p_value", "rejection_rate"] > 0.9
    # With shared draws, the p-value would fall as the statistic rises.
    assert (np.diff(stored.sort_values("statistic").p_value) > 0).mean() > 0.2
    direct = mvt.ratio_test(mvt.study.replicate_data(spec, 0, 300), {"loc": [0, 0]}, replicates=0)
    assert stored.statistic[300] == pytest.approx(direct.statistic, abs=1e-6)
    assert_same_summary(mvt.study.run(spec | {"block_size": 100}), result)
    assert result.plot("p_value", "rejection_rate", "loc_1").axes[0].get_xlabel() == "loc_1"


def test_a_regressions_test_names_its_covariate_as_the_summary_does():
    tests = [{"name": name, "null": {"coef": name}, "replicates": 0} for name in ("x1", "x2")]
    spec = small_spec(data={"coef": [1, 0, 1], "df": 6, "n": 200}, outliers=None, estimators=None, tests=tests)
    result = mvt.study.run(spec)
    rates = result.table("p_value", "rejection_rate").iloc[0]
    assert (rates.x1 < 0.12, rates.x2) == (True, 1)
    assert cells(result, "x2").value[0, "p_value", "rejection_rate_difference"] == pytest.approx(1 - rates.x1)
