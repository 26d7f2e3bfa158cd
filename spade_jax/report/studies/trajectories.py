"""The figure of the study of trajectories: how often each method rejects, a panel per system."""

import math

from matplotlib.figure import Figure

from spade_jax.montecarlo import Results
from spade_jax.report import style
from spade_jax.report.studies import sweeps

METHODS = {
    "weak_form": ("weak form", style.GREEN),
    "central_differences": ("central differences", style.VERMILION),
}
TITLES = {
    "duffing": "Duffing: a true law",
    "pendulum": "Pendulum, from its angle: a true law",
    "coupled": "Coupled oscillators: a true law",
    "epidemic": "Epidemic's total: a true law",
    "damped_duffing": "Damped Duffing: a false law",
}
SHARES = (0, 0.02, 0.05, 0.1, 0.25, 0.5, 1)


def figures(results: Results) -> dict[str, Figure]:
    grid, alpha = results.config.grid, results.config.settings["alpha"]
    columns = min(len(grid["system"]) + 1, 3)
    figure, panels = style.panels(columns, math.ceil((len(grid["system"]) + 1) / columns))
    for panel, system in zip(panels, grid["system"], strict=False):
        panel.axhline(alpha, color=style.BLACK, linewidth=0.8, label=f"level α = {alpha:g}")
        for method, (label, colour) in METHODS.items():
            for index, conditions in enumerate(grid["conditions"]):
                rows = results.select("reject", method, system=system, conditions=conditions)
                line = style.LINES[index % len(style.LINES)]
                style.curve(
                    panel, rows, "noise", style.Look(f"{label}, {conditions}", colour, line)
                )
        sweeps.rate_scale(panel, SHARES)
        panel.set_xscale("log" if min(grid["noise"]) > 0 else "linear")
        panel.set_xticks(grid["noise"], [f"{100 * noise:g}%" for noise in grid["noise"]])
        panel.minorticks_off()
        panel.set(xlabel="state noise, of the amplitude", ylabel="rejected", ylim=(-0.005, 1.15))
        panel.set_title(TITLES[system])
    spare = panels[len(grid["system"]) :]
    for panel in spare:
        panel.set_axis_off()
    rough = "rough: unequal noise, jittered times and process noise" * (
        "rough" in grid["conditions"]
    )
    spare[0].legend(*panels[0].get_legend_handles_labels(), loc="center", title=rough, fontsize=11)
    return {"trajectories": figure}
