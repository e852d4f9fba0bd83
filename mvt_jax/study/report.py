"""One self-contained HTML page of a study's plots and tables."""

import base64
import io
import json
import math
import warnings
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

import numpy as np

from mvt_jax.extras import require
from mvt_jax.study.result import Result

_SCENARIOS_PER_FIGURE = 24
_MOST_QUANTITIES = 24  # beyond it, the entries of loc and scatter are left to summary.csv
_PANELS = {
    ("loc_distance", "mean"): "Mean distance of location",
    ("scatter_distance", "mean"): "Mean distance of scatter",
    ("inv_df", "bias"): "Bias of 1/df",
    ("inv_df", "mse"): "MSE of 1/df",
    ("df", "coverage"): "Coverage of df",
}
_HEADINGS = {
    "mean": "Mean",
    "bias": "Bias",
    "empirical_se": "Empirical SE",
    "mse": "MSE",
    "coverage": "Coverage",
    "mean_difference": "Mean less reference",
    "mse_difference": "MSE less reference",
}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; max-width: 92rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% } pre, .scroll { overflow-x: auto } h3 { margin-bottom: .3rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th, td { padding: .15rem .7rem; text-align: right; white-space: nowrap } small { color: #666 }
th { border-bottom: 1px solid #444 } tr.first td { border-top: 1px solid #ddd } .text { text-align: left }
"""


def scenario_label(row: Any) -> str:
    outliers = f"{row.outlier_count} outliers ({row.outliers})" if row.outlier_count else "no outliers"
    return ", ".join(filter(None, [row.case, f"n = {row.n}", f"df = {row.true_df:g}", outliers]))


def _figure(summary: Any, labels: Mapping[int, str], names: list[str], coverage: float | None) -> str:
    panels = {key: title for key, title in _PANELS.items() if coverage or key[1] != "coverage"}
    height = 1.3 + len(labels) * (0.2 + 0.09 * len(names))
    figure = require("matplotlib.figure", "study").Figure((3 + 2.3 * len(panels), height), layout="constrained")
    place = {number: position for position, number in enumerate(labels)}
    for axes, ((quantity, measure), title) in zip(
        figure.subplots(1, len(panels), sharey=True), panels.items(), strict=True
    ):
        rows = summary[(summary.quantity == quantity) & (summary.measure == measure) & summary.scenario.isin(place)]
        handles = []
        for k, name in enumerate(names):
            own = rows[(rows.estimator == name) & np.isfinite(rows.value)]
            heights = own.scenario.map(place).to_numpy(float) + 0.6 * (k + 0.5) / len(names) - 0.3
            handles.append(
                axes.errorbar(own.value, heights, xerr=1.96 * own.mcse.fillna(0), fmt="os^Dv"[k % 5], markersize=4)
            )
        axes.axvline(coverage if measure == "coverage" else 0, color="0.5", linewidth=0.8)
        axes.set_title(title, fontsize=10)
        axes.set_yticks(range(len(labels)), labels.values(), parse_math=False)
        axes.set_ylim(len(labels) - 0.5, -0.5)
        axes.locator_params(axis="x", nbins=4)
        axes.grid(axis="y", color="0.92")
    legend = figure.legend(
        handles, ["name"] * len(names), loc="outside lower center", ncols=min(len(names), 5), frameon=False
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    image = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # a name may hold a character that the font lacks
        figure.savefig(image, format="svg", metadata={"Date": None})
    source = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="Performance by scenario and estimator" src="data:image/svg+xml;base64,{source}">'


def _table(headings: list[str], rows: list[tuple[bool, list[str]]], text_columns: int) -> str:
    def line(tag: str, cells: list[str]) -> str:
        return "".join(f"<{tag}{' class=text' * (k < text_columns)}>{cell}</{tag}>" for k, cell in enumerate(cells))

    body = "\n".join(f"<tr{' class=first' * first}>{line('td', cells)}</tr>" for first, cells in rows)
    return f"<div class=scroll><table><tr>{line('th', headings)}</tr>\n{body}</table></div>"


def _scenario_tables(rows: Any, names: list[str]) -> Iterator[str]:
    cells = {(row.quantity, row.estimator, row.measure): row for row in rows.itertuples()}
    statuses = list(rows[rows.quantity == "status"].measure.unique())
    counts = [
        (False, [escape(name), *(f"{cells['status', name, status].value:,.0f}" for status in statuses)])
        for name in names
    ]
    yield _table(["Estimator", *statuses], counts, 1)

    quantities = [quantity for quantity in rows.quantity.unique() if quantity != "status"]
    quantities = quantities if len(quantities) <= _MOST_QUANTITIES else quantities[-5:]
    measures = [measure for measure in _HEADINGS if (rows.measure == measure).any()]

    def shown(row: Any) -> str:
        return "" if row is None or math.isnan(row.value) else f"{row.value:.4g} <small>({row.mcse:.2g})</small>"

    body = []
    for quantity in quantities:
        for k, name in enumerate(names):
            mean = cells[quantity, name, "mean"]
            truth = "" if k or math.isnan(mean.truth) else f"{mean.truth:.4g}"
            values = [shown(cells.get((quantity, name, measure))) for measure in measures]
            body.append((k == 0, ["" if k else quantity, escape(name), truth, *values, f"{mean.used:,}"]))
    yield "<p></p>" + _table(
        ["Quantity", "Estimator", "Truth", *(_HEADINGS[measure] for measure in measures), "Used"], body, 2
    )


def report_html(manifest: Mapping[str, Any], result: Result) -> str:
    design, summary = manifest["design"], result.summary
    names = [estimator["name"] for estimator in design["estimators"]]
    labels = [(row.Index, f"{row.Index}: {scenario_label(row)}") for row in result.scenarios.itertuples()]
    failures = summary[(summary.quantity == "status") & ~summary.measure.isin(["CONVERGED", "DF_AT_BOUND"])].value.sum()
    parts = [
        f"<!doctype html><html lang=en><meta charset=utf-8><title>Monte Carlo study</title><style>{_STYLE}</style>",
        "<meta name=viewport content='width=device-width, initial-scale=1'><h1>Monte Carlo study</h1>",
        f"<p>{manifest['replicates']:,} replicates of each of {len(labels):,} scenarios, in {design['dtype']}, "
        f"with seed {design['seed']}. Failed fits: {failures:,.0f}. "
        "Each measure uses the fits that converged. Bars are 95% Monte "
        "Carlo intervals, and brackets hold Monte Carlo standard errors. Differences are paired with the reference, "
        f"<b>{escape(design['reference'])}</b>. summary.csv has every figure in full.</p><h2>Overview</h2>",
    ]
    for start in range(0, len(labels), _SCENARIOS_PER_FIGURE):
        parts.append(_figure(summary, dict(labels[start : start + _SCENARIOS_PER_FIGURE]), names, design["coverage"]))
    parts.append("<h2>Scenarios</h2>")
    for (_, label), (_, rows) in zip(labels, summary.groupby("scenario"), strict=True):
        parts += [f"<h3>{escape(label)}</h3>", *_scenario_tables(rows, names)]
    provenance = "\n".join(f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in manifest["spec"].items())
    versions = "; ".join(", ".join(map(" ".join, run.items())) for run in manifest["versions"])
    parts.append(f"<h2>Spec</h2><pre>{escape(provenance)}</pre><p><small>{escape(versions)}</small></p></html>")
    return "\n".join(parts)
