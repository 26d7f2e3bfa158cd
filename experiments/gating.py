"""What the gate saves when the prior is true, and the test's power: the paper's second figure."""

from pathlib import Path

import spade_jax as sj
from spade_jax.report import style

OUT = Path("runs/gating")
SHRUNK = ["adaptive", "spade", "adaptive_euclidean", "spade_euclidean"]

settings = {"methods": ["free", *SHRUNK]}
results = sj.run("prototype", OUT, settings=settings, figures=False, progress=True)

with style.styled():
    figure, (regret, test) = style.panels()
    percent = 100 / results.select("risk", "free")["mean"]
    style.method_curves(regret, results, "regret", SHRUNK, percent)
    regret.set(xlabel="violation δ", ylabel="regret over the oracle, % of the free risk")
    regret.legend()
    style.curve(test, results.select("reject"), "delta", style.REJECTS)
    test.set(xlabel="violation δ", ylabel="share of tests that reject", ylim=(0, 1.03))
    print(*style.save(figure, OUT / "figure"), sep="\n")
