"""The figure of a decision, of whatever source, and that of a plan."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from spade_jax.decisions import FitResult, ModelResult, Plan, Result
from spade_jax.report import style
from spade_jax.report.evidence import draw_coefficients, draw_gaps, draw_test, finished, shortened

MOST_SERIES, MOST_IN_A_SERIES, CURVE_POINTS = 6, 5000, 300
LINES = {"free": "-", "hard": "--"}
MARKERS = {"free": "o", "hard": "x"}
MOST_TERMS = 12
# In standard errors, so that a picture of noise alone looks pale.
LEAST_RANGE = 6
COLOUR_TICKS = (-0.99, -0.8, -0.5, 0, 0.5, 0.8, 0.99)
MOST_POINTS = 20_000


class Panel(NamedTuple):
    """One response of one group, against whatever it is best seen against."""

    label: str
    x: np.ndarray
    y: np.ndarray
    fitted: dict[str, np.ndarray]
    curves: dict[str, tuple[np.ndarray, np.ndarray]]


def model_figure(result: ModelResult) -> Figure:
    """The test, and for each response or group the fits above their residuals."""
    x_label, every = _abscissa(result)[0], list(_series(result))
    moved = [np.sum((one.fitted["free"] - one.fitted["hard"]) ** 2) for one in every]
    shown = [every[at] for at in np.sort(np.argsort(moved)[-MOST_SERIES:])]
    widths = [5, max(6, 3.2 * len(shown))]
    whole = Figure(figsize=(sum(widths), 5.5), layout="constrained")
    left, figure = whole.subfigures(1, 2, width_ratios=widths, squeeze=False).flat
    draw_test(left, result, "a")
    title = "(b) Both fits and their residuals"
    if len(shown) < len(every):
        title += f", in the {len(shown)} of {len(every)} panels where the fits differ most"
    figure.suptitle(title, size=11)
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


def _draw(series: Panel, above: Axes, below: Axes) -> None:
    rows = slice(None, None, -(-len(series.y) // MOST_IN_A_SERIES))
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
    data = result._description
    shape = data.y.shape[:-1] or data.y.shape
    if inputs := getattr(data.model, "inputs", None):
        candidates = [(leaf.name, column) for leaf, column in zip(inputs, data.x[0].T, strict=True)]
    else:
        leaves = jax.tree.leaves_with_path(data.x)
        candidates = [(jax.tree_util.keystr(path, simple=True) or "x", x) for path, x in leaves]
    fitting = [(name, x) for name, x in candidates if np.shape(x) == shape]
    if len(fitting) == 1 and np.asarray(fitting[0][1]).dtype.kind in "iuf":
        return fitting[0][0], np.ravel(np.asarray(fitting[0][1], float))
    return "row", np.arange(1.0, np.prod(shape) + 1)


def _series(result: ModelResult) -> Iterator[Panel]:
    data, (name, x) = result._description, _abscissa(result)
    y = data.y.reshape(len(x), -1)
    fitted = {kind: data.values(data.x, result.estimate(kind)).reshape(y.shape) for kind in LINES}
    codes = data.x[1] if data.groups else np.zeros(len(x), int)
    members = [
        (codes == code) & np.isfinite(y).any(axis=1) for code in range(len(data.groups) or 1)
    ]
    # Only a formula is known to make sense between the measured inputs.
    is_smooth = name != "row" and hasattr(data.model, "inputs")
    if is_smooth:
        grids = np.array([_between(x[rows]) for rows in members])
        groups = np.repeat(np.arange(len(grids)), CURVE_POINTS) if data.groups else None
        smooth = {
            kind: data.values((grids.reshape(-1, 1), groups), result.estimate(kind)).reshape(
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
            response = data.responses[column] if data.responses else f"column {column} of y"
            labels = list(data.groups[code : code + 1])
            if y.shape[1] > 1:
                labels.append(response)
            yield Panel(", ".join(labels), x[rows], y[rows, column], at_rows, curves)


def _between(x: np.ndarray) -> np.ndarray:
    """Points that are as dense as the measured ones are, all over their range."""
    distinct = np.unique(x)
    return np.interp(
        np.linspace(0, len(distinct) - 1, CURVE_POINTS), range(len(distinct)), distinct
    )


def plot_decision(result: Result, path: Path | str) -> None:
    """Write the figure, in the format that the file's name ends in."""
    style.write(lambda: decision_figure(result), path)


def decision_figure(result: Result) -> Figure:
    """The test and the coefficients, or a large matrix's violation, above the residuals."""
    if result.residuals is None:
        return finished(_estimate_figure(result), result, result.warnings)
    if isinstance(result, ModelResult):
        return finished(model_figure(result), result, result.warnings)
    violation = result.violation_matrix if isinstance(result, FitResult) else None
    panels = min(len(result.names), MOST_TERMS) if violation is None else 1
    heights = [max(4, 0.9 + 0.6 * panels), 2.6]
    figure = Figure(figsize=(11, sum(heights) + 0.4), layout="constrained")
    above, below = figure.subfigures(2, 1, height_ratios=heights, squeeze=False).flat
    left, right = above.subfigures(1, 2, wspace=0.04, squeeze=False).flat
    draw_test(left, result, "a")
    if violation is None:
        draw_coefficients(right, result, MOST_TERMS, "b")
    else:
        _violation(right, result, violation)
    _residuals(below, result)
    return finished(figure, result, result.warnings)


