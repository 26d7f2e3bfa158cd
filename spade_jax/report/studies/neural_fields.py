"""The figure of the study of neural fields."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spade_jax.montecarlo import Results
from spade_jax.report import style

TESTS = {
    "spade": style.look_of("spade"),
    "plain": style.Look("plain regression on both networks' features", style.GREY, "--"),
}
FIELDS = {
    "hamiltonian": style.look_of("hard")._replace(label="Hamiltonian network"),
    "lawful": style.look_of("hard")._replace(label="lawful network"),
    "mlp": style.look_of("mlp"),
    "spade": style.look_of("spade"),
}


def figures(results: Results) -> dict[str, Figure]:
    has_errors = (results.table["metric"] == "rmse").any()
    figure, panels = style.panels(2 if has_errors else 1)
    _curves(panels[0], results, "reject", TESTS)
    panels[0].set(
        ylabel="share of tests that reject",
        ylim=(0, 1.03),
        title="(a) Rejections; the law holds at γ = 0",
    )
    if has_errors:
        _curves(panels[1], results, "rmse", FIELDS)
        panels[1].set(ylabel="RMSE of the field", title="(b) Error at fresh states")
        style.logarithmic(panels[1])
    return {"neural_fields": figure}


def _curves(axes: Axes, results: Results, metric: str, looks: dict[str, style.Look]) -> None:
    for method in style.methods_of(results, metric, list(looks)):
        style.curve(axes, results.select(metric, method), "gamma", looks[method])
    is_damping = results.config.settings.get("law", "hamiltonian") == "hamiltonian"
    axes.set(xlabel="damping γ" if is_damping else "violation γ, as a share of the field")
    axes.legend()
