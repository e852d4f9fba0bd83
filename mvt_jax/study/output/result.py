"""A finished study, as DataFrames."""

from collections.abc import Callable, Mapping
from typing import Any

from mvt_jax.extras import require
from mvt_jax.study.engine.blocks import Block
from mvt_jax.study.engine.scheduling import blocks_of
from mvt_jax.study.measures.performance import scenario_columns


class Result:
    """What `run` and `load` return.

    Attributes:
        summary: A DataFrame with a row for each scenario, estimator, quantity and measure, and the
            columns `value`, `mcse` and `used` among others.
        scenarios: A DataFrame with a row for each scenario, indexed by its number. Both have the
            column `missing` only if the spec has that key.

    Example:
        >>> result = mvt.study.run(spec)
        >>> result.estimates().shape[0], len(result.scenarios)
        (100, 1)
    """

    def __init__(
        self, manifest: Mapping[str, Any], rows: list[dict[str, Any]], read_block: Callable[[Block], Any]
    ) -> None:
        pandas = require("pandas", "study")
        self._manifest, self._read_block = manifest, read_block
        described = enumerate(manifest["design"]["scenarios"])
        self.summary = pandas.DataFrame(rows)
        self.scenarios = pandas.DataFrame([scenario_columns(*each) for each in described]).set_index("scenario")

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

    def __repr__(self) -> str:
        names = [estimator["name"] for estimator in self._manifest["design"]["estimators"]]
        return (
            f"Result(scenarios={len(self.scenarios)}, replicates={self._manifest['replicates']:,}, estimators={names})"
        )
