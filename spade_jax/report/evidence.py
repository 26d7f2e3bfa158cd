"""The panels that show why a verdict is what it is: the test, and the coefficients."""

from functools import partial
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, MaxNLocator, ScalarFormatter
from scipy import special

from spade_jax._text import Objection, printable, printable_lines
from spade_jax.decisions import Result
from spade_jax.kernels import Decision
from spade_jax.kernels.distributions.distribution import static_critical
from spade_jax.report import style

LONGEST_LABEL = 28
FEWEST_GROUPS, MOST_GROUPS, LEAST_GROUP = 4, 10, 8
# Where the two fits nearly agree, the range of the noise is only drawn this far.
STEEPEST = 1e6


def with_scales_named(figure: Figure) -> Figure:
    """The figure, with a note in the label of each such axis that does not yet have one."""
    for axis in (axis for panel in figure.axes for axis in (panel.xaxis, panel.yaxis)):
        label, scale = axis.get_label_text(), axis.get_scale()
        if scale != "linear" and label and "scale" not in label:
            axis.set_label_text(f"{label} ({'log' if scale == 'log' else 'uneven'} scale)")
    return figure


def finished(figure: Figure, result: Result, warnings: list[str]) -> Figure:
    """The figure under the report's first sentence, with every tick written out in full."""
    title = printable_lines(result._answer())
    if any(isinstance(one, Objection) for one in warnings):
        title = f"The report warns that this verdict may be wrong.\n{title}"
    figure.suptitle(title, wrap=True)
    for axis in (axis for panel in figure.axes for axis in (panel.xaxis, panel.yaxis)):
        if isinstance(axis.get_major_formatter(), ScalarFormatter):
            axis.set_major_formatter(FuncFormatter(_in_full))
    return with_scales_named(figure)


def draw_test(figure: SubFigure, result: Result, letter: str, unit: str = "") -> None:
    """The hard fit's residuals against the change that the free fit makes to it.

    Least squares gives them a slope of one. The band holds the slopes of the changes that the
    test would accept, so the free fit's line leaves it just when the law is rejected.
    """
    panel, (name, test) = figure.subplots(), result._findings.decisive
    of_law = f" of {shortened(str(name))}" if name else ""
    panel.set_title(f"({letter}) What the test{of_law} saw")
    shifts, residuals = cast(Any, result._fitted).shifts(test), result.residuals
    errors = residuals.values[residuals.sample] + shifts
    if result.weighted and not unit:
        unit = ", weighted"
    if result.responses and not result.noise_free:
        sigma = np.where(residuals.exact, np.inf, np.sqrt(result.sigma2))
        shifts, errors, unit = shifts / sigma, errors / sigma, unit or ", in units of the noise"
    if not (test.decision.f_statistic > 0 and np.isfinite(shifts).all() and shifts.any()):
        panel.text(0.5, 0.5, "The free fit obeys the law.", ha="center", transform=panel.transAxes)
        panel.set(xticks=[], yticks=[])
        return
    x, y = _draw_means(panel, shifts.ravel(), errors.ravel())
    ends = np.array([min(x.min(), 0), 0, max(x.max(), 0)])
    panel.plot(ends, ends, color=style.look_of("free").colour, label="free fit")
    hard = style.look_of("hard").colour
    panel.plot(ends, 0 * ends, color=hard, label="hard fit (the law)")
    if not result.noise_free:
        band, reach = (
            ends * _accepted_slope(test.decision, result._findings.level),
            max(abs(y).max(), abs(x).max()),
        )
        label = f"slopes that noise explains (level {result._findings.level:.2g})"
        panel.fill_between(ends, -band, band, color=hard, alpha=0.15, linewidth=0, label=label)
        panel.set_ylim(*np.clip(panel.get_ylim(), -4 * reach, 4 * reach))
    panel.set(
        xlabel=f"how far the fit moves when the law is dropped{unit}",
        ylabel=f"how far the data lie from the law's fit{unit}",
    )
    panel.locator_params(axis="x", nbins=6)
    figure.legend(loc="outside lower center", ncols=2, columnspacing=1)


