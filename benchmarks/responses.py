"""How often a true prior on several responses is rejected, by covariance and kind of noise.

python benchmarks/responses.py [REPLICATIONS]
"""

import sys

import jax
import numpy as np
from scipy import signal

import spade_jax as sj

rng = np.random.default_rng(0)


def percent_rejected(X: np.ndarray, noise: np.ndarray, prior: sj.Prior, **keywords: object) -> str:
    """The true coefficients are zero, which obeys every prior here."""

    def rejected(own: tuple[jax.Array, jax.Array]) -> jax.Array:
        key = {"key": own[1]} if "bootstrap" in keywords else {}
        return sj.kernels.spade(X, own[0], prior, **keywords, **key).rejected

    batch = noise, jax.random.split(jax.random.key(0), len(noise))
    return f"{100 * jax.lax.map(rejected, batch, batch_size=20).mean():.1f}"


def correlated(*shape: int) -> np.ndarray:
    """Noise whose responses have the correlation 0.5 and unequal sizes."""
    noise = rng.normal(size=shape) + rng.normal(size=(*shape[:-1], 1))
    return noise * np.geomspace(1, 3, shape[-1])


def multivariate(replications: int) -> None:
    print("| Rows | Responses | Skew | Responses sum to zero | One term absent |")
    for rows, size in (30, 2), (30, 4), (30, 8), (100, 8):
        X, noise = rng.normal(size=(rows, size)), correlated(replications, rows, size)
        sums, absent = np.tile(np.eye(size), size), np.kron(np.eye(size), np.eye(size)[0])
        laws = sj.priors.skew_symmetric(size), *map(sj.Prior.from_constraints, (sums, absent))
        rates = [percent_rejected(X, noise, law, covariance="multivariate") for law in laws]
        print(f"| {rows} | {size} | {' | '.join(rates)} |", flush=True)


def remedies(replications: int) -> None:
    """Three outputs that sum to zero, on eight serially correlated features and 200 rows."""
    X = signal.lfilter([1], [1, -0.9], rng.normal(size=(200, 8)), axis=0)
    prior = sj.Prior.from_constraints(np.tile(np.eye(8), 3))
    white = rng.normal(size=(replications, 200, 3))
    noises = {
        "unequal": (
            white * np.mean(X**2, axis=1)[:, None],
            {"covariance": "hc3", "bootstrap": 199},
        ),
        "correlated": (correlated(*white.shape), {"covariance": "multivariate"}),
        "serial": (signal.lfilter([1], [1, -0.8], white, axis=1), {"covariance": "ar"}),
    }
    print("| Noise | Classical | Remedy | With it |")
    for name, (noise, remedy) in noises.items():
        before, after = (percent_rejected(X, noise, prior, **own) for own in ({}, remedy))
        print(f"| {name} | {before} | {remedy} | {after} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for table in multivariate, remedies:
        table(int(sys.argv[1]) if len(sys.argv) > 1 else 4000)
