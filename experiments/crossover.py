"""Where imposing a prior stops paying, and how SPADE follows: the paper's first figure."""

from pathlib import Path

import spade_jax as sj
from spade_jax.report import style

OUT = Path("runs/crossover")
METHODS = ["free", "hard", "spade", "oracle"]

results = sj.run("prototype", OUT, settings={"methods": METHODS}, figures=False, progress=True)

with style.styled():
    figure, (risk, decision) = style.panels()
    style.method_curves(risk, results, "risk", METHODS)
    risk.set(xlabel="violation δ", ylabel="risk", ylim=(0, 0.5))
    risk.legend()
    style.curve(decision, results.select("reject"), "delta", style.REJECTS)
    style.method_curves(decision, results, "shrinkage", ["spade"])
    decision.set(xlabel="violation δ", ylabel="share of tests, or of the block kept")
    decision.legend()
    print(*style.save(figure, OUT / "figure"), sep="\n")