def draw_gaps(figure: SubFigure, result: Result, most: int, letter: str) -> None:
    """How far the free fit misses each equation of a law, in standard errors."""
    panel, (name, test) = figure.subplots(), result._findings.decisive
    evidence = getattr(result, "tests", {}).get(name, result)
    gaps = {equation.text: equation.t for equation in evidence.equations}
    label = "left side − right side, in standard errors"
    if not gaps:  # a curved prior that was built in Python has no equations to show
        shifts = (test.parts.free - test.parts.hard) / np.where(result.se_free, result.se_free, 1)
        gaps = dict(sorted(zip(result.names, shifts, strict=True), key=lambda x: -abs(x[1])))
        label = "free fit − hard fit, in standard errors"
    shown = list(gaps.items())[:most]
    reach = static_critical(result._findings.level, 1, float(test.decision.df_den)) ** 0.5
    band = f"what chance explains in one alone (level {result._findings.level:.2g})"
    panel.axvspan(-reach, reach, color=style.look_of("hard").colour, alpha=0.15, lw=0, label=band)
    panel.axvline(0, color=style.look_of("hard").colour)
    panel.scatter([t for _, t in shown], range(len(shown)), color=style.BLACK, zorder=3)
    panel.set_yticks(range(len(shown)), [shortened(text) for text, _ in shown])
    law = shortened(str(name)) if name else "the law"
    panel.set(ylim=(len(shown) - 0.5, -0.5), xlabel=label)
    panel.set_title(f"({letter}) How far the estimate is from {law}")
    figure.legend(loc="outside lower center")


def draw_coefficients(figure: SubFigure, result: Result, most: int, letter: str) -> None:
    """A small panel for each coefficient, or for the ``most`` that the prior moves."""
    errors = np.where(result.se_free > 0, result.se_free, 1)
    moved = abs(result.theta_free - result.theta_hard) / errors
    shown = np.sort(np.argsort(-moved, kind="stable")[:most])
    margins = {
        kind: result.conf_int(estimate=kind)["upper"].to_numpy() - result.estimate(kind)
        for kind in ("free", "hard")
    }
    panels = list(figure.subplots(len(shown), squeeze=False).flat)
    for panel, term in zip(panels, shown, strict=True):
        for place, (method, marker) in enumerate({"free": "o", "hard": "s", "spade": "D"}.items()):
            look = style.look_of(method)
            margin = abs(margins[method][term]) if method in margins else None
            marks = {"fmt": marker, "color": look.colour, "markersize": 4, "label": look.label}
            panel.errorbar(result.estimate(method)[term], -place, xerr=margin, **marks)
        if not result.se_free[term] and np.isclose(result.theta_hard[term], result.theta[term]):
            # Without noise to set the scale, the axis would magnify rounding error.
            panel.update_datalim([(0, 0), (2 * result.theta[term] or 1, 0)])
        panel.set(ylim=(-2.8, 0.8))
        panel.set_yticks([-1], [shortened(result.names[term])])
        panel.tick_params(axis="x", labelsize=8)
        panel.tick_params(axis="y", length=0)
        panel.xaxis.set_major_locator(MaxNLocator(4))
        panel.grid(False, axis="y")
        panel.spines["left"].set_visible(False)
    some = len(shown) < len(result.names)
    which = f"The {len(shown)} of {len(result.names)} most moved" if some else "Coefficients"
    panels[0].set_title(f"({letter}) {which}, with 95% intervals")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def shortened(text: str) -> str:
    """Long names often differ only at their ends, so the middle goes."""
    text, half = printable(text), LONGEST_LABEL // 2
    return text if len(text) <= LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}"


def _draw_means(panel: Axes, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points, or if they are many their means in groups, where a faint trend shows."""
    margins, label = None, "data"
    if (count := min(MOST_GROUPS, len(x) // LEAST_GROUP)) >= FEWEST_GROUPS:
        groups = np.array_split(np.argsort(x, kind="stable"), count)
        sizes = np.array([len(rows) for rows in groups])
        errors = np.array([y[rows].std(ddof=1) for rows in groups]) / np.sqrt(sizes)
        margins = -special.stdtrit(sizes - 1, 0.025) * errors
        x, y = (np.array([values[rows].mean() for rows in groups]) for values in (x, y))
        label = f"data: {count} group means, 95% intervals"
    panel.errorbar(x, y, margins, fmt="o", c=style.BLACK, ms=4, elinewidth=1, zorder=3, label=label)
    return x, y


def _accepted_slope(found: Decision, level: float) -> float:
    """The largest violation that the test accepts, over the one that it found."""
    critical = partial(static_critical, df_num=int(found.df_num), df_den=float(found.df_den))
    # The p-value of a bootstrap or a one-sided test is put on the scale of F.
    statistic = found.f_statistic if found.p_value < 1e-10 else critical(float(found.p_value))
    return float(np.sqrt(critical(level) / max(float(statistic), STEEPEST**-2)))


def _in_full(value: float, _: int | None) -> str:
    return f"{value + 0.0:.12g}".replace("-", "−")
