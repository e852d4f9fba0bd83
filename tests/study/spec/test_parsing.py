import codecs

import numpy as np
import pytest
from scipy import stats

import mvt_jax as mvt
from mvt_jax.cli import main
from mvt_jax.study.preflight import checked_spec
from mvt_jax.study.running import read_source
from tests.helpers import ROOT, small_spec

TEXT = (ROOT / "examples" / "outliers.toml").read_text().replace('"MLq"', '"MLq é"')


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("100000", "1e5").encode(),
        TEXT.replace("df = 3", "df = [3.0]").encode(),
    ],
    ids=["bom", "utf16", "utf16be", "crlf", "1e5", "list"],
)
def test_the_same_spec_saved_another_way(content, tmp_path):
    (tmp_path / "plain.toml").write_bytes(TEXT.encode())
    (tmp_path / "other.toml").write_bytes(content)
    assert checked_spec(read_source(tmp_path / "other.toml")) == checked_spec(read_source(tmp_path / "plain.toml"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicats", "did you mean 'replicates'"),
        ("q = 0.88", "consistant = true", "did you mean 'consistent'"),
        ("[[1, 0], [0, 1]]", "[[1, 2], [2, 1]]", "data.scatter must be positive definite"),
        ("[[1, 0], [0, 1]]", "[1, 1]", "2 rows of 2 numbers"),
        ("q = 0.88", "q = 88", "'MLq é': q must be in (0, 1]"),
        ("q = 0.88", "q = [0.8, 0.9]", "add an estimator for each"),
        ("q = 0.88", "loc = [1, 2, 3]", "loc must have shape"),
        ("q = 0.88", 'function = "os.getcwd"', "must be a Python function"),
        ("q = 0.88", 'init = "robuts"', 'init must be "robust", or a table'),
        ("q = 0.88", 'weight_type = "counts"', "weight_type must be"),
        ("df = 3", "df = 3\nmissing = 10", "data.missing is a share"),
        ("q = 0.88", "q = 0,88", "not valid TOML"),
        ("100000", "1.5", "whole number"),
        ("100000", "1" + "0" * 400, "replicates must be"),
        ("df = 3", "df = nan", "data.df must be finite"),
        ("low = 35", "low = 45", "low must not be above"),
        ("low = 35", "low = [[1], 2]", "outliers.low must be a number"),
        ("low = 35", "point = 3", "needs one source"),
        ("[50, 200]", str(list(range(10, 600))), "1,180 scenarios, and the limit is 1,000"),
        ("[50, 200]", "[" * 2000 + "]" * 2000, "not valid TOML"),
        ("MLq é", "ML", "two estimators are named 'ML'"),
        ("seed = 1", "#" * 2**20, "larger than the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_spec_gets_its_cause_and_nothing_is_written(old, new, message, tmp_path, capsys):
    (tmp_path / "spec.toml").write_text(TEXT.replace(old, new), encoding="utf-8")
    assert main(["study", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "fits"),
    [("outliers", "800,000"), ("coverage", "24,000"), ("contamination", "160,000"), ("missing", "36,000")],
)
def test_dry_run_of_each_example(name, fits, capsys):
    assert main(["study", str(ROOT / "examples" / f"{name}.toml"), "--dry-run"]) == 0
    assert f"{fits} fits, and about" in capsys.readouterr().out


def test_each_kind_of_outlier_is_added_to_the_same_clean_rows():
    kinds = [
        {"name": "box", "fraction": [0, 0.5], "low": [1, 5], "high": [2, 9]},
        {"name": "point", "count": 3, "point": -9999},
        {"name": "t", "count": 100, "loc": [50, 0], "scatter": [[4, 0], [0, 1]], "df": "inf"},
    ]
    clean, box, point, cluster = (mvt.study.replicate_data(small_spec(outliers=kinds), k, 3) for k in range(4))
    for spoilt in (box, point, cluster):
        np.testing.assert_allclose(spoilt[:200], clean, rtol=1e-12)
    assert (len(box), point[200:].tolist()) == (300, [[-9999, -9999]] * 3)
    for values, law in [
        (clean[:, 0], stats.t(3, 2)),
        (box[200:, 1], stats.uniform(5, 4)),
        (cluster[200:, 0], stats.norm(50, 2)),
    ]:
        assert stats.kstest(values, law.cdf).pvalue > 1e-3


def test_weights_that_look_relative_get_one_warning_where_their_scale_matters():
    spec = small_spec(outliers=None, estimators=[{"name": "decay", "weights": [0.005] * 200}])
    checked_spec(spec)
    with pytest.warns(mvt.FitWarning, match="sum to 1, .* intervals of estimator 'decay'") as caught:
        checked_spec(spec | {"coverage": True})
    assert len(caught) == 1
