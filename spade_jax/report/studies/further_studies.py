"""The figures of the built-in studies that are not the paper's."""

import math
from collections.abc import Sequence
from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spade_jax._text import counted
from spade_jax.montecarlo import Results
from spade_jax.report import style

TRAJECTORY_METHODS = {
    "weak_form": ("weak form", style.GREEN),
    "central_differences": ("central differences", style.VERMILION),
}
SYSTEM_TITLES = {
    "duffing": "Duffing: a true law",
    "pendulum": "Pendulum, from its angle: a true law",
    "coupled": "Coupled oscillators: a true law",
    "epidemic": "Epidemic's total: a true law",
    "damped_duffing": "Damped Duffing: a false law",
}
TRAJECTORY_TICKS = (0, 0.02, 0.05, 0.1, 0.25, 0.5, 1)

FIELD_TESTS = {
    "spade": style.look_of("spade"),
    "plain": style.Look("plain regression on both networks' features", style.GREY, "--"),
}
FIELDS = {
    "hamiltonian": style.look_of("hard")._replace(label="Hamiltonian network"),
    "lawful": style.look_of("hard")._replace(label="lawful network"),
    "mlp": style.look_of("mlp"),
    "spade": style.look_of("spade"),
}

# Each kind's title, the test that the report advises, and the one that it replaces.
NOISES = {
    "equal": ("Independent noise of one variance", "classical", "hc3"),
    "unequal": ("Unequal variances", "hc3_bootstrap", "classical"),
    "clustered": ("Correlated within clusters", "cluster_bootstrap", "cluster"),
    "serial": ("Serial correlation", "ar", "hac"),
    "persistent": ("Strong serial correlation", "ar", "hac"),
    "moving_average": ("A moving average, which no option models", "ar", "hac"),
}
LEVEL_TESTS = {
    "classical": ("classical", style.BLUE),
    "hc3": ("hc3", style.ORANGE),
    "hc3_bootstrap": ("hc3, bootstrap", style.WINE),
    "cluster": ("cluster", style.PURPLE),
    "cluster_bootstrap": ("cluster, bootstrap", style.INDIGO),
    "ar": ("ar", style.GREEN),
    "hac": ("hac", style.VERMILION),
}
LEVEL_TICKS = (0, 0.025, 0.05, 0.1, 0.25, 0.5, 1)

CURVED_AXES = (
    ("law", "size", "distance"),
    ("system", "order", "damping"),
    ("model", "noise", "distance"),
)
LOSSLESS_LOOKS = {
    "lossless": style.Look("lossless", style.GREEN),
    "known_coordinates": style.Look("hamiltonian, given the coordinates", style.PURPLE),
}


def trajectory_figures(results: Results) -> dict[str, Figure]:
    """How often each method rejects, in a panel for each system."""
    grid, alpha = results.config.grid, results.config.settings["alpha"]
    columns = min(len(grid["system"]) + 1, 3)
    figure, panels = style.panels(columns, math.ceil((len(grid["system"]) + 1) / columns))
    for panel, system in zip(panels, grid["system"], strict=False):
        panel.axhline(alpha, color=style.BLACK, linewidth=0.8, label=f"level α = {alpha:g}")
        for method, (label, colour) in TRAJECTORY_METHODS.items():
            for index, conditions in enumerate(grid["conditions"]):
                rows = results.select("reject", method, system=system, conditions=conditions)
                line = style.LINES[index % len(style.LINES)]
                style.curve(
                    panel, rows, "noise", style.Look(f"{label}, {conditions}", colour, line)
                )
        _rate_scale(panel, TRAJECTORY_TICKS)
        panel.set_xscale("log" if min(grid["noise"]) > 0 else "linear")
        panel.set_xticks(grid["noise"], [f"{100 * noise:g}%" for noise in grid["noise"]])
        panel.minorticks_off()
        panel.set(xlabel="state noise, of the amplitude", ylabel="rejected", ylim=(-0.005, 1.15))
        panel.set_title(SYSTEM_TITLES[system])
    spare = panels[len(grid["system"]) :]
    for panel in spare:
        panel.set_axis_off()
    rough = ""
    if "rough" in grid["conditions"]:
        rough = "rough: unequal noise, jittered times and process noise"
    spare[0].legend(*panels[0].get_legend_handles_labels(), loc="center", title=rough, fontsize=11)
    return {"trajectories": figure}


def neural_field_figures(results: Results) -> dict[str, Figure]:
    has_errors = (results.table["metric"] == "rmse").any()
    figure, panels = style.panels(2 if has_errors else 1)
    _field_curves(panels[0], results, "reject", FIELD_TESTS)
    panels[0].set(
        ylabel="share of tests that reject",
        ylim=(0, 1.03),
        title="(a) Rejections; the law holds at γ = 0",
    )
    if has_errors:
        _field_curves(panels[1], results, "rmse", FIELDS)
        panels[1].set(ylabel="RMSE of the field", title="(b) Error at fresh states")
        style.logarithmic(panels[1])
    return {"neural_fields": figure}