def _estimate_figure(result: Result) -> Figure:
    height = max(4, 1.3 + 0.6 * min(len(result.names), MOST_TERMS))
    figure = Figure(figsize=(11, height), layout="constrained")
    left, right = figure.subfigures(1, 2, wspace=0.04, squeeze=False).flat
    draw_gaps(left, result, MOST_TERMS, "a")
    draw_coefficients(right, result, MOST_TERMS, "b")
    return figure


def _violation(figure: SubFigure, result: Result, violation: np.ndarray) -> None:
    panel = figure.subplots()
    limit = abs(violation).max() if result.noise_free else max(abs(violation).max(), LEAST_RANGE)
    # Cubing the colours leaves the noise pale, so that one entry among thousands can be seen.
    colours = FuncNorm((lambda x: x**3, np.cbrt), -limit or -1, limit or 1)
    image = panel.imshow(violation, "RdBu_r", colours, aspect="auto", interpolation="nearest")
    unit = "" if result.noise_free else ", in std. errors"
    ticks = None if result.noise_free else [round(limit * tick, 1) for tick in COLOUR_TICKS]
    figure.colorbar(image, ticks=ticks, label=f"free fit − hard fit{unit} (cubic scale)")
    panel.set(xlabel="term", ylabel="response", title="(b) Where the violation lies")
    panel.grid(False)


def _residuals(figure: SubFigure, result: Result) -> None:
    residuals, rows = result.residuals, result.residuals.sample
    rows = rows[:: -(-len(rows) * residuals.values.shape[1] // MOST_POINTS)]
    values, fitted = residuals.values[rows], residuals.fitted[rows]
    count = values.shape[1]
    x_label, y_label = "fitted value", "weighted residual" if result.weighted else "residual"
    if count > 1:
        values = np.where(residuals.exact, 0, values / _spread(values))
        fitted = (fitted - fitted.mean(axis=0)) / _spread(fitted)
        x_label, y_label = f"{x_label}, standardised", f"{y_label}, standardised"
    by_fit, by_row = figure.subplots(1, 2)
    size, alpha = (14, 0.8) if values.size < 500 else (4, 0.4)
    for index in range(count):
        colour = style.PALETTE[::-1][index] if 1 < count <= len(style.PALETTE) else style.GREY
        for panel, x in (by_fit, fitted[:, index]), (by_row, rows + 1):
            panel.scatter(x, values[:, index], size, color=colour, alpha=alpha, linewidths=0)
    if 1 < count <= len(style.PALETTE):
        labels = [shortened(owner) for owner in result.responses]
        figure.legend(by_row.collections, labels, loc="outside lower center", ncols=min(count, 4))
    for panel in by_fit, by_row:
        panel.axhline(0, color=style.BLACK, linewidth=0.8)
    some = f", {len(rows):,} of {result.rows:,} rows" if len(rows) < result.rows else ""
    by_fit.set(xlabel=x_label, ylabel=y_label, title=f"(c) Residuals of the free fit{some}")
    by_row.set(xlabel="row, among those used", ylabel=y_label, title="(d) The same, in order")


def _spread(columns: np.ndarray) -> np.ndarray:
    spread = columns.std(axis=0)
    return np.where(spread > 0, spread, 1)


def plot_plan(plan: Plan, path: Path | str) -> None:
    """Write the figure, in the format that the file's name ends in."""
    style.write(lambda: plan_figure(plan), path)


def plan_figure(plan: Plan) -> Figure:
    """Both panels run from no violation to twice the detectable one."""
    figure, (power, risk) = style.panels()
    figure.suptitle(f"{plan.rows:,} rows, noise {plan.noise:.3g}, level {plan.alpha:g}")
    power.plot(plan.violations, plan.powers, color=style.BLACK)
    detectable = f"detectable with power {plan.power:g}: {plan.detectable:.3g}"
    power.plot(plan.detectable, plan.power, "o", color=style.BLACK, label=detectable)
    power.set(ylim=(0, 1.02), ylabel="chance of rejecting the prior", title="(a) Power")
    for method, curve in plan.risks.items():
        look = style.look_of("adaptive" if method == "spade" and not plan.gate else method)
        risk.plot(plan.violations, curve, color=look.colour, label=look.label)
    crossover = f"crossover: {plan.crossover:.3g}"
    risk.axvline(plan.crossover, color=style.GREY, linewidth=0.8, label=crossover)
    # The hard fit's risk grows without bound, and would flatten the other two.
    top = 1.6 * max(plan.risks["free"].max(), plan.risks["spade"].max())
    risk.set(ylim=(0, top), ylabel="mean squared error of the fitted values", title="(b) Risk")
    for panel in power, risk:
        panel.set_xlim(0, plan.violations[-1])
        panel.set_xlabel("violation (rms shift in the fitted values)")
        panel.locator_params(axis="x", nbins=6)
        panel.legend(loc="lower right")
    return figure
