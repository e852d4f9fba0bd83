"""The plots of a study's report: one for each leading measure, narrow enough for a phone."""

import base64
import io
import textwrap
import warnings
from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np

from mvt_jax.extras import require

_WIDTH, _MARGIN, _LINE, _ROW = 3.3, 0.3, 0.14, 0.1  # inches: of a plot, its edges, a line of text, an estimator
_LABEL_CHARACTERS = 48
_MARKERS = {"o": "●", "s": "■", "^": "▲", "D": "◆", "v": "▼", "P": "✚", "*": "★"}
# Okabe and Ito's colours, which stay distinct under colour blindness.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#888888")


def _style(estimator: int) -> tuple[str, str]:
    return list(_MARKERS)[estimator % len(_MARKERS)], _COLOURS[estimator % len(_COLOURS)]


def legend(names: list[str]) -> str:
    entries = (
        f"<span><span style='color:{colour}'>{_MARKERS[marker]}</span>&nbsp;{escape(name)}</span>"
        for name, (marker, colour) in zip(names, map(_style, range(len(names))), strict=True)
    )
    return f"<p class=legend>{' '.join(entries)}</p>"


def plot(rows: Any, labels: Mapping[int, str], names: list[str], title: str, target: float) -> str:
    """One measure's rows of the summary, as a band for each labelled scenario. Heights are in inches."""
    wrapped = [textwrap.wrap(label, _LABEL_CHARACTERS) for label in labels.values()]
    heading = _LINE * max(map(len, wrapped)) + _ROW / 2
    band = heading + _ROW * (len(names) + 1)
    top = {number: position * band for position, number in enumerate(labels)}
    height = band * len(labels) + _MARGIN

    figure = require("matplotlib.figure", "study").Figure((_WIDTH, height))
    axes = figure.add_axes((0.04, _MARGIN / height, 0.92, 1 - _MARGIN / height))
    axes.axvline(target, color="0.6", linewidth=0.8, zorder=1)
    for k, name in enumerate(names):
        own = rows[(rows.estimator == name) & rows.scenario.isin(top) & np.isfinite(rows.value)]
        heights = own.scenario.map(top).to_numpy(float) + heading + _ROW * (k + 0.75)
        marker, colour = _style(k)
        errors = 1.96 * np.nan_to_num(own.mcse.to_numpy(), posinf=0)
        axes.errorbar(own.value.to_numpy(), heights, xerr=errors, fmt=marker, color=colour, markersize=4)
    for start, lines in zip(top.values(), wrapped, strict=True):
        axes.axhspan(start, start + heading, color="0.95", linewidth=0, zorder=2)
        place = {"transform": axes.get_yaxis_transform(), "va": "center"}
        axes.text(0.01, start + heading / 2, "\n".join(lines), fontsize=8, parse_math=False, **place)
    axes.set(ylim=(band * len(labels), 0), yticks=[])
    axes.spines[["left", "right", "top"]].set_visible(False)
    axes.locator_params(axis="x", nbins=5)
    axes.xaxis.set_major_formatter("{x:z.4g}")
    axes.tick_params(labelsize=8)

    image = io.BytesIO()
    # The browser draws the text, so a name may hold a character that matplotlib's font lacks.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "report"}
    with require("matplotlib", "study").rc_context(settings), warnings.catch_warnings(action="ignore"):
        figure.savefig(image, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<figure><figcaption>{title}</figcaption><img alt="{title}, by scenario" src="{source}"></figure>'
