"""The level, power and speed of `ratio_test` and `goodness_of_fit`.

python -m benchmarks.hypotheses level|power|shape|speed
"""

import argparse
import itertools
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import mvt_jax as mvt
from benchmarks.common import contaminated, median_seconds, print_machine, print_table, seconds, t_draws

DF = 4
NULLS = {"loc": {"loc": 0}, "coef": {"coef": 1}, "df": {"df": DF}, "normal": {"df": np.inf}}
ROBUST_Q = {1: 0.85, 2: 0.85, 5: 0.9}
# Few replicates cost power, but with 19 or 39 the level is exactly 5% unless one of them fails.
REPLICATES = {30: 39, 200: 19}


def rejected(p_value: np.ndarray) -> str:
    """The percentage among the tests that have a p-value, and of those that have none if it is 1 or more."""
    failed = 100 * np.isnan(p_value).mean()
    return f"{100 * (p_value[~np.isnan(p_value)] <= 0.05).mean():.1f}" + (f" ({failed:.0f})" if failed >= 1 else "")


def level(options: argparse.Namespace) -> None:
    rows = []
    for name, n, p in itertools.product(options.nulls, options.n, options.p):
        rng = np.random.default_rng([list(NULLS).index(name), n, p])
        x = t_draws(rng, (options.datasets, n, p), np.inf if name == "normal" else DF)
        design = rng.standard_normal((n, 2)) if name == "coef" else None
        test = partial(mvt.ratio_test, x, NULLS[name], design=design, replicates=options.replicates or REPLICATES[n])
        simulated = [rejected(test(q=q).p_value) for q in (1, ROBUST_Q[p])]
        simulated.append("" if options.no_auto else rejected(test(q="auto").p_value))
        rows.append([name, n, p, *simulated, rejected(test(q=ROBUST_Q[p], replicates=0).p_value)])
    print_table(["Null", "n", "p", "q = 1", "q < 1", "auto", "q < 1, asymptotic"], rows)


def hotelling(x: np.ndarray) -> np.ndarray:
    (n, p), mean = x.shape[-2:], x.mean(-2)
    centred = x - mean[:, None]
    t_squared = n * (n - 1) * (mean * np.linalg.solve(centred.mT @ centred, mean[..., None])[..., 0]).sum(-1)
    return stats.f.sf(t_squared * (n - p) / (p * (n - 1)), p, n - p)


def power(options: argparse.Namespace) -> None:
    def data(n: int, df: float, outliers: int = 0, box: tuple[int, int] = (20, 40)) -> np.ndarray:
        return contaminated(options.datasets, n - outliers, 2, outliers, df, box)

    cases = {
        "normal": {
            "normal": data(200, np.inf),
            "normal, 5 rows on [20, 40]": data(200, np.inf, 5),
            "normal, 20 rows on [20, 40]": data(200, np.inf, 20),
            "normal, 5 rows on [5, 7]": data(200, np.inf, 5, (5, 7)),
            "df = 5": data(200, 5),
            "df = 10": data(200, 10),
        },
        "loc": {
            "normal": data(100, np.inf),
            "normal, shifted": data(100, np.inf) - 0.25,
            "df = 3": data(100, 3),
            "df = 3, shifted": data(100, 3) - 0.25,
            "df = 3, 5 rows on [8, 12]": data(100, 3, 5, (8, 12)),
            "the same, shifted": data(100, 3, 5, (8, 12)) - 0.25,
        },
    }
    rows = [
        [
            name,
            label,
            rejected(hotelling(x)) if name == "loc" else "",
            *(rejected(mvt.ratio_test(x, NULLS[name], q=q, replicates=99).p_value) for q in (1, 0.85, "auto")),
        ]
        for name in options.nulls
        for label, x in list(cases.get(name, {}).items())[slice(*options.cases)]
    ]
    print_table(["Null", "Data", "Hotelling", "q = 1", "q = 0.85", "auto"], rows)


def shape(options: argparse.Namespace) -> None:
    rng, size = np.random.default_rng(0), (options.datasets, 200, 2)
    skewed = t_draws(rng, size, DF)
    skewed[..., 0] *= np.where(rng.random(size[:2]) < stats.norm.cdf(3 * skewed[..., 0]), 1, -1)
    cases = {
        "df = 4": t_draws(rng, size, DF),
        "normal": t_draws(rng, size, np.inf),
        "uniform": rng.random(size),
        "df = 4, one column skewed": skewed,
        "df = 4, 5 rows on [20, 40]": contaminated(options.datasets, 195, 2, 5, DF),
    }
    tests = list(itertools.product(("distance", "symmetry"), (1, 0.85)))
    rows = [
        [label, *(rejected(mvt.goodness_of_fit(x, statistic=kind, q=q, replicates=19).p_value) for kind, q in tests)]
        for label, x in cases.items()
    ]
    print_table(["Data", *(f"{kind}, q = {q}" for kind, q in tests)], rows)


def speed(options: argparse.Namespace) -> None:
    rng, rows = np.random.default_rng(0), []
    for name, q in itertools.product(options.nulls, (1, 0.85)):
        x = t_draws(rng, (999, 200, 2), np.inf if name == "normal" else DF)
        design = rng.standard_normal((200, 2)) if name == "coef" else None
        shared: dict[str, Any] = {"q": q, "consistent": True, "df_bounds": (0.1, np.inf)}
        runs = {"test": partial(mvt.ratio_test, x[0], NULLS[name], design=design, q=q)}
        if design is None:
            runs |= {"free": partial(mvt.fit, x, **shared), "null": partial(mvt.fit, x, **shared, **NULLS[name])}
        else:
            runs |= {"free": partial(mvt.regress, x, design, **shared)}
            runs |= {"null": partial(mvt.regress, x, design[:, :1], **shared)}
        times = median_seconds(runs, 15)
        bare = times["free"] + times["null"]
        rows.append([name, q, f"{1e3 * times['test']:.0f}", f"{1e3 * bare:.0f}", f"{times['test'] / bare:.2f}"])
    print_table(["Null", "q", "Test, ms", "Its 1,998 fits, ms", "Ratio"], rows)

    x = t_draws(rng, (200, 1), DF)[:, 0]
    ours = median_seconds({"ours": partial(mvt.goodness_of_fit, x)}, 15)["ours"]
    theirs = seconds(lambda: stats.goodness_of_fit(stats.t, x, n_mc_samples=999).pvalue)
    print(f"goodness_of_fit: {1e3 * ours:.0f} ms; SciPy's: {theirs:.1f} s; ratio {theirs / ours:.0f}")


if __name__ == "__main__":
    tables = {table.__name__: table for table in (level, power, shape, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--datasets", type=int, default=3000)
    parser.add_argument("--nulls", nargs="+", choices=NULLS, default=list(NULLS))
    parser.add_argument("--n", nargs="+", type=int, choices=REPLICATES, default=list(REPLICATES))
    parser.add_argument("--p", nargs="+", type=int, choices=ROBUST_Q, default=list(ROBUST_Q))
    parser.add_argument("--cases", nargs=2, type=int, default=[None], help="a start and a stop, among those of power")
    parser.add_argument("--replicates", type=int, help="for level")
    parser.add_argument("--no-auto", action="store_true", help="leave out the slowest column of level")
    chosen = parser.parse_args()
    print_machine()
    tables[chosen.table](chosen)
