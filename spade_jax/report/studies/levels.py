"""The figure of the study of levels: for each kind of noise, the advised test and the older one."""

from itertools import cycle

from matplotlib.figure import Figure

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
SHARES = (0, 0.025, 0.05, 0.1, 0.25, 0.5, 1)


def figures(results: Results) -> dict[str, Figure]:
    grid, alpha = results.config.grid, results.config.settings["alpha"]
    figure, panels = style.panels(2, 3)
    effect = min(grid["effect"])
    for panel, (noise, (title, *tests)) in zip(panels, NOISES.items(), strict=True):
        panel.axhline(alpha, color=style.BLACK, linewidth=0.8)
        for test, colour in zip(tests, (style.GREEN, style.VERMILION), strict=True):
            for count, line in zip(grid["constraints"], cycle(style.LINES)):
                rows = results.select(noise, test, constraints=count, effect=effect)
                label = f"{test.replace('_', ' with ')}, m = {count}"
                style.curve(panel, rows, "samples", style.Look(label, colour, line))
        sweeps.rate_scale(panel, SHARES)
        panel.set_xscale("log")
        panel.set_xticks(grid["samples"], map(str, grid["samples"]))
        panel.minorticks_off()
        rejected = "rejected" if effect else "true priors rejected"
        panel.set(title=title, xlabel="rows", ylabel=rejected, ylim=(0, 1))
        panel.legend(ncols=2, loc="lower center")
    return {"levels": figure}
