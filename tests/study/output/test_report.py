import math
import re
from html import unescape

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mvt_jax as mvt
from mvt_jax.study.output import report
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


def test_the_page_leads_with_the_inverse_of_df_and_folds_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_SCENARIOS_PER_PLOT", 1)
    summary = mvt.study.run(small_spec(), tmp_path).summary.set_index(["scenario", "estimator", "quantity", "measure"])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (page.count("<img"), page.count("<details open>")) == (8, 1)
    in_view = re.sub(r"<details>.*?</details>", "", page, flags=re.DOTALL)
    text = " ".join(unescape(re.sub(r"<[^>]*>", " ", in_view)).split())
    bias = summary.loc[1, "ML", "inv_df", "bias"]
    table = text.partition("1: n = 200, df = 3, 5 outliers (box) ")[2]
    assert table.startswith("Estimator Bias of 1/df MSE of 1/df")
    assert f" ML {bias.value:.4f} ({bias.mcse:.4f}) " in table
    assert "scatter_12" in page
    assert "scatter_12" not in text
