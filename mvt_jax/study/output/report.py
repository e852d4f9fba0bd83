"""One self-contained HTML page of a study: the leading measures first, and the rest folded away."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from importlib import resources
from typing import Any

from mvt_jax.solvers.status import Status
from mvt_jax.study.output.report_figures import legend, plot
from mvt_jax.study.output.result import Result
from mvt_jax.study.output.rounding import rounded_to_error
from mvt_jax.study.store.manifest import earlier_rule_notice

_SCENARIOS_PER_PLOT = 24
_MOST_ENTRIES = 20  # of loc and scatter; beyond it, they are left to summary.csv
_FAILURES = [status.name for status in Status if status > Status.DF_AT_BOUND]
_LEADING = {
    ("inv_df", "bias"): "Bias of 1/df",
    ("inv_df", "mse"): "MSE of 1/df",
    ("loc_distance", "mean"): "Distance of location",
    ("scatter_distance", "mean"): "Distance of scatter",
    ("df", "coverage"): "Coverage of df",
}
_QUANTITIES = {
    "inv_df": "1/df",
    "df": "df",
    "loc_distance": "Distance of location",
    "scatter_distance": "Distance of scatter",
    "q": "q",
}
_MEASURES = {
    "mean": "Mean",
    "bias": "Bias",
    "empirical_se": "Empirical SE",
    "mse": "MSE",
    "coverage": "Coverage",
    "mean_difference": "Mean less reference",
    "mse_difference": "MSE less reference",
}

Cells = Mapping[tuple[str, str, str], Any]  # a scenario's rows of the summary, by estimator, quantity and measure


def _factors(scenario: Any) -> list[str]:
    outliers = f"{scenario.outlier_count:,} outliers ({scenario.outliers})" if scenario.outlier_count else "no outliers"
    missing = f"{100 * scenario.missing:g}% missing" if hasattr(scenario, "missing") else ""
    return [scenario.case, f"n = {scenario.n:,}", f"df = {scenario.true_df:g}", outliers, missing]


def _labels(scenarios: Any, brief: bool) -> dict[int, str]:
    """A brief label leaves out what all scenarios have in common."""
    factors = [_factors(scenario) for scenario in scenarios.itertuples()]
    varies = [len(set(levels)) > 1 for levels in zip(*factors, strict=True)]
    shown = varies if brief and any(varies) else [True] * len(varies)
    return {
        number: f"{number}: " + ", ".join(level for level, show in zip(levels, shown, strict=True) if level and show)
        for number, levels in enumerate(factors)
    }


def _with_error(row: Any) -> str:
    value, error = rounded_to_error(row.value, row.mcse) if row else ("", "")
    return f"{value} <small>({error})</small>" if value and error else value


def _failures(count: float) -> str:
    return f"<b class=failed>{count:,.0f}</b>" if count else "0"


def _row(name: str, cells: Iterable[str]) -> str:
    return f"<tr><th scope=row>{escape(name)}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"


def _table(headings: list[str], rows: Iterable[str]) -> str:
    for_narrow_screens = ";".join(f"--heading-{k}:'{heading}'" for k, heading in enumerate(headings, 2))
    head = "".join(f"<th>{heading}</th>" for heading in ("Estimator", *headings))
    return "\n".join([f'<table style="{for_narrow_screens}"><thead><tr>{head}</tr></thead><tbody>', *rows, "</table>"])


def _folded(title: str, content: Iterable[str], is_open: bool = False) -> str:
    return "\n".join([f"<details{' open' * is_open}><summary>{title}</summary>", *content, "</details>"])


def _leading_table(cells: Cells, names: list[str], leading: Mapping[tuple[str, str], str]) -> str:
    def row(name: str) -> str:
        failed = sum(cells[name, "status", status].value for status in _FAILURES)
        return _row(name, [*(_with_error(cells.get((name, *key))) for key in leading), _failures(failed)])

    return _table([*leading.values(), "Failed fits"], map(row, names))


def _detail(cells: Cells, names: list[str]) -> Iterator[str]:
    present = {measure for _, _, measure in cells}
    measures = [measure for measure in _MEASURES if measure in present]
    entries = {quantity: quantity for _, quantity, _ in cells if quantity not in (*_QUANTITIES, "status")}
    rows = []
    for quantity, title in (_QUANTITIES | (entries if len(entries) <= _MOST_ENTRIES else {})).items():
        truth = cells[names[0], quantity, "mean"].truth
        truth = "" if math.isnan(truth) else f" <small>truth {truth:.4g}</small>"
        rows.append(f"<tr><th colspan={len(measures) + 2}>{title}{truth}</th></tr>")
        for name in names:
            values = [_with_error(cells.get((name, quantity, measure))) for measure in measures]
            rows.append(_row(name, [*values, f"{cells[name, quantity, 'mean'].used:,}"]))
    yield _table([*(_MEASURES[measure] for measure in measures), "Used"], rows)

    counts = {status.name: [cells[name, "status", status.name].value for name in names] for status in Status}
    seen = {status: numbers for status, numbers in counts.items() if any(numbers)}
    yield "<p></p>"
    yield _table(
        list(seen), (_row(name, [f"{each[k]:,.0f}" for each in seen.values()]) for k, name in enumerate(names))
    )


def _overview(result: Result, names: list[str], leading: Mapping[tuple[str, str], str], level: Any) -> Iterator[str]:
    summary, labels = result.summary, list(_labels(result.scenarios, brief=True).items())
    rows = {key: summary[(summary.quantity == key[0]) & (summary.measure == key[1])] for key in leading}
    for start in range(0, len(labels), _SCENARIOS_PER_PLOT):
        part = dict(labels[start : start + _SCENARIOS_PER_PLOT])
        plots = [plot(rows[key], part, names, leading[key], level if key[1] == "coverage" else 0) for key in leading]
        content = [legend(names), "<div class=plots>", *plots, "</div>"]
        if len(part) == len(labels):
            yield from content
        else:
            yield _folded(f"Scenarios {min(part)} to {max(part)}", content, is_open=start == 0)


def _introduction(manifest: Mapping[str, Any], result: Result) -> Iterator[str]:
    design, summary, count = manifest["design"], result.summary, len(result.scenarios)
    scenarios = f"each of {count:,} scenarios" if count > 1 else "one scenario"
    failed = summary[(summary.quantity == "status") & summary.measure.isin(_FAILURES)].value.sum()
    yield (
        f"<p>{manifest['replicates']:,} replicates of {scenarios}, in {design['dtype']}, with seed {design['seed']}. "
        f"Failed fits: {_failures(failed)}.</p>"
        "<p>Each measure uses the fits that converged. A distance is the mean distance from the truth. Bars are 95% "
        "Monte Carlo intervals. Brackets hold Monte Carlo standard errors, to which the figures are rounded; "
        "summary.csv has them in full. "
        f"Differences are paired with the reference, <b>{escape(design['reference'])}</b>.</p>"
    )
    if notice := earlier_rule_notice(manifest["auto_rule"], design):
        yield f"<p class=notice>{escape(notice)}</p>"


def _provenance(manifest: Mapping[str, Any]) -> Iterator[str]:
    spec = "\n".join(f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in manifest["spec"].items())
    yield f"<pre>{escape(spec)}</pre>"
    for who, key in (("Run with", "versions"), ("Workers had", "worker_versions")):
        yield from (f"<p>{who} {escape(', '.join(map(' '.join, each.items())))}.</p>" for each in manifest[key])


def report_html(manifest: Mapping[str, Any], result: Result) -> str:
    level = manifest["design"]["coverage"]
    names = [estimator["name"] for estimator in manifest["design"]["estimators"]]
    leading = {key: title for key, title in _LEADING.items() if level or key[1] != "coverage"}
    style = resources.files("mvt_jax.study.output").joinpath("report.css").read_text(encoding="utf-8")
    parts = [
        f"<!doctype html><html lang=en><meta charset=utf-8><title>Monte Carlo study</title><style>{style}</style>",
        "<meta name=viewport content='width=device-width, initial-scale=1'><h1>Monte Carlo study</h1>",
        *_introduction(manifest, result),
        "<h2>Overview</h2>",
        *_overview(result, names, leading, level),
        "<h2>Scenarios</h2>",
    ]
    labels = _labels(result.scenarios, brief=False)
    for number, rows in result.summary.groupby("scenario"):
        cells = {(row.estimator, row.quantity, row.measure): row for row in rows.itertuples()}
        parts += [f"<h3>{escape(labels[number])}</h3>", _leading_table(cells, names, leading)]
        parts.append(_folded("Every measure", _detail(cells, names)))
    return "\n".join([*parts, "<h2>Source</h2>", _folded("Spec and versions", _provenance(manifest)), "</html>"])
