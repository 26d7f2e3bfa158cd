"""What the figures of several studies share: panels of risks and decisions, and a scale."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from spade_jax.montecarlo import Results
from spade_jax.report import style


def risk_panel(axes: Axes, results: Results, wanted: Sequence[str]) -> None:
    """Risk by method, cut off where the hard fit's would flatten the others."""
    style.method_curves(axes, results, "risk", wanted)
    risks = results.select("risk")
    drawn = risks[risks["method"].isin(style.methods_of(results, "risk", wanted))]
    others = drawn[drawn["method"] != "hard"]["mean"]
    if others.max() > 0:
        axes.set_ylim(0, 1.8 * others.max())


def decision_panel(axes: Axes, results: Results, wanted: Sequence[str]) -> None:
    """How often the test rejects, and how much of the violating block each method keeps."""
    (axis,) = results.config.grid
    style.curve(axes, results.select("reject"), axis, style.REJECTS)
    for method in style.methods_of(results, "shrinkage", wanted):
        look = style.look_of(method)
        kept = look._replace(label=f"kept by {look.label}")
        style.curve(axes, results.select("shrinkage", method), axis, kept)
    axes.set(ylabel="share of tests, or of the violating block", ylim=(0, 1.03))
    axes.legend()


def rate_scale(axes: Axes, shares: Sequence[float]) -> None:
    """A y axis on which rates near the level and near one are both legible."""
    axes.set_yscale("symlog", linthresh=0.1)
    axes.set_yticks(shares, [f"{100 * share:g}%" for share in shares])
