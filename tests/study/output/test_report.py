import math
import re
from html import unescape

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mvt_jax as mvt
from mvt_jax.study.output.rounding import rounded_to_error
from tests.helpers import small_spec


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (0.006244, 0.0096, ("0.0062", "0.0096")),
        (2.99951, 0.0996, ("3.00", "0.10")),
        (-0.00001, 0.012, ("0.000", "0.012")),
        (123456.7, 2345, ("123,500", "2,300")),
        (1.2345e-9, 2.3e-11, ("1.234e-9", "0.023e-9")),
        (4.567e12, 8.9e12, ("4.6e12", "8.9e12")),
        (0.88, 0, ("0.88", "0")),
        (1.234567, math.nan, ("1.235", "")),
        (math.inf, math.nan, ("inf", "")),
        (math.nan, math.nan, ("", "")),
    ],
)
def test_a_figure_is_rounded_to_its_error(value, error, shown):
    assert rounded_to_error(value, error) == shown


@given(st.floats(-1e5, 1e5), st.floats(1, 10), st.integers(-200, 200))
def test_rounding_moves_a_figure_by_a_twentieth_of_its_error_at_most(ratio, digits, exponent):
    error = digits * 10.0**exponent
    for text, exact in zip(rounded_to_error(ratio * error, error), (ratio * error, error), strict=True):
        assert abs(float(text.replace(",", "")) - exact) <= 0.0501 * error
        assert len(text) <= 15


def text_in_view(page):
    unfolded = re.sub(r"<details>.*?</details>|<(style|svg).*?</\1>", "", page, flags=re.DOTALL)
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", unfolded)).split())


def test_the_page_says_what_was_simulated_leads_with_a_few_measures_and_folds_the_rest(tmp_path):
    summary = mvt.study.run(small_spec(), tmp_path).summary.set_index(["scenario", "estimator", "quantity", "measure"])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    top, _, rest = text_in_view(page).partition("Overview")
    for words in ("loc = [2, 1]; scatter = [[1, 0], [0, 1]]; df = 3", "from [35, 35] to [40, 40]", "with q = 0.88"):
        assert words in top
    assert (page.count('role="img"'), "Against number of outliers" in rest) == (5, True)
    bias = summary.loc[1, "ML", "inv_df", "bias"]
    table = rest.partition("1: n = 200, df = 3, 5 outliers, box ")[2]
    assert table.startswith("Estimator Distance of location Distance of shape Bias of 1/df MSE of 1/df")
    assert f" {bias.value:.4f} ({bias.mcse:.4f}) " in table
    assert "scatter_12" in page
    assert "scatter_12" not in rest


@pytest.mark.slow
def test_a_hundred_scenarios_are_drawn_against_each_axis_and_folded(tmp_path):
    data = {"p": 2, "df": [2, 3, 5, 10, "inf"], "correlation": [0, 0.3, 0.6, 0.9], "n": 200}
    outliers = {"count": 5, "distance": [2, 4, 8, 16, 32]}
    estimators = [{"name": "moments", "function": "moments"}]
    mvt.study.run(small_spec(data=data, outliers=outliers, estimators=estimators, replicates=64), tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall(r"<b>Against (.*?)</b>", page) == ["df", "distance of outliers", "correlation"]
    assert (page.count("<details open>"), page.count("<details><summary>99: "), "<h3>" in page) == (4, 1, False)
    assert not re.search(r'd="[^"]*(nan|inf)', page)
