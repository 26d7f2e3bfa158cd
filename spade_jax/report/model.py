"""The figure of a decision on a nonlinear model: the data, both fits, and their residuals."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spade_jax.decisions import ModelResult
from spade_jax.report import style
from spade_jax.report.evidence import draw_test

MOST_SERIES, MOST_POINTS, CURVE_POINTS = 6, 5000, 300
LINES = {"free": "-", "hard": "--"}
MARKERS = {"free": "o", "hard": "x"}


class Series(NamedTuple):
    """One response of one group, against whatever it is best seen against."""

    label: str
    x: np.ndarray
    y: np.ndarray
    fitted: dict[str, np.ndarray]
    curves: dict[str, tuple[np.ndarray, np.ndarray]]


def model_figure(result: ModelResult) -> Figure:
    """The test, and for each response or group the fits above their residuals."""
    x_label, every = _abscissa(result)[0], list(_series(result))
    moved = [np.sum((own.fitted["free"] - own.fitted["hard"]) ** 2) for own in every]
    shown = [every[at] for at in np.sort(np.argsort(moved)[-MOST_SERIES:])]
    widths = [5, max(6, 3.2 * len(shown))]
    whole = Figure(figsize=(sum(widths), 5.5), layout="constrained")
    left, figure = whole.subfigures(1, 2, width_ratios=widths, squeeze=False).flat
    draw_test(left, result, "a")
    some = f", in the {len(shown)} of {len(every)} panels where the fits differ most"
    figure.suptitle("(b) Both fits and their residuals" + some * (len(shown) < len(every)), size=11)
    grid = figure.subplots(2, len(shown), sharex="col", height_ratios=[2, 1], squeeze=False)
    responses = result._description.responses
    for series, (above, below) in zip(shown, grid.T, strict=True):
        _draw(series, above, below)
        below.set_xlabel(x_label)
    grid[0, 0].set_ylabel(responses[0] if len(responses) == 1 else "measured value")
    grid[1, 0].set_ylabel("residual")
    handles = [Line2D([], [], color=style.GREY, marker="o", linestyle="", label="data")]
    for name, label in ("free", "free fit"), ("hard", "hard fit, under the prior"):
        colour = style.look_of(name).colour
        handles.append(
            Line2D([], [], c=colour, ls=LINES[name], marker=MARKERS[name], ms=4, label=label)
        )
    figure.legend(handles=handles, loc="outside lower center", ncols=3)
    return whole


def _draw(series: Series, above: Axes, below: Axes) -> None:
    rows = slice(None, None, -(-len(series.y) // MOST_POINTS))
    size = 16 if len(series.y) < 200 else 5
    above.scatter(series.x[rows], series.y[rows], size, color=style.GREY, linewidths=0)
    for name, fitted in series.fitted.items():
        colour = style.look_of(name).colour
        above.plot(*series.curves[name], LINES[name], color=colour)
        residuals = (series.y - fitted)[rows]
        below.scatter(series.x[rows], residuals, size, colour, marker=MARKERS[name], linewidths=0.8)
    below.axhline(0, color=style.BLACK, linewidth=0.8)
    above.set_title(series.label)
    if 0 < 300 * series.x.min() < series.x.max() and np.median(series.x) < series.x.max() / 10:
        above.set_xscale("log")


def _abscissa(result: ModelResult) -> tuple[str, np.ndarray]:
    """The model's input if it has just one, and otherwise the number of the row."""
    own = result._description
    shape = own.y.shape[:-1] or own.y.shape
    if inputs := getattr(own.model, "inputs", None):
        candidates = [(leaf.name, column) for leaf, column in zip(inputs, own.x[0].T, strict=True)]
    else:
        leaves = jax.tree.leaves_with_path(own.x)
        candidates = [(jax.tree_util.keystr(path, simple=True) or "x", x) for path, x in leaves]
    fitting = [(name, x) for name, x in candidates if np.shape(x) == shape]
    if len(fitting) == 1 and np.asarray(fitting[0][1]).dtype.kind in "iuf":
        return fitting[0][0], np.ravel(np.asarray(fitting[0][1], float))
    return "row", np.arange(1.0, np.prod(shape) + 1)


def _series(result: ModelResult) -> Iterator[Series]:
    own, (name, x) = result._description, _abscissa(result)
    y = own.y.reshape(len(x), -1)
    fitted = {kind: own.values(own.x, result.estimate(kind)).reshape(y.shape) for kind in LINES}
    codes = own.x[1] if own.groups else np.zeros(len(x), int)
    members = [(codes == code) & np.isfinite(y).any(axis=1) for code in range(len(own.groups) or 1)]
    # Only a formula is known to make sense between the measured inputs.
    is_smooth = name != "row" and hasattr(own.model, "inputs")
    if is_smooth:
        grids = np.array([_between(x[rows]) for rows in members])
        groups = np.repeat(np.arange(len(grids)), CURVE_POINTS) if own.groups else None
        smooth = {
            kind: own.values((grids.reshape(-1, 1), groups), result.estimate(kind)).reshape(
                *grids.shape, -1
            )
            for kind in LINES
        }
    for code, in_group in enumerate(members):
        for column in range(y.shape[1]):
            rows = np.flatnonzero(in_group & np.isfinite(y[:, column]))
            if not rows.size:
                continue
            rows = rows[np.argsort(x[rows], kind="stable")]
            at_rows = {kind: values[rows, column] for kind, values in fitted.items()}
            curves = {
                kind: (grids[code], smooth[kind][code, :, column])
                if is_smooth
                else (x[rows], values)
                for kind, values in at_rows.items()
            }
            response = own.responses[column] if own.responses else f"column {column} of y"
            labels = [*own.groups[code : code + 1], *[response] * (y.shape[1] > 1)]
            yield Series(", ".join(labels), x[rows], y[rows, column], at_rows, curves)


def _between(x: np.ndarray) -> np.ndarray:
    """Points that are as dense as the measured ones are, all over their range."""
    distinct = np.unique(x)
    return np.interp(
        np.linspace(0, len(distinct) - 1, CURVE_POINTS), range(len(distinct)), distinct
    )
