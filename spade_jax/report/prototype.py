"""The prototype's figures."""

from matplotlib.figure import Figure

from spade_jax.kernels import gaussian_crossover
from spade_jax.montecarlo import Results
from spade_jax.report import style

DELTA = "violation δ"


def figures(results: Results) -> dict[str, Figure]:
    return {"crossover": crossover(results)}


def crossover(results: Results) -> Figure:
    """Where imposing the prior stops paying, and how SPADE follows."""
    settings = results.config.settings
    main = ("free", "hard", "oracle", "adaptive", "spade")
    methods = [name for name in main if name in settings["methods"]] or settings["methods"]
    figure, (risk, share) = style.panels()
    for method in methods:
        style.curve(risk, results.select("risk", method), "delta", style.look_of(method))
        if method not in ("free", "hard", "oracle"):
            style.curve(share, results.select("shrinkage", method), "delta", style.look_of(method))
    style.curve(share, results.select("reject"), "delta", style.Look("test rejects", style.GREY))
    size, kept = (
        settings["dimension"] ** 2,
        settings["dimension"] * (settings["dimension"] - 1) // 2,
    )
    if settings["samples"] > size + 1:
        cross = float(gaussian_crossover(settings["sigma"], settings["samples"], size, kept))
        if cross <= max(results.config.grid["delta"]):
            risk.axvline(cross, color=style.GREY, linewidth=0.8, label=f"crossover, {cross:.3f}")
    if "free" in methods:
        risk.set_ylim(0, 2 * results.select("risk", "free")["mean"].max())
    risk.set(xlabel=DELTA, ylabel="risk (mean squared error)", title="(a) Risk")
    share.set(xlabel=DELTA, ylabel="share of the block kept, or of tests", title="(b) Decision")
    risk.legend()
    share.legend()
    return figure
