"""The held-out plug-in, on a reservoir that leaks and on a pendulum that is damped."""

from pathlib import Path

import spade_jax as sj
from spade_jax.report import style

OUT = Path("runs/linear_priors")
METHODS = ["free", "hard", "held_out", "oracle"]

with style.styled():
    figure, panels = style.panels()
    for panel, name, axis in zip(
        panels, ("reservoir", "pendulum"), ("leak δ", "damping γ"), strict=True
    ):
        results = sj.run(name, OUT / name, figures=False, progress=True)
        style.method_curves(panel, results, "risk", METHODS)
        highest = 2 * results.select("risk", "free")["mean"].max()
        panel.set(title=name, xlabel=axis, ylabel="risk", ylim=(0, highest))
        panel.legend()
    print(*style.save(figure, OUT / "figure"), sep="\n")
