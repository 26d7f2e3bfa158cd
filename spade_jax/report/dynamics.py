"""The figures of fits to trajectories and to fields: the test, above the data."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure, SubFigure

from spade_jax._text import printable
from spade_jax.decisions import Result
from spade_jax.dynamics import TrajectoryFit
from spade_jax.dynamics.pde import FieldEstimate
from spade_jax.report import style
from spade_jax.report.evidence import draw_coefficients, draw_gaps, draw_test, finished

MOST_STATES, MOST_TERMS = 6, 5
MOST_FIELDS = 3
CLOSE_UP_WINDOWS = 8


def plot_dynamics(model: TrajectoryFit, path: Path | str) -> None:
    """Draw what the test saw, and a simulation of the fitted system beside its data.

    Args:
        model: The result of ``fit_trajectories``.
        path: The file, whose name ends in png, pdf or svg.

    >>> import tempfile
    >>> import spade_jax as sj
    >>> t, basis = np.arange(400) / 20, sj.features.from_terms("q, v", "q")
    >>> model = sj.dynamics.fit_trajectories(basis, t, np.cos(t), "[q] = -1", order=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     plot_dynamics(model, f"{folder}/run.png")
    ...     Path(folder, "run.png").exists()
    True
    """
    style.write(lambda: dynamics_figure(model), path)


def plot_pde(result: Result, path: Path | str) -> None:
    """Draw the test of a field's law, the field, and where the violation lies.

    Args:
        result: That of ``fit_pde``.
        path: The file, whose name ends in png, pdf or svg.

    >>> import tempfile
    >>> import spade_jax as sj
    >>> x, t = np.linspace(0, 6, 60), np.linspace(0, 2, 40)
    >>> u = np.outer(np.sin(x), np.exp(-t))
    >>> result = sj.dynamics.fit_pde(u, {"x": x, "t": t}, "u_xx", "[u_xx] = 1")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     plot_pde(result, f"{folder}/field.png")
    ...     Path(folder, "field.png").exists()
    True
    """
    style.write(lambda: pde_figure(result), path)


def pde_figure(result: Result) -> Figure:
    """The test and the coefficients, above each field and its violation."""
    if not isinstance(field := result._fitted, FieldEstimate):
        raise ValueError("This is not a result of fit_pde, so it has no field to draw.")
    heights = [4, 3.2 * min(len(field.rates), MOST_FIELDS)]
    figure = Figure(figsize=(11, sum(heights) + 0.4), layout="constrained")
    above, below = figure.subfigures(2, 1, height_ratios=heights, squeeze=False).flat
    left, right = above.subfigures(1, 2, wspace=0.04, squeeze=False).flat
    draw_gaps(left, result, MOST_TERMS, "a")
    draw_coefficients(right, result, MOST_TERMS, "b")
    _draw_fields(below, field, field.right_sides(result.theta_free - result.theta_hard))
    return finished(figure, result, result.warnings)


def dynamics_figure(model: TrajectoryFit) -> Figure:
    """The test and the coefficients, above a simulation of each state."""
    heights = [4, 0.8 + 2 * min(len(model.recording.names), MOST_STATES)]
    figure = Figure(figsize=(11, sum(heights) + 0.4), layout="constrained")
    above, below = figure.subfigures(2, 1, height_ratios=heights, squeeze=False).flat
    left, right = above.subfigures(1, 2, wspace=0.04, squeeze=False).flat
    draw_test(left, model.decision, "a", ", in units of the noise")
    draw_coefficients(right, model.decision, MOST_TERMS, "b")
    _draw_runs(below, model)
    return finished(figure, model.decision, model.warnings)


def _draw_runs(figure: SubFigure, model: TrajectoryFit) -> None:
    """A row per state: the whole run, and a close look at its end, where errors have built up."""
    recording, decision = model.recording, model.decision
    runs = {"spade": model.simulate()}
    if np.any(abs(decision.theta - decision.theta_hard) > 1e-6 * decision.se_free):
        runs = {"hard": model.simulate(decision.theta_hard)} | runs
    names = recording.names[:MOST_STATES]
    grid = figure.subplots(len(names), 2, sharex="col", squeeze=False, width_ratios=[2, 1])
    close = min(CLOSE_UP_WINDOWS * model.summary.window, len(recording.t) // 3)
    for state, (name, panels) in enumerate(zip(names, grid, strict=True)):
        for panel, rows in zip(panels, (slice(None), slice(-close, None)), strict=True):
            t, x = recording.t[rows], recording.x[rows, state]
            dense = len(t) > 1000
            size = 1 if dense else 3
            panel.plot(t, x, ".", color=style.BLACK, markersize=size, label="data", zorder=3)
            for method, run in runs.items():
                look, width = style.look_of(method), 0.6 if dense else 1.4
                panel.plot(
                    t,
                    run[rows, state],
                    color=look.colour,
                    lw=width,
                    alpha=0.35 if method == "hard" else 1,
                    label=look.label,
                )
            # A run that diverges must not flatten the data.
            reach, (low, high) = np.ptp(recording.x[:, state]), panel.get_ylim()
            panel.set_ylim(max(low, x.min() - reach), min(high, x.max() + reach))
        panels[0].set_ylabel(printable(name))
    extent = f"{len(recording.t):,} samples"
    if model.summary.samples > len(recording.t):
        extent += " of the longest unbroken stretch"
    grid[0, 0].set_title(f"(c) One simulation over {extent}")
    grid[0, 1].set_title("(d) Its end")
    for panel in grid[-1]:
        panel.set_xlabel("time")
    grid[-1, 1].locator_params(axis="x", nbins=4)
    figure.legend(*grid[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def _draw_fields(figure: SubFigure, field: FieldEstimate, violations: np.ndarray) -> None:
    """A row per field. A plane is shown at the time when the violation is largest."""
    grid, moment = field.grid, ""
    values, points, centres = grid.values, list(grid.coordinates.values()), field.centres
    if len(grid.axes) == 3:
        worst = np.argmax(np.sum(violations**2, axis=(0, 2, 3)))
        frame = np.argmin(abs(points[0] - centres[0][worst]))
        values, violations = values[:, frame], violations[:, worst]
        points, centres, moment = points[1:], centres[1:], f", at t = {points[0][frame]:.3g}"
    rows = figure.subplots(
        min(len(values), MOST_FIELDS), 2, sharex=True, sharey=True, squeeze=False
    )
    for index, (left, right) in enumerate(rows):
        image = left.pcolormesh(*points, values[index].T, cmap="viridis", rasterized=True)
        figure.colorbar(image, ax=left, label=printable(grid.fields[index]))
        limit = abs(violations[index]).max() or 1
        image = right.pcolormesh(
            *centres, violations[index].T, cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True
        )
        label = f"{printable(field.rates[index])}: free fit − hard fit"
        figure.colorbar(image, ax=right, label=label)
        for panel in left, right:
            panel.set(xlabel=grid.axes[-2], ylabel=grid.axes[-1])
            panel.grid(False)
    rows[0, 0].set_title(f"(c) The data{moment}")
    rows[0, 1].set_title(f"(d) Where the violation lies{moment}")
