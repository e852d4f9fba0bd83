"""The paper's four figures and its Tables 3 and 4. Those show single samples, so ours match in kind."""

from pathlib import Path
from typing import Any

import numpy as np

from mvt_jax import plots
from mvt_jax.distribution.params import Params
from mvt_jax.extras import require
from mvt_jax.fitting import fit
from mvt_jax.results import parameter_columns
from mvt_jax.study.running import replicate_data
from mvt_jax.study.store.folder import write_whole
from mvt_jax.study.store.tables import csv_bytes

_Q = 0.85  # as in the paper's Figure 2
_TRUTH = Params(np.array([2.0, 1.0]), np.eye(2), np.float64(2))
_OUTLIERS = {3: {"count": 10, "low": 20, "high": 30}, 4: {"count": 10, "low": [20, -25], "high": [35, -10]}}


def _new_axes(**options: Any) -> Any:
    return (
        require("matplotlib.figure", "study").Figure((6.4, 5.2), dpi=150, layout="constrained").add_subplot(**options)
    )


def write_figures(out: Path, seed: int) -> None:
    for number, q in ((1, 1.0), (2, _Q)):
        plots.score_surface(q, ax=_new_axes(projection="3d")).figure.savefig(out / f"figure{number}.png")
    for number, outliers in _OUTLIERS.items():
        source = {"replicates": 1, "seed": seed, "data": {**_TRUTH._asdict(), "n": 100}, "outliers": outliers}
        x = replicate_data(source, 0, number)
        fits = {"ML": fit(x), "MLq": fit(x, q=_Q)}
        plots.contours(x, *fits.values(), ax=_new_axes()).figure.savefig(out / f"figure{number}.png")
        columns = {
            "true": parameter_columns(_TRUTH),
            **{name: parameter_columns(each.params) for name, each in fits.items()},
        }
        rows = [
            {"parameter": key, **{name: float(values[key]) for name, values in columns.items()}}
            for key in columns["true"]
        ]
        write_whole(out / f"table{number}.csv", csv_bytes(list(rows[0]), rows))
