"""The Duffing study's figure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spade_jax.montecarlo import Results
from spade_jax.report import style

SHOWN = ("free", "hard", "mlp", "cv", "spade", "oracle")
ERROR = "RMSE of the field"


def figures(results: Results) -> dict[str, Figure]:
    figure, (sweep, ends) = style.panels()
    style.method_curves(sweep, results, "rmse", SHOWN)
    sweep.set(xlabel="damping γ", ylabel=ERROR, title="(a) Error as the damping grows")
    sweep.legend()
    _extremes(ends, results)
    style.logarithmic(sweep)
    style.logarithmic(ends)
    ends.margins(y=0.1)
    return {"duffing": figure}


def _extremes(axes: Axes, results: Results) -> None:
    """Each method at the least and the greatest damping."""
    gammas = results.config.grid["gamma"]
    ends = sorted({min(gammas), max(gammas)})
    methods = style.methods_of(results, "rmse", SHOWN)
    offsets = 0.9 * ((np.arange(len(methods)) + 0.5) / len(methods) - 0.5)
    for method, offset in zip(methods, offsets, strict=True):
        look, rows = style.look_of(method), results.select("rmse", method).set_index("gamma")
        places, means = offset + np.arange(len(ends)), rows["mean"][ends]
        margins = style.BAND * rows["se"][ends]
        axes.errorbar(places, means, margins, fmt="o", color=look.colour, label=look.label)
        for place, mean in zip(places, means, strict=True):
            above = {"xytext": (0, 7), "textcoords": "offset points", "ha": "center"}
            axes.annotate(f"{mean:.3f}", (place, mean), fontsize=7, **above)  # type: ignore[arg-type]
    axes.set_xticks(range(len(ends)), [f"γ = {gamma:g}" for gamma in ends])
    axes.set(xlabel="damping", ylabel=ERROR, title="(b) The two extremes")
    axes.grid(False, axis="x")
    axes.legend(loc="upper left")
