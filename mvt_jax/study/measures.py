"""Performance measures and their Monte Carlo standard errors, after Morris, White and Crowther (2019).

Every measure is a function of the count, mean and sum of squared deviations of some variable over
the replicates. Those three merge exactly across blocks, so no estimate has to stay in memory.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mvt_jax.distribution.params import Params
from mvt_jax.results import parameter_columns
from mvt_jax.solvers.status import Status

# (estimator, quantity, variable) -> (count, mean, sum of squared deviations)
Moments = dict[tuple[str, str, str], tuple[int, float, float]]

COLUMNS = (
    *("scenario", "case", "n", "true_df", "outliers", "outlier_count", "estimator", "quantity", "measure"),
    *("value", "mcse", "truth", "used", "replicates"),
)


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


def _moments_of(values: np.ndarray) -> tuple[int, float, float]:
    mean = values.mean() if len(values) else 0.0
    return len(values), float(mean), float(((values - mean) ** 2).sum())


@np.errstate(all="ignore")  # an infinite df is a valid estimate, and a valid truth
def block_moments(by_estimator: Mapping[str, Estimates], truth: Params, reference: str | None) -> Moments:
    """Measures use the replicates that converged; a difference, those on which both estimators did."""
    converged = {name: each.status <= Status.DF_AT_BOUND for name, each in by_estimator.items()}
    variables = {name: _variables(each, truth) for name, each in by_estimator.items()}
    moments: Moments = {}
    for name, estimates in by_estimator.items():
        for (quantity, variable), values in variables[name].items():
            moments[name, quantity, variable] = _moments_of(values[converged[name]])
            if reference is not None and name != reference:
                difference = values - variables[reference][quantity, variable]
                moments[name, quantity, f"{variable}_difference"] = _moments_of(
                    difference[converged[name] & converged[reference]]
                )
        if estimates.limits is not None:
            low, high, true = (parameter_columns(Params(*map(np.asarray, each))) for each in (*estimates.limits, truth))
            for quantity, value in true.items():
                covered = (low[quantity] <= value.astype(low[quantity].dtype)) & (
                    value.astype(low[quantity].dtype) <= high[quantity]
                )
                moments[name, quantity, "coverage"] = _moments_of(covered[~np.isnan(low[quantity])])
        moments[name, "q", "mean"] = _moments_of(estimates.q[converged[name] & ~np.isnan(estimates.q)].astype(float))
        for status in Status:
            moments[name, "status", status.name] = _moments_of(estimates.status == status)
    return moments


def merged(blocks: Iterable[Moments]) -> Moments:
    """By the pairwise update of Chan, Golub and LeVeque, which does not cancel."""
    total: Moments = {}
    for moments in blocks:
        for key, (count, mean, squares) in moments.items():
            earlier, earlier_mean, earlier_squares = total.setdefault(key, (0, 0.0, 0.0))
            if count and earlier:
                both, gap = earlier + count, mean - earlier_mean
                squares += earlier_squares + gap * gap * earlier * count / both
                total[key] = (
                    both,
                    earlier_mean + gap * count / both if math.isfinite(gap) else earlier_mean + mean,
                    squares,
                )
            elif count:
                total[key] = count, mean, squares
    return total


def _measures(
    quantity: str, variable: str, moments: tuple[int, float, float], truth: float
) -> Iterator[tuple[str, float, float]]:
    """Each measure that a variable gives, with its value and Monte Carlo standard error."""
    count, mean, squares = moments
    mean = mean if count else math.nan
    deviation = math.sqrt(squares / (count - 1)) if count > 1 else math.nan
    if quantity == "status":
        yield variable, round(mean * count), math.sqrt(squares)
    elif variable == "coverage":
        yield variable, mean, math.sqrt(squares) / count if count else math.nan
    else:
        error = deviation / math.sqrt(max(count, 1))
        yield variable, mean, error
        if variable == "mean" and not math.isnan(truth):
            yield "bias", 0.0 if mean == truth else mean - truth, error
            yield "empirical_se", deviation, deviation / math.sqrt(2 * max(count - 1, 1))


def scenario_columns(number: int, scenario: Mapping[str, Any]) -> dict[str, Any]:
    """The columns that identify a scenario, from its description."""
    outliers = scenario["outliers"] or {"name": "", "count": 0}
    values = (number, scenario["case"], scenario["n"], float(scenario["df"]), outliers["name"], outliers["count"])
    return dict(zip(COLUMNS, values, strict=False))


def summary_rows(
    number: int, scenario: Mapping[str, Any], moments: Moments, replicates: int
) -> Iterator[dict[str, Any]]:
    true = _quantities(Params(scenario["loc"], scenario["scatter"], float(scenario["df"])))
    for (estimator, quantity, variable), each in moments.items():
        truth = float(true.get(quantity, math.nan))
        for measure, value, mcse in _measures(quantity, variable, each, truth):
            values = (estimator, quantity, measure, value, mcse, truth, each[0], replicates)
            yield {**scenario_columns(number, scenario), **dict(zip(COLUMNS[-len(values) :], values, strict=True))}
