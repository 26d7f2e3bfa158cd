"""The figure of a fit to trajectories: the data against a free run of the fitted system."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from spade_jax._text import Objection, printable
from spade_jax.dynamics import TrajectoryFit
from spade_jax.report import style

MOST_STATES = 6
CLOSE_UP_WINDOWS = 8


def plot_dynamics(model: TrajectoryFit, path: Path | str) -> None:
    """Draw a free run of the fitted system against its data, and write the figure.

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


def dynamics_figure(model: TrajectoryFit) -> Figure:
    """A row per state: the whole run, and a close look at its end, where errors have built up."""
    recording, decision = model.recording, model.decision
    runs = {"spade": model.simulate()}
    if np.any(abs(decision.theta - decision.theta_hard) > 1e-6 * decision.se_free):
        runs = {"hard": model.simulate(decision.theta_hard)} | runs
    names = recording.names[:MOST_STATES]
    figure = Figure(figsize=(11, 1.4 + 2.4 * len(names)), layout="constrained")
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
    several = model.summary.samples > len(recording.t)
    extent = f"{len(recording.t):,} samples" + " of the longest unbroken stretch" * several
    grid[0, 0].set_title(f"(a) One free run over {extent}")
    grid[0, 1].set_title("(b) Its end")
    for panel in grid[-1]:
        panel.set_xlabel("time")
    grid[-1, 1].locator_params(axis="x", nbins=4)
    objections = [own for own in model.warnings if isinstance(own, Objection)]
    doubt = "The report warns that this verdict may be wrong. " * bool(objections)
    figure.suptitle(doubt + printable(decision.headline), wrap=True)
    figure.legend(*grid[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
