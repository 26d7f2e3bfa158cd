"""Simulate the tables that ship with the package: ``python docs/make_data.py``.

The commands read each as ``example:NAME``.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

FOLDER = Path(__file__).parents[1] / "spade_jax" / "example_data"


def pendulum(rng: np.random.Generator, damping: float = 0.004) -> pd.DataFrame:
    """Three swings of theta'' = -9.81 sin(theta) - damping theta', with noise of 0.02 radians."""
    t = np.arange(1000) / 50

    def field(_: float, x: np.ndarray) -> list[float]:
        return [x[1], -9.81 * np.sin(x[0]) - damping * x[1]]

    def swing(run: int, start: float) -> pd.DataFrame:
        angle = solve_ivp(field, (0, t[-1]), [start, 0], t_eval=t, rtol=1e-9, atol=1e-9).y[0]
        return pd.DataFrame({"run": run, "t": t, "theta": rng.normal(angle, 0.02).round(4)})

    return pd.concat([swing(1, 0.5), swing(2, 1.0), swing(3, 2.0)])


def frictionless(rng: np.random.Generator) -> pd.DataFrame:
    """The same pendulum without damping."""
    return pendulum(rng, damping=0)


def costs(rng: np.random.Generator, firms: int = 120) -> pd.DataFrame:
    """A Cobb-Douglas cost function, the same in every region.

    The exponents of the two prices add up to one, and that of the output is 0.8.
    """
    output, wage, fuel = np.exp(rng.normal([[5], [3], [1]], [[1], [0.3], [0.4]], (3, firms)))
    cost = 2 * output**0.8 * wage**0.6 * fuel**0.4 * np.exp(rng.normal(0, 0.15, firms))
    region = rng.choice(["north", "south", "west"], firms)
    columns = {"region": region, "output": output, "wage": wage, "fuel": fuel, "cost": cost}
    return pd.DataFrame(columns).round(2)


def enzyme(rng: np.random.Generator) -> pd.DataFrame:
    """Michaelis-Menten rates. The old batch has Vm = 165 and K = 0.06, and the new 210 and 0.12."""
    conc = np.tile(np.repeat([0.02, 0.05, 0.1, 0.2, 0.5, 1.0], 2), 2)
    batch = np.repeat(["old", "new"], 12)
    top, half = np.repeat([165, 210], 12), np.repeat([0.06, 0.12], 12)
    rate = rng.normal(top * conc / (half + conc), 5).round(1)
    return pd.DataFrame({"batch": batch, "conc": conc, "rate": rate})


def dye(rng: np.random.Generator) -> pd.DataFrame:
    """Two fading drops in a stream: u_t = -0.5 u_x + 0.05 u_xx - 0.01 u. The noise is 0.01."""
    t, x = np.meshgrid(np.arange(48) / 6, np.arange(80) / 8, indexing="ij")
    variance = 0.15 + 2 * 0.05 * t
    drops = sum(np.exp(-((x - start - 0.5 * t) ** 2) / (2 * variance)) for start in (2.5, 5.5))
    u = drops * np.sqrt(0.15 / variance) * np.exp(-0.01 * t)
    columns = {"t": t.round(4), "x": x, "u": rng.normal(u, 0.01).round(4) + 0}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


if __name__ == "__main__":
    for simulate in (pendulum, frictionless, costs, enzyme, dye):
        table = simulate(np.random.default_rng(0))
        table.to_csv(FOLDER / f"{simulate.__name__}.csv", index=False, lineterminator="\n")
