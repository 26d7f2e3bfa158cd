"""A Hamiltonian prior against a neural network, as damping grows: the paper's third figure."""

from pathlib import Path

import spade_jax as sj
from spade_jax.report import style

OUT = Path("runs/duffing")
METHODS = ["free", "hard", "mlp", "spade", "oracle"]

results = sj.run("duffing", OUT, grid={"gamma": [0.0, 0.3, 0.8]}, figures=False, progress=True)
print(results.select("rmse").pivot(index="gamma", columns="method", values="mean")[METHODS])

with style.styled():
    figure, (error,) = style.panels(1)
    style.method_curves(error, results, "rmse", METHODS)
    error.set(xlabel="damping γ", ylabel="RMSE of the field")
    style.logarithmic(error)
    error.legend()
    print(*style.save(figure, OUT / "figure"), sep="\n")
