"""`mvt-jax study`."""

from pathlib import Path

from mvt_jax.commands.console import say, show_table
from mvt_jax.solvers.status import Status
from mvt_jax.study.measures import scenario_columns
from mvt_jax.study.running import read_source, run, stored_bytes
from mvt_jax.study.spec import parse


def dry_run(path: Path) -> int:
    spec = parse(read_source(path))
    rows = [scenario_columns(*each) for each in enumerate(spec.describe()["scenarios"])]
    show_table("Scenarios", list(rows[0]), [[list(row.values()) for row in rows]], 2)
    fits = spec.replicates * len(spec.scenarios) * len(spec.estimators)
    say(f"Estimators: {', '.join(estimator.name for estimator in spec.estimators)}")
    say(
        f"{spec.replicates:,} replicates of each scenario: {fits:,} fits, "
        f"and about {stored_bytes(spec) / 1e6:,.1f} MB of disk."
    )
    return 0


def main(path: Path, out: Path, scheduler: str | None) -> int:
    summary = run(path, out, scheduler=scheduler).summary
    counts = summary[summary.quantity == "status"].groupby(["estimator", "measure"], sort=False).value.sum()
    seen = [status.name for status in Status if counts[:, status.name].sum()]
    rows = [[name, *(f"{counts[name, status]:,.0f}" for status in seen)] for name in summary.estimator.unique()]
    show_table("Fits by status", ["estimator", *seen], [rows])
    say(f"Wrote summary.csv and report.html to {out}")
    return 0
