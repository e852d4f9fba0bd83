"""`mvt-jax paper`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mvt_jax.commands.console import say, show_table
from mvt_jax.extras import MissingExtraError
from mvt_jax.study import paper
from mvt_jax.study.store.folder import write_whole
from mvt_jax.study.store.tables import csv_bytes

_DESIGNS = {
    "matched": "Design: matched. Data are drawn with 4/3 of the scatter that the paper states, and errors are "
    "measured against the stated one. This was inferred from the published tables; it is not the authors' word.",
    "stated": "Design: stated. Data are drawn with the scatter that the paper states, which does not give its tables.",
}
_AUTOMATIC_COLUMNS = ("loc_distance", "scatter_distance", "inv_df", "inv_df_mse", "q")


def _with_error(row: dict[str, Any]) -> str:
    return f"{row['value']:.4f} ({row['mcse']:.4f})"


def _published_rows(rows: list[dict[str, Any]], case: str, n: int) -> Iterator[list[object]]:
    ml, mlq = (
        [row for row in rows if (row["case"], row["n"], row["estimator"]) == (case, n, name)] for name in ("ML", "MLq")
    )
    for position, pair in enumerate(zip(ml, mlq, strict=True)):
        cells = [cell for row in pair for cell in (_with_error(row), f"{row['published']:.4f}")]
        yield ["" if position else n, pair[0]["quantity"], *cells]


def _show_automatic(rows: list[dict[str, Any]]) -> None:
    cells = {
        (row["case"], row["n"], row["estimator"], row["quantity"]): f"{row['value']:.3f} ({row['mcse']:.3f})"
        for row in rows
    }
    groups = (
        [
            [case, n, name, *(cells[case, n, name, key] for key in _AUTOMATIC_COLUMNS)]
            for n in paper.SIZES
            for name in ("ML", "auto")
        ]
        for case in paper.CASES
    )
    title = 'Third table: q="auto", which sees only the data and removes the bias, on the stated design'
    title += (
        ". The true 1/df is 0.333. The table gives 1/df since a few small samples look normal, and their df of up to "
        "1,000 would rule a mean of df"
    )
    show_table(title, ["case", "n", "", "loc\ndistance", "scatter\ndistance", "1/df", "MSE of\n1/df", "q"], groups, 3)


def main(replicates: int, seed: int, design: str, out: Path | None) -> int:
    if out is not None:
        out.mkdir(parents=True, exist_ok=True)
    rows, failed = paper.published_tables(design, replicates, seed)
    say(_DESIGNS[design])
    say(
        f"{replicates:,} replicates, seed {seed}. Each has five outliers, uniform on [35, 40]. "
        "As in the paper, MLq's q "
        "is chosen by the true parameters, here from 0.88 to 0.99 for each replicate: no user can make that choice. "
        "Brackets hold Monte Carlo standard errors."
    )
    for case, scatter in paper.CASES.items():
        groups = (_published_rows(rows, case, n) for n in paper.SIZES)
        headings = ["n", "quantity", "ML", "published", "MLq", "published"]
        show_table(f"Table {case}: loc = (2, 1), scatter = {scatter}, df = 3", headings, groups, 2)
    say(f"Failed fits: {failed:,}")
    automatic, failed = paper.automatic_table(replicates, seed)
    _show_automatic(automatic)
    say(f"Failed fits: {failed:,}")
    if out is None:
        return 0

    write_whole(out / "tables.csv", csv_bytes(paper.COLUMNS, rows))
    write_whole(out / "auto.csv", csv_bytes([key for key in paper.COLUMNS if key != "published"], automatic))
    try:
        from mvt_jax.commands.paper_figures import write_figures
    except MissingExtraError as error:
        say(f"Wrote tables.csv and auto.csv to {out}. No figures: {error}")
    else:
        write_figures(out, seed)
        say(f"Wrote tables.csv, auto.csv, table3.csv, table4.csv and figure1.png to figure4.png to {out}")
    return 0
