"""The figure of the study of levels: for each kind of noise, the advised test and the older one."""

from itertools import cycle

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spade_jax._text import counted
from spade_jax.montecarlo import Results
from spade_jax.report import style
from spade_jax.report.studies import sweeps

# Each kind's title, the test that the report advises, and the one that it replaces.
NOISES = {
    "equal": ("Independent noise of one variance", "classical", "hc3"),
    "unequal": ("Unequal variances", "hc3_bootstrap", "classical"),
    "clustered": ("Correlated within clusters", "cluster_bootstrap", "cluster"),
    "serial": ("Serial correlation", "ar", "hac"),
    "persistent": ("Strong serial correlation", "ar", "hac"),
    "moving_average": ("A moving average, which no option models", "ar", "hac"),
}
TESTS = {
    "classical": ("classical", style.BLUE),
    "hc3": ("hc3", style.ORANGE),
    "hc3_bootstrap": ("hc3, bootstrap", style.WINE),
    "cluster": ("cluster", style.PURPLE),
    "cluster_bootstrap": ("cluster, bootstrap", style.INDIGO),
    "ar": ("ar", style.GREEN),
    "hac": ("hac", style.VERMILION),
}
SHARES = (0, 0.025, 0.05, 0.1, 0.25, 0.5, 1)


def figures(results: Results) -> dict[str, Figure]:
    grid, alpha = results.config.grid, results.config.settings["alpha"]
    figure, panels = style.panels(2, 3)
    effect, lines = min(grid["effect"]), dict(zip(grid["constraints"], cycle(style.LINES)))
    for panel, (noise, (title, *tests)) in zip(panels, NOISES.items(), strict=True):
        panel.axhline(alpha, color=style.BLACK, linewidth=0.8)
        for test, role in zip(tests, (" (advised)", ""), strict=True):
            name, colour = TESTS[test]
            for count, line in lines.items():
                rows = results.select(noise, test, constraints=count, effect=effect)
                label = name + role if line == style.LINES[0] else ""
                style.curve(panel, rows, "samples", style.Look(label, colour, line))
        sweeps.rate_scale(panel, SHARES)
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
