"""Which structure a system has, and which laws it obeys: the paper's fourth figure."""

from pathlib import Path

import spade_jax as sj
from spade_jax.report import style

OUT = Path("runs/discovery")

selection = sj.run("selection", OUT / "selection", figures=False, progress=True)
subset = sj.run("subset", OUT / "subset", figures=False, progress=True)

with style.styled():
    figure, (structure, laws) = style.panels()
    accuracy = selection.select("accuracy")
    margins = style.BAND * accuracy["se"]
    structure.errorbar(accuracy["regime"], accuracy["mean"], margins, fmt="o", color=style.GREEN)
    structure.set(xlabel="true regime", ylabel="share that selects the true structure")
    for metric, label, line in ("power", "power", "-"), ("fdr", "false discovery rate", "--"):
        style.curve(laws, subset.select(metric), "q", style.Look(label, style.GREEN, line))
    laws.axline((0.1, 0.1), slope=1, color=style.GREY, linewidth=0.8, label="target q")
    laws.set(xlabel="target false discovery rate q", ylabel="rate", ylim=(0, 1))
    laws.legend()
    print(*style.save(figure, OUT / "figure"), sep="\n")
