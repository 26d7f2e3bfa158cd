"""The default figure of any study: a panel per metric, and a curve per method."""

import math

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spade_jax.montecarlo import Results
from spade_jax.report import style

MOST_PANELS = 24
MOST_LEGEND_ENTRIES = 12


def figures(results: Results) -> dict[str, Figure]:
    """The longest numeric axis runs along x. Other axes split the curves, or else the panels."""
    grid, table = results.config.grid, results.table
    swept = [name for name, values in grid.items() if len(values) > 1]
    numeric = [name for name in swept if not isinstance(grid[name][0], str | bool)]
    axis = max(numeric or swept, key=lambda name: len(grid[name]), default=None)
    others = [name for name in swept if name != axis]
    groups = []
    for metric, rows in table.groupby("metric", sort=False):
        if others and rows["method"].nunique() > 1:
            for values, part in rows.groupby(others, sort=False):
                groups.append((str(metric), _describe(others, values), part))
        else:
            groups.append((str(metric), "", rows))
    shown = groups[:MOST_PANELS]
    columns = len(shown) if len(shown) < 4 else 2 if len(shown) == 4 else 3
    figure, panels = style.panels(columns, math.ceil(len(shown) / columns))
    for panel, (metric, title, rows) in zip(panels, shown, strict=False):
        if axis is None:
            _points(panel, rows)
        else:
            _curves(panel, rows, axis, [] if title else others)
        panel.set(ylabel=metric, title=title)
    for panel in panels[len(shown) :]:
        panel.remove()
    omitted = (
        f"; the first {len(shown)} of {len(groups)} panels" if len(groups) > len(shown) else ""
    )
    figure.suptitle(f"Means with 95% intervals{omitted}", fontsize=10)
    return {"results": figure}


def _curves(panel: Axes, rows: pd.DataFrame, axis: str, others: list[str]) -> None:
    for index, (values, part) in enumerate(rows.groupby(others or ["method"], sort=False)):
        name = _describe(others, values) if others else str(values[0])
        style.curve(panel, part, axis, style.look_of(name, index))
    panel.set_xlabel(axis)
    if 0 < len(panel.get_legend_handles_labels()[1]) <= MOST_LEGEND_ENTRIES:
        panel.legend()


def _points(panel: Axes, rows: pd.DataFrame) -> None:
    looks = [style.look_of(method, index) for index, method in enumerate(rows["method"])]
    for place, (look, mean, se) in enumerate(zip(looks, rows["mean"], rows["se"], strict=True)):
        panel.errorbar(place, mean, style.BAND * se, fmt="o", color=look.colour)
    panel.set_xticks(range(len(looks)), [look.label for look in looks], rotation=30, ha="right")


def _describe(names: list[str], values: tuple[object, ...]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in zip(names, values, strict=True))
