"""The figure of the study of rules: each one's regret over the soft oracle."""

from matplotlib.figure import Figure

from spade_jax.montecarlo import Results
from spade_jax.report import style


def figures(results: Results) -> dict[str, Figure]:
    models, settings = results.config.grid["model"], results.config.settings
    figure, panels = style.panels(len(models))
    for panel, model in zip(panels, models, strict=True):
        for method in "spade", "adaptive", "cv", "minimax":
            look = style.look_of(method)
            look = look._replace(label="gated, the default") if method == "spade" else look
            rows = results.select("regret", method, model=model)
            style.curve(panel, rows, "distance", look, settings["samples"] / settings["sigma"] ** 2)
        panel.set(
            title=model.title(),
            xlabel="distance of the truth from the prior",
            ylabel="regret over the soft oracle, in σ² / n",
            ylim=(min(panel.get_ylim()[0], 0), None),
        )
    panels[0].legend()
    return {"rules": figure}
