import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mvt_jax as mvt
from mvt_jax.cli import main
from mvt_jax.study.preflight import checked_spec
from tests.helpers import small_spec


def with_missing(shares, **changes):
    return small_spec(data=small_spec()["data"] | {"missing": shares}, **changes)


def test_cells_are_deleted_at_random_from_the_same_data():
    spec = with_missing([0, 0.1, 0.3])
    complete = np.stack([mvt.study.replicate_data(small_spec(), 1, k) for k in range(20)])
    none, few, many = (np.stack([mvt.study.replicate_data(spec, s, k) for k in range(20)]) for s in (3, 4, 5))
    for x in (none, few, many):
        np.testing.assert_allclose(np.where(np.isnan(x), complete, x), complete, rtol=1e-12)
    holes = np.isnan(many)
    assert not np.isnan(none).any()
    assert holes[np.isnan(few)].all()
    assert holes[:, 200:].any()
    np.testing.assert_array_equal(np.isnan(mvt.study.replicate_data(spec, 2, 0)), holes[0, :200])
    for events, chance in [(np.isnan(few), 0.1), (holes, 0.3), (holes.all(-1), 0.09), (holes[::2] & holes[1::2], 0.09)]:
        assert stats.binomtest(int(events.sum()), events.size, chance).pvalue > 1e-3
    size = np.abs(complete - [2, 1])
    assert stats.ks_2samp(size[holes], size[~holes]).pvalue > 1e-3


def test_estimators_marginalize_unless_they_say_otherwise():
    estimators = [{"name": "ML"}, {"name": "whole rows", "nan_policy": "omit"}]

    def policies(spec):
        return [each.get("nan_policy") for each in checked_spec(spec).describe()["estimators"]]

    assert policies(with_missing([0, 0.1], estimators=estimators, outliers=None)) == ["marginalize", "omit"]
    assert policies(small_spec(estimators=estimators[:1], outliers=None)) == [None]


@pytest.mark.parametrize("share", [1, 10, -0.1, "10%", True, [], [0.1, float("nan")]], ids=str)
def test_a_wrong_share_is_refused(share):
    with pytest.raises(mvt.study.SpecError, match=r"data\.missing"):
        mvt.study.run(with_missing(share))


@pytest.mark.slow
def test_a_study_of_missing_cells_follows_them_into_every_output(tmp_path, capsys):
    estimators = [{"name": "ML"}, {"name": "whole rows", "nan_policy": "omit"}]
    spec = with_missing([0, 0.3], estimators=estimators, outliers=None, coverage=True, replicates=400)
    result = mvt.study.run(spec, tmp_path)
    assert result.scenarios.missing.tolist() == [0, 0.3]
    assert pd.read_csv(tmp_path / "summary.csv").groupby("scenario").missing.first().tolist() == [0, 0.3]
    assert "30% missing" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert main(["study", str(tmp_path), "--dry-run"]) == 0
    assert "outlier_count missing" in " ".join(capsys.readouterr().out.split())

    x = mvt.study.replicate_data(tmp_path, 1, 77)
    want = [mvt.fit(x, nan_policy="marginalize").df, mvt.fit(x[~np.isnan(x).any(1)]).df]
    np.testing.assert_allclose(result.estimates(1).query("replicate == 77").df, want, rtol=1e-5)
    values = result.summary.query("scenario == 1 and quantity == 'loc_1'").set_index(["estimator", "measure"]).value
    assert values["ML", "mse"] < 0.9 * values["whole rows", "mse"]
    assert values["ML", "coverage"] == pytest.approx(0.95, abs=0.035)
    with pytest.raises(mvt.study.FolderError, match=r"missing is 0\.3 there and 0\.2"):
        mvt.study.run(spec | {"data": spec["data"] | {"missing": [0, 0.2]}}, tmp_path)
