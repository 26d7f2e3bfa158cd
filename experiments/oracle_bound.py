"""Where the paper's oracle bound holds, over m constraints and n - p degrees of freedom.

The bound says that ungated shrinkage loses at most 2 to the soft oracle, in units of the variance
of one coordinate of the violating block. That block is whitened here, so its coordinate along the
true violation, the length of the rest and the estimate of the variance are all that matter.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from matplotlib.colors import from_levels_and_colors

import spade_jax as sj
from spade_jax.report import style

OUT = Path("runs/oracle_bound")
BOUND = 2
# As floats the counts are traced, so one compiled program serves the whole grid.
GRID = {
    "m": [1.0, 3.0, 10.0, 20.0, 50.0, 100.0],
    "df": [5.0, 10.0, 30.0, 64.0, 200.0, 1000.0],
    # The violation squared, over m.
    "signal": [0.0, 0.25, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 4.0, 6.0, 8.0],
}


def trial(key: jax.Array, point: sj.montecarlo.Point) -> dict[str, Any]:
    along_key, across_key, variance_key = jax.random.split(key, 3)
    violation = jnp.sqrt(point.signal * point.m)
    along = violation + jax.random.normal(along_key)
    across2 = jnp.where(point.m > 1, jax.random.chisquare(across_key, point.m - 1), 0)
    variance = jax.random.chisquare(variance_key, point.df) / point.df

    def loss(weight: jax.Array) -> jax.Array:
        return (weight * along - violation) ** 2 + weight**2 * across2

    stein = sj.kernels.stein_weight((along**2 + across2) / (point.m * variance))
    return {"excess": loss(stein) - loss(sj.kernels.optimal_weight(violation**2, point.m))}


def worst_excess(out: Path | None = None) -> pd.DataFrame:
    """For each m and df, the row of results at the signal with the largest excess."""
    rows = sj.run(trial, out, grid=GRID, replications=40_000, figures=False, progress=True).table
    return rows.loc[rows.groupby(["m", "df"])["mean"].idxmax()].set_index(["m", "df"])


if __name__ == "__main__":
    worst = worst_excess(OUT)
    means, errors = worst["mean"].unstack(), worst["se"].unstack()
    with style.styled():
        figure, (panel,) = style.panels(1)
        figure.set_size_inches(7, 4.5)
        blues, reds = ["#6BAED6", "#9ECAE1", "#DEEBF7"], ["#FC9272", "#FB6A4A", "#A50F15"]
        cmap, norm = from_levels_and_colors([0, 1, 1.5, BOUND, 3, 5], blues + reds, extend="max")
        image = panel.imshow(means, cmap, norm, origin="lower", aspect="auto")
        for row, m in enumerate(means.index):
            for column, df in enumerate(means.columns):
                mean, margin = means[df][m], style.BAND * errors[df][m]
                colour = "white" if mean > 5 else "black"
                text = f"{mean:.2f}\n± {margin:.2f}"
                panel.text(column, row, text, color=colour, ha="center", va="center", size=8)
        panel.set_xticks(range(means.shape[1]), [f"{df:g}" for df in means.columns])
        panel.set_yticks(range(means.shape[0]), [f"{m:g}" for m in means.index])
        panel.set(xlabel="degrees of freedom n − p", ylabel="constraints m")
        panel.set_title(f"Worst excess (95% intervals): the bound of {BOUND} fails where red")
        panel.grid(False)
        figure.colorbar(image, label="excess over the soft oracle, in σ²/n")
        print(*style.save(figure, OUT / "figure"), sep="\n")
