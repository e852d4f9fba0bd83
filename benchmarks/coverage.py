"""How often 95% intervals of each kind hold the truth, by simulation.

Usage: python -m benchmarks.coverage [fit] [regression] [prediction]
"""

import sys
from collections.abc import Iterator
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

import mvt_jax as mvt
from benchmarks.common import print_table, t_draws

REPLICATES = 4_000
SCATTER = np.array([[2.0, 0.8], [0.8, 1.0]])
QS = (1, 0.9, "auto")


class Case(NamedTuple):
    """The true location, or every true coefficient, is zero."""

    name: str
    y: np.ndarray
    arguments: dict[str, Any]
    df: float = 4
    design: np.ndarray | None = None


def fit_cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)

    def draws(n: int, df: float = 4) -> np.ndarray:
        return t_draws(rng, (REPLICATES, n, 2), df) @ np.linalg.cholesky(SCATTER).T

    for n in (20, 50, 200):
        yield Case(f"n = {n}", draws(n), {})
    yield Case("n = 200, normal data", draws(200, np.inf), {}, np.inf)
    holed = np.where(rng.random((REPLICATES, 500, 2)) < 0.3, np.nan, draws(500))
    yield Case("n = 500, 30% of cells missing", holed, {"nan_policy": "marginalize"})
    decay = {"weights": 0.995 ** np.arange(1000), "weight_type": "relative"}
    yield Case("n = 1,000, relative weights that decay by 0.995", draws(1000), decay)


def hill_races() -> np.ndarray:
    with (files("mvt_jax") / "data/hills.csv").open() as file:
        table = np.genfromtxt(file, delimiter=",", names=True)
    return np.column_stack([table["dist"], table["climb"]])


def regression_cases() -> Iterator[Case]:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((200, 2))
    designs = {"The hill races": hill_races(), "n = 20": x[:20], "n = 200": x}
    for size in (1, 2, 5):
        designs[f"n = 200, with a level of {size}"] = np.column_stack([x[:, 0], np.arange(200) < size])
    for name, design in designs.items():
        for df in (4, np.inf):
            yield Case(name, t_draws(rng, (REPLICATES, len(design), 1), df), {}, df, design)
    for name in ("n = 200", "The hill races"):
        first = designs[name][:, :1]
        spread = np.exp(0.5 * (first - first.mean()) / first.std())
        yield Case(
            f"{name}, unequal spread", spread * t_draws(rng, (REPLICATES, len(first), 1), 4), {}, 4, designs[name]
        )


def covered(low: np.ndarray, high: np.ndarray, truth: Any) -> str:
    """The least and the most over the entries, among the fits that have an interval."""
    shares = 100 * ((low <= truth) & (truth <= high)).sum(0) / np.isfinite(low).sum(0)
    return " to ".join(dict.fromkeys(f"{share:.0f}" for share in (shares.min(), shares.max())))


def of_fits() -> None:
    rows = []
    for name, y, arguments, df, _ in fit_cases():
        for q in QS:
            fit = mvt.fit(y, q=q, consistent=True, **arguments)
            kinds = ("sandwich", "model", "conservative")
            limits = [mvt.confidence_intervals(fit, y, arguments.get("weights"), kind=kind) for kind in kinds]
            rows.append([name, q, *(" / ".join(map(covered, *each, (0, SCATTER, df))) for each in limits)])
            name = ""
    print_table(["Data", "q", *kinds], rows)


def of_regressions() -> None:
    rows = []
    for name, y, _, df, design in regression_cases():
        fits = [mvt.regress(y, design, q=q, consistent=True) for q in QS]
        pairs = [*((fit, "conservative") for fit in fits), (fits[0], "sandwich"), (fits[0], "model")]
        limits = [mvt.confidence_intervals(fit, y, kind=kind, design=design) for fit, kind in pairs]
        rows.append([name, f"{df:g}", *(covered(low.coef, high.coef, 0) for low, high in limits)])
    print_table(["Design", "df", "ML", "q = 0.9", '`"auto"`', "ML, sandwich", "ML, model"], rows)


def of_predictions() -> None:
    """For 30 rows and two covariates, at the centre of the design and four deviations out."""
    from scipy import stats

    rng, rows = np.random.default_rng(0), []
    design, new = rng.standard_normal((30, 2)), np.array([[0.0, 0.0], [4.0, 0.0]])
    for df in (2, 4, 10, np.inf):
        y, row = t_draws(rng, (REPLICATES, 30, 1), df), [f"{df:g}"]
        for q in QS:
            table = mvt.summary(mvt.regress(y, design, q=q, consistent=True), y, design=design)
            low, high = stats.t.cdf(table.prediction_intervals(new), df)[..., 0]
            row.append(" / ".join(f"{100 * share:.1f}" for share in np.nanmean(high - low, 0)))
        rows.append(row)
    print_table(["df", "ML", "q = 0.9", '`"auto"`'], rows)


if __name__ == "__main__":
    tables = {"fit": of_fits, "regression": of_regressions, "prediction": of_predictions}
    for name in sys.argv[1:] or tables:
        tables[name]()
