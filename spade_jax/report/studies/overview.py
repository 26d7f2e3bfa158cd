"""The default figure of any study: a panel per metric, and a curve per method."""

import math
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container
from matplotlib.figure import Figure

from spade_jax.montecarlo import Results
from spade_jax.report import style

MOST_PANELS = 24
MOST_LEGEND_ENTRIES = 8
MOST_TICKS = 8
# Where no line joins the points, the marker stands for its style.
MARKERS = dict(zip(style.LINES, "os^D", strict=True))
Curves = list[tuple[style.Look, pd.DataFrame]]
# What is drawn for each label. Matplotlib's own list would skip a label that starts with "_".
Entries = dict[str, Any]


def figures(results: Results) -> dict[str, Figure]:
    """The longest numeric axis runs along x. Other axes split the curves, or else the panels."""
    table, grid = _along_axes(results)
    swept = [name for name, values in grid.items() if len(values) > 1]
    numeric = [name for name in swept if not isinstance(grid[name][0], str | bool)]
    axis = max(numeric or swept, key=lambda name: len(grid[name]), default=None)
    others = sorted((name for name in swept if name != axis), key=lambda name: name in numeric)
    contents = []
    for metric, rows in table.groupby("metric", sort=False):
        by_curve = others[-1] if others and rows["method"].nunique() == 1 else "method"
        by_panel = [name for name in others if name != by_curve]
        for values, part in rows.groupby(by_panel, sort=False) if by_panel else [((), rows)]:
            title = ", ".join(map(_describe, by_panel, values))
            contents.append((str(metric), title, part, by_curve))
    shown = contents[:MOST_PANELS]
    labels = (
        _label(column, value) for *_, rows, column in shown for value in rows[column].unique()
    )
    looks = style.distinct_looks(list(dict.fromkeys(labels)))
    columns = _columns(len(shown), len(contents) // table["metric"].nunique())
    figure, panels = style.panels(columns, math.ceil(len(shown) / columns))
    legends = []
    for panel, (metric, title, rows, by_curve) in zip(panels, shown, strict=False):
        curves = _curves(rows, by_curve, by_curve in numeric, looks)
        if axis is None:
            _draw_methods(panel, curves)
        else:
            draw = _draw_curves if axis in numeric else _draw_categories
            drawn = zip(curves, draw(panel, curves, axis, grid[axis]), strict=True)
            legends.append({look.label: artist for (look, _), artist in drawn if look.label})
        panel.set(xlabel=(axis or "").removeprefix("grid_"), ylabel=metric, title=title)
    for panel in panels[len(shown) :]:
        panel.remove()
    if axis is not None:
        _legends(figure, legends, thinned=bool(set(others) & set(numeric)))
    cut = f"; the first {len(shown)} of {len(contents)} panels" if contents[MOST_PANELS:] else ""
    figure.suptitle(f"Estimates with 95% intervals{cut}", fontsize=10)
    return {"results": figure}


def _along_axes(results: Results) -> tuple[pd.DataFrame, dict[str, list[Any]]]:
    """The rows and the axes to draw. An array's entries share a panel, as methods do."""
    config, table = results.config, results.table
    grid = dict(zip(config.columns().values(), config.grid.values(), strict=True))
    swept = [name for name, values in grid.items() if len(values) > 1]
    # Scenarios that fill little of their axes' combinations make no curves.
    if 2 * len(config.points()) <= math.prod(map(len, grid.values())):
        names = [", ".join(map(_short, row)) for row in table[swept].itertuples(False)]
        axis = f"scenario: {', '.join(name.removeprefix('grid_') for name in swept)}"
        table, grid = table.assign(**{axis: names}), {axis: list(dict.fromkeys(names))}
    parts = table["metric"].str.extract(r"^(.*?)(\[[\d,]+\])?$").fillna("")
    methods = (table["method"] + " " + parts[1]).str.strip()
    return table.assign(metric=parts[0], method=methods), grid


def _columns(panels: int, per_metric: int) -> int:
    """A metric has a row of its own, where its panels fit one."""
    if 1 < per_metric <= 3:
        return per_metric
    return panels if panels < 4 else 2 if panels == 4 else 3


def _curves(rows: pd.DataFrame, column: str, ordered: bool, looks: dict[str, style.Look]) -> Curves:
    """The rows of each curve with its look, which is the same in all panels.

    Values of a numeric axis get shades in their order.
    """
    groups = list(rows.groupby(column, sort=ordered))
    shades = mpl.colormaps["viridis"](np.linspace(0, 0.85, len(groups)))
    curves = []
    for index, (value, part) in enumerate(groups):
        label = _label(column, value)
        shade = style.Look(label, mpl.colors.to_hex(shades[index]))
        curves.append((shade if ordered else looks[label], part))
    return curves


def _draw_curves(panel: Axes, curves: Curves, axis: str, values: list[Any]) -> list[Artist]:
    for look, rows in curves:
        style.curve(panel, rows, axis, look)
        if panel.lines[-1].get_marker() == "o":
            panel.lines[-1].set_marker(MARKERS[look.line])
    low, middle, high = min(values), np.median(values), max(values)
    if low > 0 and high >= 10 * low and middle - low < (high - low) / 3:
        panel.set_xscale("log")
    if len(values) <= MOST_TICKS and (isinstance(low, int) or panel.get_xscale() == "log"):
        panel.set_xticks(values, [f"{value:g}" for value in values])
        panel.set_xticks([], minor=True)
    return list(panel.lines)


def _draw_categories(panel: Axes, curves: Curves, axis: str, values: list[Any]) -> list[Container]:
    for index, (look, rows) in enumerate(curves):
        shift = 0.6 * ((index + 0.5) / len(curves) - 0.5)
        _draw_points(panel, [values.index(value) + shift for value in rows[axis]], rows, look)
    _name_places(panel, [str(value) for value in values])
    return panel.containers


def _draw_methods(panel: Axes, curves: Curves) -> None:
    for place, (look, rows) in enumerate(curves):
        _draw_points(panel, [place], rows, look)
    _name_places(panel, [look.label for look, _ in curves])


def _draw_points(panel: Axes, places: list[float], rows: pd.DataFrame, look: style.Look) -> None:
    margins = style.BAND * rows["se"]
    panel.errorbar(
        places, rows["mean"], margins, fmt=MARKERS[look.line], color=look.colour, label=look.label
    )


def _name_places(panel: Axes, names: list[str]) -> None:
    slant: Any = {"rotation": 30, "ha": "right"} if len("".join(names)) > 30 else {}
    panel.set_xticks(range(len(names)), names, **slant)
    panel.set_xlim(-0.5, len(names) - 0.5)


def _legends(figure: Figure, legends: list[Entries], thinned: bool) -> None:
    """One legend beside the panels if they all have the same curves, where it hides no data."""
    if len(set(map(tuple, legends))) == 1:
        _legend(figure, legends[0], thinned, "outside right center")
        return
    for panel, legend in zip(figure.axes, legends, strict=True):
        _legend(panel, legend, thinned, "best")


def _legend(owner: Axes | Figure, legend: Entries, thinned: bool, place: Any) -> None:
    """Name every curve; of many shades, a few are enough to read the rest."""
    entries = [(artist, label) for label, artist in legend.items()]
    if thinned and len(entries) > 2 * MOST_LEGEND_ENTRIES:
        entries = [entries[round(i)] for i in np.linspace(0, len(entries) - 1, MOST_LEGEND_ENTRIES)]
    if entries:
        columns = math.ceil(len(entries) / MOST_LEGEND_ENTRIES)
        owner.legend(*zip(*entries, strict=True), ncols=columns, loc=place)


def _label(column: str, value: Any) -> str:
    return str(value) if column == "method" else _describe(column, value)


def _describe(name: str, value: Any) -> str:
    return f"{name.removeprefix('grid_')} = {_short(value)}"


def _short(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
