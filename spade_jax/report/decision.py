"""The figure of ``fit``, ``select`` or ``discover``: the test, coefficients and residuals."""

from pathlib import Path

import numpy as np
from matplotlib.colors import FuncNorm
from matplotlib.figure import Figure, SubFigure

from spade_jax.decisions import FitResult, ModelResult, Result
from spade_jax.report import style
from spade_jax.report.evidence import draw_coefficients, draw_test, finished, shortened
from spade_jax.report.model import model_figure

MOST_TERMS = 12
# In standard errors, so that a picture of noise alone looks pale.
LEAST_RANGE = 6
COLOUR_TICKS = (-0.99, -0.8, -0.5, 0, 0.5, 0.8, 0.99)
MOST_POINTS = 20_000


def plot_decision(result: Result, path: Path | str) -> None:
    """Write the figure, in the format that the file's name ends in."""
    style.write(lambda: decision_figure(result), path)


def decision_figure(result: Result) -> Figure:
    """The test and the coefficients, or a large matrix's violation, above the residuals."""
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


def _violation(figure: SubFigure, result: Result, violation: np.ndarray) -> None:
    panel = figure.subplots()
    limit = abs(violation).max() if result.noise_free else max(abs(violation).max(), LEAST_RANGE)
    # Cubing the colours leaves the noise pale, so that one entry among thousands can be seen.
    colours = FuncNorm((lambda x: x**3, np.cbrt), -limit or -1, limit or 1)
    image = panel.imshow(violation, "RdBu_r", colours, aspect="auto", interpolation="nearest")
    unit = "" if result.noise_free else ", in std. errors"
    ticks = None if result.noise_free else [round(limit * own, 1) for own in COLOUR_TICKS]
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
