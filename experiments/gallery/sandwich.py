"""How often t tests with sandwich standard errors reject a true slope, at a nominal 5%.

The regressor is fixed and skewed, and the noise grows with it as ``x ** growth``.
"""

from pathlib import Path

import jax
import numpy as np
from known import beside, chance_positive
from scipy import stats

import spade_jax as sj
from spade_jax import montecarlo as mc

CRITICAL = stats.norm.ppf(0.975)


def design(rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The regressor, the maps from noise to slope and residuals, and each sandwich's weights."""
    x = stats.lognorm.ppf((np.arange(rows) + 0.5) / rows, 1)
    solver = np.linalg.pinv(X := np.column_stack([np.ones(rows), x]))
    residuals = np.eye(rows) - X @ solver
    left = np.diag(residuals)  # one less the leverage
    factors = {"HC0": 1, "HC1": rows / (rows - 2), "HC2": 1 / left, "HC3": 1 / left**2}
    return x, solver[1], residuals, {name: f * solver[1] ** 2 for name, f in factors.items()}


def trial(key: jax.Array, point: mc.Point) -> dict[str, object]:
    x, slope, residuals, weights = design(point.rows)
    noise = x**point.growth * mc.normal(key, point.rows)
    squares = (residuals @ noise) ** 2
    rejected = {
        name: (slope @ noise) ** 2 > CRITICAL**2 * w @ squares for name, w in weights.items()
    }
    return {"size": rejected}


def exact_sizes(rows: int, growth: float) -> list[float]:
    """A test rejects when a quadratic form in the noise is positive."""
    x, slope, residuals, weights = design(rows)
    forms = (
        np.outer(slope, slope) - CRITICAL**2 * (residuals * w) @ residuals for w in weights.values()
    )
    return [chance_positive(form * np.outer(x, x) ** growth, np.zeros(rows)) for form in forms]


if __name__ == "__main__":
    results = sj.run(Path(__file__).with_suffix(".toml"), "runs/sandwich")
    known = [size for point in results.config.points() for size in exact_sizes(**point)]
    comparison = beside(results.table, known)
