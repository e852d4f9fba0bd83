"""Performance measures and their Monte Carlo standard errors, after Morris, White and Crowther (2019).

Every measure is a function of the moments of some variable over the replicates.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mvt_jax.distribution.params import Params
from mvt_jax.results import parameter_columns
from mvt_jax.solvers.status import Status
from mvt_jax.study.measures.moments import Moments

MomentTable = dict[tuple[str, str, str], Moments]  # by estimator, quantity and variable


class Estimates(NamedTuple):
    """One estimator on one block."""

    params: Params
    status: Any
    q: Any
    n_iter: Any
    limits: tuple[Params, Params] | None


def _quantities(params: Params) -> dict[str, Any]:
    params = Params(*(np.asarray(value, float) for value in params))
    return {**parameter_columns(params), "inv_df": 1 / params.df}


def _variables(estimates: Estimates, truth: Params) -> dict[tuple[str, str], np.ndarray]:
    """Each per-replicate variable that is averaged, and compared with the reference estimator."""
    variables, true = {}, _quantities(truth)
    for quantity, values in _quantities(estimates.params).items():
        variables[quantity, "mean"] = values
        variables[quantity, "mse"] = np.where(values == true[quantity], 0, values - true[quantity]) ** 2
    loc_error, scatter_error = (np.nan_to_num(np.subtract(estimates.params[k], truth[k], dtype=float)) for k in (0, 1))
    variables["loc_distance", "mean"] = np.sqrt((loc_error**2).sum(1))
    variables["scatter_distance", "mean"] = np.abs(np.linalg.eigvalsh(scatter_error)).max(1)
    return variables


@np.errstate(all="ignore")  # an infinite df is a valid estimate, and a valid truth
def block_moments(by_estimator: Mapping[str, Estimates], truth: Params, reference: str | None) -> MomentTable:
    """Measures use the replicates that converged; a difference, those on which both estimators did."""
    converged = {name: each.status <= Status.DF_AT_BOUND for name, each in by_estimator.items()}
    variables = {name: _variables(each, truth) for name, each in by_estimator.items()}
    moments: MomentTable = {}
    for name, estimates in by_estimator.items():
        for (quantity, variable), values in variables[name].items():
            moments[name, quantity, variable] = Moments.of(values[converged[name]])
            if reference is not None and name != reference:
                difference = values - variables[reference][quantity, variable]
                moments[name, quantity, f"{variable}_difference"] = Moments.of(
                    difference[converged[name] & converged[reference]]
                )
        if estimates.limits is not None:
            low, high, true = (parameter_columns(Params(*map(np.asarray, each))) for each in (*estimates.limits, truth))
            for quantity, value in true.items():
                covered = (low[quantity] <= value.astype(low[quantity].dtype)) & (
                    value.astype(low[quantity].dtype) <= high[quantity]
                )
                moments[name, quantity, "coverage"] = Moments.of(covered[~np.isnan(low[quantity])])
        moments[name, "q", "mean"] = Moments.of(estimates.q[converged[name] & ~np.isnan(estimates.q)].astype(float))
        for status in Status:
            moments[name, "status", status.name] = Moments.of(estimates.status == status)
    return moments


@np.errstate(all="ignore")
def with_higher_moments(moments: MomentTable, estimates: Any) -> MomentTable:
    """Add the third and fourth powers that a block of format 1 lacks, from the Arrow table of its estimates."""
    columns = {name: estimates[name].to_numpy() for name in estimates.column_names}
    converged = np.isin(columns["status"], [Status.CONVERGED.name, Status.DF_AT_BOUND.name])
    used = {name: converged & (columns["estimator"] == name) for name in {key[0] for key in moments}}
    columns["inv_df"] = 1 / columns["df"].astype(float)
    completed = dict(moments)
    for (name, quantity, variable), stored in moments.items():
        if variable == "mean" and quantity in columns:
            found = Moments.of(columns[quantity][used[name]].astype(float))
            completed[name, quantity, variable] = stored._replace(cubes=found.cubes, fourths=found.fourths)
    return completed


def merged(blocks: Iterable[MomentTable]) -> MomentTable:
    total: MomentTable = {}
    for moments in blocks:
        for key, each in moments.items():
            total[key] = total[key].merged(each) if key in total else each
    return total


def _measures(quantity: str, variable: str, moments: Moments, truth: float) -> Iterator[tuple[str, float, float]]:
    """Each measure that a variable gives, with its value and Monte Carlo standard error."""
    count, mean, squares, deviation = moments.size, moments.mean, moments.squares, moments.deviation
    mean = mean if count else math.nan
    if quantity == "status":
        yield variable, round(mean * count), math.sqrt(squares)
    elif variable == "coverage":
        yield variable, mean, math.sqrt(squares) / count if count else math.nan
    else:
        error = deviation / math.sqrt(max(count, 1))
        yield variable, mean, error
        if variable == "mean" and not math.isnan(truth):
            yield "bias", 0.0 if mean == truth else mean - truth, error
            yield "empirical_se", deviation, moments.error_of_deviation


def scenario_columns(number: int, scenario: Mapping[str, Any]) -> dict[str, Any]:
    """The columns that identify a scenario, from its description."""
    outliers = scenario["outliers"] or {"name": "", "count": 0}
    columns = {"scenario": number, "case": scenario["case"], "n": scenario["n"], "true_df": float(scenario["df"])}
    columns |= {"outliers": outliers["name"], "outlier_count": outliers["count"]}
    return columns | ({"missing": scenario["missing"]} if "missing" in scenario else {})


def summary_rows(
    number: int, scenario: Mapping[str, Any], moments: MomentTable, replicates: int
) -> Iterator[dict[str, Any]]:
    true = _quantities(Params(scenario["loc"], scenario["scatter"], float(scenario["df"])))
    for (estimator, quantity, variable), each in moments.items():
        truth = float(true.get(quantity, math.nan))
        for measure, value, mcse in _measures(quantity, variable, each, truth):
            yield {
                **scenario_columns(number, scenario),
                **{"estimator": estimator, "quantity": quantity, "measure": measure},
                **{"value": value, "mcse": mcse, "truth": truth, "used": each.size, "replicates": replicates},
            }
