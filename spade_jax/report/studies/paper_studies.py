"""The figures of the paper's six studies."""

from collections.abc import Sequence
from string import ascii_lowercase

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spade_jax import kernels
from spade_jax.montecarlo import Results
from spade_jax.report import style

DUFFING_METHODS = ("free", "hard", "mlp", "cv", "spade", "oracle")
MOST_TICKS = 10
FIELD_ERROR = "RMSE of the field"

LEVEL = "target false discovery rate q"
STRUCTURES = {"hamiltonian": "Hamiltonian", "port_hamiltonian": "port-Hamiltonian", "free": "free"}
# These are rates and not methods, so they avoid the colours of the methods beside them.
RATES = {
    "power": style.Look("false laws found", style.INDIGO),
    "exact": style.Look("every law judged rightly", style.ORANGE, ":"),
    "fdr": style.Look("false discovery rate", style.WINE, "--"),
}

DELTA = "violation δ"
SHRUNK = ("adaptive", "adaptive_euclidean", "spade", "spade_euclidean", "cv")

CALIBRATION_LABELS = {
    "reservoir": ("leak δ", "risk (squared error of the field)"),
    "pendulum": ("damping γ", "risk (squared error of the coefficients)"),
}


def duffing_figures(results: Results) -> dict[str, Figure]:
    figure, (sweep, ends) = style.panels()
    style.method_curves(sweep, results, "rmse", DUFFING_METHODS)
    sweep.set(xlabel="damping γ", ylabel=FIELD_ERROR, title="(a) Error as the damping grows")
    _spread_small_dampings(sweep, sorted(results.config.grid["gamma"]))
    sweep.legend()
    _extremes(ends, results)
    style.logarithmic(sweep)
    style.logarithmic(ends)
    ends.margins(y=0.2)
    return {"duffing": figure}


def discovery_figures(results: Results) -> dict[str, Figure]:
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


def prototype_figures(results: Results) -> dict[str, Figure]:
    return {"crossover": crossover(results), "gating": gating(results)}


def choice(results: Results) -> Figure:
    """The idea in one panel, in words that need no glossary."""
    figure, (panel,) = style.panels(1)
    figure.set_size_inches(6.4, 3.4)
    labels = {"free": "ignore the law", "hard": "impose the law", "spade": "SPADE"}
    _risk_panel(panel, results, tuple(labels))
    for line, label in zip(panel.lines, labels.values(), strict=True):
        line.set_label(label)
    panel.set(xlabel="how far the truth is from the law", ylabel="mean squared error of the fit")
    panel.legend(loc="lower right")
    return figure


def crossover(results: Results) -> Figure:
    """Where imposing the prior stops paying, and how SPADE follows."""
    figure, (risk, decision) = style.panels()
    _risk_panel(risk, results, ("free", "hard", "cv", "spade", "oracle"))
    _mark_crossovers(risk, results)
    risk.set(xlabel=DELTA, ylabel="risk (squared error of the coefficients)", title="(a) Risk")
    risk.legend(loc="lower right")
    _decision_panel(decision, results, ("adaptive", "spade"))
    decision.set(xlabel=DELTA, title="(b) Decision")
    return figure


def gating(results: Results) -> Figure:
    """What the gate saves when the prior is true and costs when it is not, and the test."""
    figure, (regret, test) = style.panels()
    if "free" in results.config.settings["methods"]:
        scale, unit = 100 / results.select("risk", "free")["mean"], ", % of the free risk"
    else:
        scale, unit = 1, ""
    regret.axhline(0, color=style.BLACK, linestyle=":", label="oracle")
    style.method_curves(regret, results, "regret", SHRUNK, scale)
    regret.set(xlabel=DELTA, ylabel=f"regret over the oracle{unit}", title="(a) Regret")
    regret.legend()

    alpha, rejections = results.config.settings["alpha"], results.select("reject")
    style.curve(test, rejections, "delta", style.REJECTS)
    test.axhline(alpha, color=style.GREY, linewidth=0.8, label=f"level α = {alpha:g}")
    for size in rejections[rejections["delta"] == 0].itertuples():
        text = f"size {size.mean:.4f} ± {style.BAND * size.se:.4f} (95%)"
        test.plot(0, size.mean, "o", color=style.BLACK, markersize=4, label=text)
    test.set(
        xlabel=DELTA,
        ylabel="share of tests",
        title="(b) How often the test rejects",
        ylim=(0, 1.03),
    )
    test.legend(loc="lower right", bbox_to_anchor=(1, 0.08))
    return figure


def calibration_figures(results: Results) -> dict[str, Figure]:
    return {results.config.study: linear_priors([results])}


