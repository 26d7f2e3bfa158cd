"""The median bias of 2SLS and LIML with weak instruments. The mean of LIML does not exist.

The true coefficient is zero, and ``strength`` is the concentration parameter.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from known import beside, chance_positive
from scipy import optimize

import spade_jax as sj
from spade_jax import montecarlo as mc


def trial(key: jax.Array, point: mc.Point) -> dict[str, object]:
    # Only the span of the instruments matters, so they are orthonormal.
    Z = np.linalg.qr(np.random.default_rng(0).normal(size=(point.rows, point.instruments))).Q
    y, other = mc.normal(key, (2, point.rows))
    signal = Z.sum(axis=1) * jnp.sqrt(point.strength / point.instruments)
    x = signal + point.rho * y + jnp.sqrt(1 - point.rho**2) * other
    both = jnp.column_stack([y, x])
    explained = (Z.T @ both).T @ (Z.T @ both)
    rest = both.T @ both - explained
    ratios = jnp.linalg.solve(rest, explained)
    half = jnp.trace(ratios) / 2
    smallest = half - jnp.sqrt(half**2 - jnp.linalg.det(ratios))
    moments = {"2SLS": explained, "LIML": explained - smallest * rest}
    return {
        "median_bias": {name: mc.quantile(m[0, 1] / m[1, 1], 0.5) for name, m in moments.items()}
    }


def known_medians(instruments: int, strength: float, rho: float) -> list[float]:
    """That of 2SLS is exact. LIML's is known without strength, and with a single instrument."""
    y, x = (np.kron(row, np.eye(instruments)) for row in ([1, 0], [rho, np.sqrt(1 - rho**2)]))
    mean = np.repeat([0, np.sqrt(strength / instruments / (1 - rho**2))], instruments)
    # 2SLS exceeds b when x'(y - b x) is positive, a quadratic form in the projected noise.
    two_stage = optimize.brentq(lambda b: chance_positive(x.T @ (y - b * x), mean) - 0.5, -1, 1)
    if instruments == 1 or strength == 0:
        return [two_stage, two_stage]
    # With strong instruments it is close to zero.
    return [two_stage, 0 if strength >= 10 * instruments else np.nan]


if __name__ == "__main__":
    results = sj.run(Path(__file__).with_suffix(".toml"), "runs/weak_instruments")
    rho = results.config.settings["rho"]
    known = [bias for point in results.config.points() for bias in known_medians(**point, rho=rho)]
    comparison = beside(results.table, known)