def levels_figures(results: Results) -> dict[str, Figure]:
    """For each kind of noise, the advised test and the older one."""
    grid, alpha = results.config.grid, results.config.settings["alpha"]
    figure, panels = style.panels(2, 3)
    effect, lines = min(grid["effect"]), dict(zip(grid["constraints"], cycle(style.LINES)))
    for panel, (noise, (title, *tests)) in zip(panels, NOISES.items(), strict=True):
        panel.axhline(alpha, color=style.BLACK, linewidth=0.8)
        for test, role in zip(tests, (" (advised)", ""), strict=True):
            name, colour = LEVEL_TESTS[test]
            for count, line in lines.items():
                rows = results.select(noise, test, constraints=count, effect=effect)
                label = name + role if line == style.LINES[0] else ""
                style.curve(panel, rows, "samples", style.Look(label, colour, line))
        _rate_scale(panel, LEVEL_TICKS)
        panel.set_xscale("log")
        panel.set_xticks(grid["samples"], map(str, grid["samples"]))
        panel.minorticks_off()
        rejected = "false laws rejected" if effect else "true laws rejected"
        panel.set(title=title, xlabel="rows (log scale)", ylim=(0, 1))
        panel.set_ylabel(f"{rejected} (log scale above 10%)")
        panel.legend(ncols=2, loc="lower center")
    keys = [
        Line2D([], [], color=style.GREY, linestyle=line, label=counted(count, "equation"))
        for count, line in lines.items()
    ]
    figure.legend(handles=keys, title="The law has", ncols=len(keys), loc="outside lower center")
    return {"levels": figure}


def rules_figures(results: Results) -> dict[str, Figure]:
    """Each rule's regret over the soft oracle."""
    models, settings = results.config.grid["model"], results.config.settings
    figure, panels = style.panels(len(models))
    for panel, model in zip(panels, models, strict=True):
        for method in "spade", "adaptive", "cv", "minimax":
            look = style.look_of(method)
            look = look._replace(label="gated, the default") if method == "spade" else look
            rows = results.select("regret", method, model=model)
            style.curve(panel, rows, "distance", look, settings["samples"] / settings["sigma"] ** 2)
        panel.set(
            title=model.title(),
            xlabel="distance of the truth from the prior",
            ylabel="regret over the soft oracle, in σ² / n",
            ylim=(min(panel.get_ylim()[0], 0), None),
        )
    panels[0].legend()
    return {"rules": figure}


def curved_figures(results: Results) -> dict[str, Figure]:
    """A row for each law, system or model, with a line style for each size, order or noise."""
    grid = results.config.grid
    kind, variant, axis = next(axes for axes in CURVED_AXES if axes[0] in grid)
    figure, panels = style.panels(2, len(grid[kind]))
    for name, tests, risks in zip(grid[kind], panels[::2], panels[1::2], strict=True):
        tests.axhline(results.config.settings["alpha"], color=style.BLACK, linewidth=0.8)
        for value, line in zip(grid[variant], cycle(style.LINES)):
            point = {kind: name, variant: value}
            free = results.select("risk", "free", **point)["mean"].to_numpy()
            for panel, metric, scale in (tests, "reject", 1), (risks, "risk", 1 / free):
                for method in style.methods_of(results, metric, ("hard", "spade")):
                    look = LOSSLESS_LOOKS.get(method) or style.look_of(method)
                    look = look._replace(label=f"{look.label}, {variant} {value:g}", line=line)
                    style.curve(panel, results.select(metric, method, **point), axis, look, scale)
        _label_row(tests, risks, name.replace("_", " "), axis)
    for panel in panels[:2]:
        panel.legend()
    return {results.config.study: figure}


def _field_curves(axes: Axes, results: Results, metric: str, looks: dict[str, style.Look]) -> None:
    for method in style.methods_of(results, metric, list(looks)):
        style.curve(axes, results.select(metric, method), "gamma", looks[method])
    is_damping = results.config.settings.get("law", "hamiltonian") == "hamiltonian"
    axes.set(xlabel="damping γ" if is_damping else "violation γ, as a share of the field")
    axes.legend()


def _rate_scale(axes: Axes, shares: Sequence[float]) -> None:
    """A y axis on which rates near the level and near one are both legible."""
    axes.set_yscale("symlog", linthresh=0.1)
    axes.set_yticks(shares, [f"{100 * share:g}%" for share in shares])


def _label_row(tests: Axes, risks: Axes, name: str, axis: str) -> None:
    label = "distance from the prior, in standard errors" if axis == "distance" else axis
    tests.set(title=f"{name}: the test", xlabel=label, ylabel="share rejected", ylim=(0, 1.03))
    risks.axhline(1, color=style.BLUE, linewidth=0.8)
    risks.set(title=f"{name}: the risk", xlabel=label, ylabel="over the free fit's", ylim=(0, 2.5))
