"""`mvt-jax study`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from mvt_jax.commands.console import say, show_table
from mvt_jax.extras import require
from mvt_jax.solvers.status import Status
from mvt_jax.study.measures.performance import scenario_columns
from mvt_jax.study.preflight import checked_spec
from mvt_jax.study.running import read_source, run, stored_bytes
from mvt_jax.study.spec.design import Estimator


def _described(estimator: Estimator) -> str:
    """With its `nan_policy`, which `data.missing` may have chosen."""
    policy = dict(estimator.arguments).get("nan_policy")
    return f'{estimator.name} (nan_policy = "{policy}")' if policy else estimator.name


@contextmanager
def _without_logs_of_dask() -> Iterator[None]:
    """Dask's client logs tracebacks for the failures that the command tells in one line."""
    require("distributed", "cluster")  # which sets the levels when first imported
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado", "asyncio")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def dry_run(path: Path) -> int:
    spec = checked_spec(read_source(path))
    rows = [scenario_columns(*each) for each in enumerate(spec.describe()["scenarios"])]
    show_table("Scenarios", list(rows[0]), [[list(row.values()) for row in rows]], 2)
    fits = spec.replicates * len(spec.scenarios) * len(spec.estimators)
    say(f"Estimators: {', '.join(map(_described, spec.estimators))}")
    say(
        f"{spec.replicates:,} replicates of each scenario: {fits:,} fits, "
        f"and about {stored_bytes(spec) / 1e6:,.1f} MB of disk."
    )
    return 0


def main(path: Path, out: Path, scheduler: str | None) -> int:
    with nullcontext() if scheduler is None else _without_logs_of_dask():
        summary = run(path, out, scheduler=scheduler).summary
    counts = summary[summary.quantity == "status"].groupby(["estimator", "measure"], sort=False).value.sum()
    seen = [status.name for status in Status if counts[:, status.name].sum()]
    rows = [[name, *(f"{counts[name, status]:,.0f}" for status in seen)] for name in summary.estimator.unique()]
    show_table("Fits by status", ["estimator", *seen], [rows])
    say(f"Wrote summary.csv and report.html to {out}")
    return 0
