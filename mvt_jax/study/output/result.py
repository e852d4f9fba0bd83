"""A finished study, as DataFrames and figures."""

from collections.abc import Callable, Mapping
from typing import Any

from mvt_jax.extras import require
from mvt_jax.study.engine.blocks import Block
from mvt_jax.study.engine.scheduling import blocks_of
from mvt_jax.study.measures.summary import scenario_rows
from mvt_jax.study.output.axes import Axes, axis_named
from mvt_jax.study.output.charts import chart
from mvt_jax.study.output.figure import figure_of
from mvt_jax.study.output.rounding import rounded_to_error


def _labels(levels: list[Any]) -> list[Any]:
    """`to_latex` would print the float 3 as 3.000000, and a level that is absent as NaN."""
    if all(isinstance(level, int | str) for level in levels):
        return levels
    return ["" if level is None else level if isinstance(level, str) else f"{level:.7g}" for level in levels]


class Result:
    """What `run` and `load` return.

    Attributes:
        summary: A DataFrame with a row for each scenario, estimator, quantity and measure, and the
            columns `value`, `mcse` and `used` among others.
        scenarios: A DataFrame with a row for each scenario, indexed by its number. Both have the
            columns `missing`, `p`, `correlation`, `distance` and `leverage` only if the spec has that key.

    Example:
        >>> result = mvt.study.run(spec)
        >>> result.estimates().shape[0], len(result.scenarios)
        (100, 1)
        >>> result.table("inv_df", "mse").columns.tolist()
        ['ML']
    """

    def __init__(
        self, manifest: Mapping[str, Any], rows: list[dict[str, Any]], read_block: Callable[[Block], Any]
    ) -> None:
        pandas = require("pandas", "study")
        self._manifest, self._read_block = manifest, read_block
        self.summary = pandas.DataFrame(rows)
        self.scenarios = pandas.DataFrame(scenario_rows(manifest["design"])).set_index("scenario")

    def estimates(self, scenario: int | None = None) -> Any:
        """A DataFrame with a row for each replicate and estimator, of one scenario or of all."""
        if not self._manifest["design"]["keep_estimates"]:
            raise ValueError("this study kept summaries only; replicate_data gives back any dataset")
        numbers = range(len(self.scenarios))
        if scenario is not None and scenario not in numbers:
            raise ValueError(f"scenario must be from 0 to {len(numbers) - 1}, but is {scenario!r}")
        sizes = self._manifest["replicates"], self._manifest["block_size"]
        tables = [
            self._read_block(block)
            for k in (numbers if scenario is None else [scenario])
            for block in blocks_of(k, *sizes)
        ]
        return require("pyarrow", "study").concat_tables(tables, promote_options="default").to_pandas()

    def _rows(self, quantity: str, measure: str) -> Any:
        rows = self.summary
        for column, value, whose in (("quantity", quantity, "this study"), ("measure", measure, quantity)):
            if value not in (present := rows[column].unique().tolist()):
                raise ValueError(f"{whose} has no {column} {value!r}; it has {', '.join(present[:60])}")
            rows = rows[rows[column] == value]
        return rows

    def table(self, quantity: str, measure: str, *, mcse: bool = False) -> Any:
        """One measure as a DataFrame, with a row for each scenario and a column for each estimator that has it.

        The index holds the axes of the design that vary. With `mcse=True` a cell is text, such as "0.0620 (0.0031)":
        the figure rounded to its Monte Carlo standard error, and that error.
        """
        pandas, rows, axes = require("pandas", "study"), self._rows(quantity, measure), Axes(self._manifest)
        if mcse:
            pairs = map(rounded_to_error, rows.value, rows.mcse)
            rows = rows.assign(value=[f"{value} ({error})" if value and error else value for value, error in pairs])
        table = rows.pivot(index="scenario", columns="estimator", values="value")
        names = [each["name"] for each in self._manifest["design"]["estimators"] if each["name"] in table]
        table = table.reindex(index=self.scenarios.index, columns=names).rename_axis(columns=None)
        levels = [pandas.Index(_labels(axes.along(axis)), name=axis) for axis in axes.varying]
        if levels:
            table.index = levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)
        return table.fillna("") if mcse else table

    def plot(self, quantity: str, measure: str, against: str) -> Any:
        """A matplotlib figure of one measure, with a line for each estimator and 95% Monte Carlo intervals.

        Args:
            quantity: As in `summary`.
            measure: As in `summary`.
            against: An axis of the design: `"n"`, `"df"`, `"p"`, `"correlation"`, `"case"`, `"missing"`, `"q"`, or
                the outliers' `"count"`, `"fraction"`, `"kind"`, `"distance"` or `"leverage"`. The true value of a
                quantity, such as `"loc_1"`, serves too. Each combination of the other axes gets a panel.
        """
        rows, axes = self._rows(quantity, measure), Axes(self._manifest)
        drawn = chart(rows, self._manifest["design"], axes, axis_named(str(against)))
        if not drawn.panels:
            varying = ", ".join(axes.varying) or "nothing"
            raise ValueError(f"{quantity} cannot be drawn against {against!r}; the scenarios differ in {varying}")
        return figure_of(drawn)

    def __repr__(self) -> str:
        names = [estimator["name"] for estimator in self._manifest["design"]["estimators"]]
        return (
            f"Result(scenarios={len(self.scenarios)}, replicates={self._manifest['replicates']:,}, estimators={names})"
        )
