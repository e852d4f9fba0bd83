"""The root mean squared error of 1/df over ML's: for q="auto", two other rules, and the best fixed q.

Usage: python -m benchmarks.choose_q. The tests of the tails had their constants chosen on the TUNING designs alone.
"""

import numpy as np

import mvt_jax as mvt
from benchmarks.common import contaminated, print_table
from mvt_jax.selection.choose_q import q_grid
from mvt_jax.selection.contradictions import covariance_tables, tabled

REPLICATES = 4000
FAR = (20, 40)
# n, p, df, outliers, and the box that they are drawn from
TUNING = [
    *((200, 2, 3, count, FAR) for count in (0, 5, 20)),
    *((50, 2, 3, count, FAR) for count in (0, 3)),
    *((1000, 2, 3, count, FAR) for count in (0, 25)),
    *((200, 2, 10, count, (8, 12)) for count in (0, 5)),
    *((200, p, 3, count, FAR) for p in (1, 5) for count in (0, 10)),
    *((200, 2, 1, count, (500, 1000)) for count in (0, 10)),
]
HELD_OUT = [
    *((100, 3, 5, count, (-60, 60)) for count in (0, 5)),
    *((500, 10, 4, count, FAR) for count in (0, 25)),
    *((500, 1, 2, count, (100, 200)) for count in (0, 25)),
    *((100, 3, np.inf, count, (10, 15)) for count in (0, 3)),
    (500, 3, 5, 1, (1e6, 2e6)),
    (500, 3, 5, 25, (3, 5)),
    (500, 3, 5, 150, FAR),
    (500, 3, 5, 50, (-0.1, 0.1)),
    (25, 3, 5, 2, FAR),
    (500, 3, 0.7, 0, FAR),
]


def other_rules(path: mvt.Fit, n: int, p: int) -> list[np.ndarray]:
    """1/df by a Hausman test against the smallest usable q, and by Warwick and Jones' estimated MSE."""
    eta, usable = 1 / path.df, path.converged & (path.df > 0.1)
    steps, datasets = np.arange(len(eta))[:, None], np.arange(eta.shape[1])
    last = len(eta) - 1 - usable[::-1].argmax(0)
    smallest = eta[last, datasets]

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return tabled(smallest)(covariance_tables(tuple(q_grid(p, extended=True)), p, False).eta, a, b) / n

    spread = np.sqrt(np.abs(covariance(steps, steps) + covariance(last, last) - 2 * covariance(steps, last)))
    hausman = (usable & (eta - smallest <= 1.5 * spread)).argmax(0)
    estimated_mse = np.where(usable, (eta - smallest) ** 2 + 4 * covariance(steps, steps), np.inf).argmin(0)
    return [eta[hausman, datasets], eta[estimated_mse, datasets]]


def main() -> None:
    for title, designs in (("Tuning designs", TUNING), ("Held-out designs", HELD_OUT)):
        rows, ratios = [], []
        for n, p, df, outliers, box in designs:
            x = contaminated(REPLICATES, n, p, outliers, df, box, seed=1)
            path, automatic = (
                mvt.fit(x, q=q_grid(p, extended=True)[:, None], consistent=True, init="robust"),
                mvt.fit(x, q="auto"),
            )
            estimates = np.array([1 / automatic.df, *other_rules(path[:-1], n + outliers, p), *(1 / path.df)])
            errors = np.sqrt(np.nanmean((estimates - 1 / df) ** 2, axis=1))
            ratios.append(np.append(errors[:3], errors[3:][path.converged.mean(1) >= 0.99].min()) / errors[3])
            added = f"{outliers} on [{box[0]:g}, {box[1]:g}]" if outliers else "none"
            rows.append([n, p, f"{df:g}", added, *(f"{ratio:.2f}" for ratio in ratios[-1])])
        rows.append(["", "", "", "geometric mean", *(f"{ratio:.2f}" for ratio in np.exp(np.log(ratios).mean(0)))])
        print(title, end="\n\n")
        print_table(["n", "p", "df", "Outliers", '`"auto"`', "Hausman test", "Estimated MSE", "Best fixed q"], rows)


if __name__ == "__main__":
    main()
