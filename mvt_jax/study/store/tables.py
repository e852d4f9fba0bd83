"""A study's numbers as an Arrow table and as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mvt_jax.extras import require
from mvt_jax.results import parameter_columns
from mvt_jax.solvers.status import Status
from mvt_jax.study.engine.blocks import BlockResult


def estimates_table(design: Mapping[str, Any], result: BlockResult) -> Any:
    """A row for each estimator and replicate, failures included."""
    arrow, block, estimates = require("pyarrow", "study"), result.block, result.estimates
    assert estimates is not None
    parts = []
    for each in estimates:
        values = {"q": each.q, **parameter_columns(each.params)}
        if design["coverage"]:
            missing = type(each.params)(*(np.full(part.shape, np.nan) for part in each.params))
            for side, limit in zip(("low", "high"), each.limits or (missing, missing), strict=True):
                values |= {f"{name}_{side}": column for name, column in parameter_columns(limit).items()}
        parts.append(values)

    def labelled(codes: np.ndarray, labels: list[str]) -> Any:
        return arrow.DictionaryArray.from_arrays(codes.astype(np.int8), labels)

    names = [estimator["name"] for estimator in design["estimators"]]
    return arrow.table(
        {
            "scenario": np.full(block.size * len(names), block.scenario, np.int32),
            "replicate": np.tile(np.arange(block.first, block.first + block.size, dtype=np.int64), len(names)),
            "estimator": labelled(np.repeat(np.arange(len(names)), block.size), names),
            "status": labelled(np.concatenate([each.status for each in estimates]), [status.name for status in Status]),
            "n_iter": np.concatenate([each.n_iter for each in estimates], dtype=np.int32),
            **{name: np.concatenate([part[name] for part in parts], dtype=design["dtype"]) for name in parts[0]},
        }
    )


def csv_bytes(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. NaN is an empty cell."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
        return "" if value != value else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([columns, *([cell(row[column]) for column in columns] for row in rows)])
    return text.getvalue().encode()
