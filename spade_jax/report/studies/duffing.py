"""The Duffing study's figure."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spade_jax.montecarlo import Results
from spade_jax.report import style
from spade_jax.report.paper.tables import estimate

SHOWN = ("free", "hard", "mlp", "cv", "spade", "oracle")
MOST_TICKS = 10
ERROR = "RMSE of the field"


def figures(results: Results) -> dict[str, Figure]:
    figure, (sweep, ends) = style.panels()
    style.method_curves(sweep, results, "rmse", SHOWN)
    sweep.set(xlabel="damping γ", ylabel=ERROR, title="(a) Error as the damping grows")
    _spread_small_dampings(sweep, sorted(results.config.grid["gamma"]))
    sweep.legend()
    _extremes(ends, results)
    style.logarithmic(sweep)
    style.logarithmic(ends)
    ends.margins(y=0.2)
    return {"duffing": figure}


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
    methods = style.methods_of(results, "rmse", SHOWN)
    labels: list[str] = []
    for gamma in sorted({min(gammas), max(gammas)}):
        if labels:
            axes.axvline(len(labels) - 0.5, color=style.GREY, linewidth=0.8)
        middle = len(labels) + (len(methods) - 1) / 2
        axes.text(middle, 0.95, f"γ = {gamma:g}", ha="center", transform=axes.get_xaxis_transform())
        for method in methods:
            look, error = style.look_of(method), estimate(results, "rmse", method, gamma=gamma)
            point = len(labels), error.mean
            axes.errorbar(*point, style.BAND * error.se, fmt="o", color=look.colour)
            text = f"{error.mean:#.3g}"
            axes.annotate(text, point, (0, 8), textcoords="offset points", ha="center", size=7)
            labels.append(look.label.partition(" (")[0])
    axes.set_xticks(range(len(labels)), labels, rotation=40, ha="right", rotation_mode="anchor")
    axes.set(ylabel=ERROR, title="(b) The least and the greatest damping")
    axes.set_xlim(-0.6, len(labels) - 0.4)
    axes.grid(False, axis="x")
