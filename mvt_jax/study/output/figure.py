"""A chart as a matplotlib figure, for a paper."""

import math
import textwrap
from typing import Any

from mvt_jax.extras import require
from mvt_jax.study.output.charts import Chart, spaced_ticks, x_margin

_PANEL_INCHES = 3.0, 2.4
_AXIS_CHARACTERS = 30


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def figure_of(chart: Chart) -> Any:
    count = len(chart.panels)
    columns = count if count <= 3 else min(6, math.ceil(math.sqrt(count)))
    rows = math.ceil(count / columns)
    size = _PANEL_INCHES[0] * columns + 1.8, _PANEL_INCHES[1] * rows + 0.7
    figure = require("matplotlib.pyplot", "study").figure(figsize=size, layout="constrained")
    ticks, handles, first = spaced_ticks(chart, _AXIS_CHARACTERS), {}, None
    for place, (title, lines) in enumerate(chart.panels.items()):
        axes = figure.add_subplot(rows, columns, place + 1, sharey=first)
        first = first or axes
        if chart.target is not None:
            axes.axhline(chart.target, color="0.6", linewidth=0.8, zorder=1)
        for name, points in lines.items():
            x, values, margins = zip(*points, strict=True)
            colour, marker = chart.styles[name]
            look = {"color": colour, "marker": marker, "linestyle": "-" if chart.joined else "none"}
            handles[name] = axes.errorbar(x, values, margins, markersize=4, linewidth=1.2, **look)
        slanted = {"rotation": 30, "ha": "right"} if len("  ".join(ticks.values())) > 1.4 * _AXIS_CHARACTERS else {}
        axes.set_xticks(list(ticks), list(map(_literal, ticks.values())), **slanted)
        axes.set_xlim(-x_margin(chart), 1 + x_margin(chart))
        axes.set_yscale("log" if chart.logarithmic else "linear")
        axes.set_title(_literal(textwrap.fill(title, 36)), fontsize="medium")
        axes.set_xlabel(_literal(chart.axis) if place >= count - columns else "")
        axes.set_ylabel("" if place % columns else _literal(chart.title))
        axes.tick_params(which="both", labelleft=not place % columns)
        axes.spines[["right", "top"]].set_visible(False)
    names = [name for name in chart.styles if name in handles]
    figure.legend([handles[name] for name in names], map(_literal, names), loc="outside right center", frameon=False)
    return figure
