"""The figures of the studies of laws and models that are not linear: rejections, and risks."""

from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spade_jax.montecarlo import Results
from spade_jax.report import style

AXES = ("law", "size", "distance"), ("system", "order", "damping"), ("model", "noise", "distance")
LOOKS = {
    "lossless": style.Look("lossless", style.GREEN),
    "known_coordinates": style.Look("hamiltonian, given the coordinates", style.PURPLE),
}


def figures(results: Results) -> dict[str, Figure]:
    """A row for each law, system or model, with a line style for each size, order or noise."""
    grid = results.config.grid
    kind, variant, axis = next(own for own in AXES if own[0] in grid)
    figure, panels = style.panels(2, len(grid[kind]))
    for name, tests, risks in zip(grid[kind], panels[::2], panels[1::2], strict=True):
        tests.axhline(results.config.settings["alpha"], color=style.BLACK, linewidth=0.8)
        for value, line in zip(grid[variant], cycle(style.LINES)):
            point = {kind: name, variant: value}
            free = results.select("risk", "free", **point)["mean"].to_numpy()
            for panel, metric, scale in (tests, "reject", 1), (risks, "risk", 1 / free):
                for method in style.methods_of(results, metric, ("hard", "spade")):
                    look = LOOKS.get(method) or style.look_of(method)
                    look = look._replace(label=f"{look.label}, {variant} {value:g}", line=line)
                    style.curve(panel, results.select(metric, method, **point), axis, look, scale)
        _finish(tests, risks, name.replace("_", " "), axis)
    for panel in panels[:2]:
        panel.legend()
    return {results.config.study: figure}


def _finish(tests: Axes, risks: Axes, name: str, axis: str) -> None:
    label = axis + " from the prior, in standard errors" * (axis == "distance")
    tests.set(title=f"{name}: the test", xlabel=label, ylabel="share rejected", ylim=(0, 1.03))
    risks.axhline(1, color=style.BLUE, linewidth=0.8)
    risks.set(title=f"{name}: the risk", xlabel=label, ylabel="over the free fit's", ylim=(0, 2.5))