def linear_priors(runs: Sequence[Results]) -> Figure:
    """A row for each run: its risks, and its decisions."""
    figure, panels = style.panels(2, len(runs))
    letters = iter(ascii_lowercase)
    for results, risk, decision in zip(runs, panels[::2], panels[1::2], strict=True):
        study = results.config.study
        violation, loss = CALIBRATION_LABELS[study]
        _risk_panel(risk, results, ("free", "hard", "held_out", "spade", "oracle"))
        risk.set(xlabel=violation, ylabel=loss, title=f"({next(letters)}) {study.title()}: risk")
        risk.legend(loc="lower right")
        _decision_panel(decision, results, ("held_out", "spade"))
        decision.set(xlabel=violation, title=f"({next(letters)}) {study.title()}: decision")
    return figure


def _spread_small_dampings(axes: Axes, gammas: list[float]) -> None:
    """Where a short grid crowds near zero to show the crossover, give that part room."""
    knee = gammas[len(gammas) // 2]
    if len(gammas) <= MOST_TICKS and 0 < knee < gammas[-1] / 4:
        axes.set_xscale("asinh", linear_width=knee / 2)  # smooth, so it puts no kink in a curve
        axes.set_xticks(gammas, [f"{gamma:g}" for gamma in gammas], fontsize=8)
        axes.set_xticks([], minor=True)
        axes.set_xlabel("damping γ (on a scale that spreads the small values)")


def _extremes(axes: Axes, results: Results) -> None:
    """Each method at the least and the greatest damping."""
    gammas = results.config.grid["gamma"]
    methods = style.methods_of(results, "rmse", DUFFING_METHODS)
    labels: list[str] = []
    for gamma in sorted({min(gammas), max(gammas)}):
        if labels:
            axes.axvline(len(labels) - 0.5, color=style.GREY, linewidth=0.8)
        middle = len(labels) + (len(methods) - 1) / 2
        axes.text(middle, 0.95, f"γ = {gamma:g}", ha="center", transform=axes.get_xaxis_transform())
        for method in methods:
            look = style.look_of(method)
            error = results.select("rmse", method, gamma=gamma).iloc[0]
            point = len(labels), error["mean"]
            axes.errorbar(*point, style.BAND * error["se"], fmt="o", color=look.colour)
            text = f"{error['mean']:#.3g}"
            axes.annotate(text, point, (0, 8), textcoords="offset points", ha="center", size=7)
            labels.append(look.label.partition(" (")[0])
    axes.set_xticks(range(len(labels)), labels, rotation=40, ha="right", rotation_mode="anchor")
    axes.set(ylabel=FIELD_ERROR, title="(b) The least and the greatest damping")
    axes.set_xlim(-0.6, len(labels) - 0.4)
    axes.grid(False, axis="x")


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


def _risk_panel(axes: Axes, results: Results, wanted: Sequence[str]) -> None:
    """Risk by method, cut off where the hard fit's would flatten the others."""
    style.method_curves(axes, results, "risk", wanted)
    risks = results.select("risk")
    drawn = risks[risks["method"].isin(style.methods_of(results, "risk", wanted))]
    others = drawn[drawn["method"] != "hard"]["mean"]
    if others.max() > 0:
        axes.set_ylim(0, 1.8 * others.max())


def _decision_panel(axes: Axes, results: Results, wanted: Sequence[str]) -> None:
    """How often the test rejects, and how much of the violating block each method keeps."""
    (axis,) = results.config.grid
    style.curve(axes, results.select("reject"), axis, style.REJECTS)
    for method in style.methods_of(results, "shrinkage", wanted):
        look = style.look_of(method)
        kept = look._replace(label=f"kept by {look.label}")
        style.curve(axes, results.select("shrinkage", method), axis, kept)
    axes.set(ylabel="share of tests, or of the violating block", ylim=(0, 1.03))
    axes.legend()


def _mark_crossovers(axes: Axes, results: Results) -> None:
    settings, deltas = results.config.settings, results.config.grid["delta"]
    side, rows, sigma = settings["dimension"], settings["samples"], settings["sigma"]
    size, kept = side**2, side * (side - 1) // 2
    # The exact one is always the greater, so the labels face away from each other.
    marks = [("large-n", "--", "right", kernels.crossover((size - kept) * sigma**2 / rows))]
    if rows > size + 1:
        marks.append(("exact", "-", "left", kernels.gaussian_crossover(sigma, rows, size, kept)))
    for name, line, alignment, delta in marks:
        if min(deltas) <= delta <= max(deltas):
            axes.axvline(float(delta), color=style.GREY, linestyle=line, linewidth=0.8)
            axes.annotate(
                f"{name}\ncrossover\n{delta:.3f}",
                (float(delta), 0.02),
                (4 if alignment == "left" else -4, 0),
                xycoords=axes.get_xaxis_transform(),
                textcoords="offset points",
                ha=alignment,
                fontsize=8,
            )
