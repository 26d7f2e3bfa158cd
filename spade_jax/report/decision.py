"""The figure of ``fit``, ``select`` or ``discover``: the coefficients and the residuals."""

from pathlib import Path

import numpy as np
from matplotlib.colors import FuncNorm
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from spade_jax.decisions import FitResult, ModelResult, Result
from spade_jax.report import style
from spade_jax.report.model import model_figure

MOST_TERMS = 12
LONGEST_LABEL = 28
LONGEST_TITLE = 110
# In standard errors, so that a picture of noise alone looks pale.
LEAST_RANGE = 6
COLOUR_TICKS = (-0.99, -0.8, -0.5, 0, 0.5, 0.8, 0.99)
MOST_POINTS = 20_000


def plot_decision(result: Result, path: Path | str) -> None:
    """Write the figure, in the format that the file's name ends in."""
    style.write(lambda: decision_figure(result), path)


def decision_figure(result: Result) -> Figure:
    """The coefficients, or the violation of a large matrix, beside the free fit's residuals."""
    if isinstance(result, ModelResult):
        return model_figure(result, _shortened(result.headline, LONGEST_TITLE))
    violation = result.violation_matrix if isinstance(result, FitResult) else None
    panels = min(len(result.names), MOST_TERMS) if violation is None else 1
    height = max(5.5, 1.4 + 0.65 * panels)
    figure = Figure(figsize=(11, height), layout="constrained")
    figure.suptitle(_shortened(result.headline, LONGEST_TITLE))
    left, right = figure.subfigures(1, 2, wspace=0.04, squeeze=False).flat
    if violation is None:
        _coefficients(left, result)
    else:
        _violation(left, result, violation)
    _residuals(right, result)
    return figure


def _coefficients(figure: SubFigure, result: Result) -> None:
    errors = np.where(result.se_free > 0, result.se_free, 1)
    moved = abs(result.theta_free - result.theta_hard) / errors
    shown = np.sort(np.argsort(-moved, kind="stable")[:MOST_TERMS])
    estimates = {
        "free": (result.theta_free, result.se_free, "o"),
        "hard": (result.theta_hard, result.se_hard, "s"),
        "spade": (result.theta, None, "D"),
    }
    panels = list(figure.subplots(len(shown), squeeze=False).flat)
    for panel, term in zip(panels, shown, strict=True):
        for place, (method, (theta, se, marker)) in enumerate(estimates.items()):
            look = style.look_of(method)
            margin = None if se is None else style.BAND * se[term]
            marks = {"fmt": marker, "color": look.colour, "markersize": 4, "label": look.label}
            panel.errorbar(theta[term], -place, xerr=margin, **marks)
        if not result.se_free[term] and np.isclose(result.theta_hard[term], result.theta[term]):
            # Without noise to set the scale, the axis would magnify rounding error.
            panel.update_datalim([(0, 0), (2 * result.theta[term] or 1, 0)])
        panel.set(ylim=(-2.8, 0.8))
        panel.set_yticks([-1], [_shortened(result.names[term], LONGEST_LABEL)])
        panel.tick_params(axis="x", labelsize=8)
        panel.tick_params(axis="y", length=0)
        panel.xaxis.set_major_locator(MaxNLocator(5))
        panel.grid(False, axis="y")
        panel.spines["left"].set_visible(False)
    some = len(shown) < len(result.names)
    which = f"The {len(shown)} of {len(result.names)} most moved" if some else "Coefficients"
    panels[0].set_title(f"(a) {which}, ± {style.BAND} std. errors")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def _violation(figure: SubFigure, result: Result, violation: np.ndarray) -> None:
    panel = figure.subplots()
    limit = abs(violation).max() if result.noise_free else max(abs(violation).max(), LEAST_RANGE)
    # Cubing the colours leaves the noise pale, so that one entry among thousands can be seen.
    colours = FuncNorm((lambda x: x**3, np.cbrt), -limit or -1, limit or 1)
    image = panel.imshow(violation, "RdBu_r", colours, aspect="auto", interpolation="nearest")
    unit = "" if result.noise_free else ", in std. errors"
    ticks = None if result.noise_free else [round(limit * own, 1) for own in COLOUR_TICKS]
    figure.colorbar(image, ticks=ticks, label=f"free fit − hard fit{unit} (cubic scale)")
    panel.set(xlabel="term", ylabel="response", title="(a) Where the violation lies")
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
    by_fit, by_row = figure.subplots(2)
    size, alpha = (14, 0.8) if values.size < 500 else (4, 0.4)
    for index in range(count):
        colour = style.PALETTE[::-1][index] if 1 < count <= len(style.PALETTE) else style.GREY
        for panel, x in (by_fit, fitted[:, index]), (by_row, rows + 1):
            panel.scatter(x, values[:, index], size, color=colour, alpha=alpha, linewidths=0)
    if 1 < count <= len(style.PALETTE):
        labels = [_shortened(owner, LONGEST_LABEL) for owner in result.responses]
        figure.legend(by_row.collections, labels, loc="outside lower center", ncols=min(count, 4))
    for panel in by_fit, by_row:
        panel.axhline(0, color=style.BLACK, linewidth=0.8)
    some = f", {len(rows):,} of {result.rows:,} rows" if len(rows) < result.rows else ""
    by_fit.set(xlabel=x_label, ylabel=y_label, title=f"(b) Residuals of the free fit{some}")
    by_row.set(xlabel="row, among those used", ylabel=y_label, title="(c) The same, in order")


def _spread(columns: np.ndarray) -> np.ndarray:
    spread = columns.std(axis=0)
    return np.where(spread > 0, spread, 1)


def _shortened(text: str, longest: int) -> str:
    """Long names often differ only at their ends, so the middle goes."""
    half = longest // 2
    return text if len(text) <= longest else f"{text[:half]}…{text[1 - half :]}"
