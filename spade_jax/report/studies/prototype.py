"""The prototype's figures."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spade_jax import kernels
from spade_jax.montecarlo import Results
from spade_jax.report import style
from spade_jax.report.studies import sweeps

DELTA = "violation δ"
SHRUNK = ("adaptive", "adaptive_euclidean", "spade", "spade_euclidean", "cv")


def figures(results: Results) -> dict[str, Figure]:
    return {"crossover": crossover(results), "gating": gating(results)}


def choice(results: Results) -> Figure:
    """The idea in one panel, in words that need no glossary."""
    figure, (panel,) = style.panels(1)
    figure.set_size_inches(6.4, 3.4)
    labels = {"free": "ignore the law", "hard": "impose the law", "spade": "SPADE"}
    sweeps.risk_panel(panel, results, tuple(labels))
    for line, label in zip(panel.lines, labels.values(), strict=True):
        line.set_label(label)
    panel.set(xlabel="how far the truth is from the law", ylabel="mean squared error of the fit")
    panel.legend(loc="lower right")
    return figure


def crossover(results: Results) -> Figure:
    """Where imposing the prior stops paying, and how SPADE follows."""
    figure, (risk, decision) = style.panels()
    sweeps.risk_panel(risk, results, ("free", "hard", "cv", "spade", "oracle"))
    _mark_crossovers(risk, results)
    risk.set(xlabel=DELTA, ylabel="risk (squared error of the coefficients)", title="(a) Risk")
    risk.legend(loc="lower right")
    sweeps.decision_panel(decision, results, ("adaptive", "spade"))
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
