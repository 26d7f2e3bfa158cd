"""The figures of the two studies that choose among laws."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spade_jax.montecarlo import Results
from spade_jax.report import style

LEVEL = "target false discovery rate q"
STRUCTURES = {"hamiltonian": "Hamiltonian", "port_hamiltonian": "port-Hamiltonian", "free": "free"}
# These are rates and not methods, so they avoid the colours of the methods beside them.
RATES = {
    "power": style.Look("false laws found", style.INDIGO),
    "exact": style.Look("every law judged rightly", style.ORANGE, ":"),
    "fdr": style.Look("false discovery rate", style.WINE, "--"),
}


def figures(results: Results) -> dict[str, Figure]:
    if results.config.study == "selection":
        figure, (shares,) = style.panels(1)
        _shares(shares, results, "Which structure")
        return {"selection": figure}
    figure, (rates, risk) = style.panels()
    _rates(rates, results, "(a) Which laws")
    style.method_curves(risk, results, "risk", ("free", "spade", "oracle"))
    risk.set(xlabel=LEVEL, ylabel="risk (squared error of the coefficients)", title="(b) Risk")
    risk.set_ylim(bottom=0)
    risk.legend()
    return {"subset": figure}


def discovery(selection: Results, subset: Results) -> Figure:
    """Which structure, beside which laws."""
    figure, (shares, rates) = style.panels()
    _shares(shares, selection, "(a) Which structure")
    _rates(rates, subset, "(b) Which laws")
    return figure


def _shares(axes: Axes, results: Results, title: str) -> None:
    """How often each regime leads to each structure, with 95% intervals."""
    regimes, rows = results.config.grid["regime"], results.select("selected")
    means, errors = (
        rows.pivot(index="regime", columns="method", values=column).loc[regimes, list(STRUCTURES)]
        for column in ("mean", "se")
    )
    axes.imshow(means, cmap="Greens", vmin=0, vmax=1, aspect="auto")
    for row in range(len(regimes)):
        for column, (mean, se) in enumerate(zip(means.iloc[row], errors.iloc[row], strict=True)):
            text = f"{mean:.1%}" + (f"\n± {style.BAND * se:.1%}" if se > 0 else "")
            colour = "white" if mean > 0.6 else "black"
            axes.text(column, row, text, color=colour, ha="center", va="center")
    axes.set_xticks(range(len(STRUCTURES)), STRUCTURES.values())
    axes.set_yticks(range(len(regimes)), regimes)
    axes.set(
        xlabel="selected structure", ylabel="true regime", title=f"{title}, with 95% intervals"
    )
    axes.grid(False)


def _rates(axes: Axes, results: Results, title: str) -> None:
    for metric, look in RATES.items():
        if (results.table["metric"] == metric).any():
            style.curve(axes, results.select(metric), "q", look)
    levels = sorted(results.config.grid["q"])
    axes.plot(levels, levels, color=style.GREY, linewidth=0.8, marker="_", label="target q")
    axes.set(xlabel=LEVEL, ylabel="rate", title=title, ylim=(0, 1.22))
    # No rate exceeds 1, so the legend above that covers nothing.
    axes.set_yticks([step / 5 for step in range(6)])
    axes.legend(loc="upper center", ncols=2)
