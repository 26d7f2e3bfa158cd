"""Studies of two robust tests through ``kernels.spade``, beside blocked NumPy written for each.

The NumPy versions compute the test alone, by the shortest algebra for their design. The kernel
also checks the accuracy, and works for any design and prior.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from estimators import Draw, FromKey, FromNumpy, dot, table, with_constant
from scipy import stats
from timing import Options

import spade_jax as sj
from spade_jax import montecarlo as mc

ROWS, TERMS = 40, 5
CRITICAL = stats.f.isf(0.05, 1, ROWS - TERMS)
CLUSTERS, MEMBERS, DRAWS = 10, 30, 399


def skewed(xp: Any, draw: Draw) -> tuple[Any, Any]:
    """Lognormal terms, noise in proportion to the mean, and a last coefficient of zero."""
    X = with_constant(xp, xp.exp(draw.normal(ROWS, TERMS - 1)))
    return X, X @ np.append(np.ones(TERMS - 1), 0) * (1 + draw.normal(ROWS))


def hc3_trial(key: Any, _: mc.Point) -> dict[str, Any]:
    prior = sj.Prior.from_constraints(np.eye(TERMS)[-1])
    decision = sj.kernels.spade(*skewed(jnp, FromKey(key)), prior, covariance="hc3")
    return {"x": decision.rejected, "status": decision.status}


def hc3_in_numpy(block: int, rng: np.random.Generator) -> np.ndarray:
    X, y = skewed(np, FromNumpy(rng, block))
    weights = X @ np.linalg.inv(X.mT @ X)
    fit = y[:, None] @ weights
    errors = weights[..., -1] * (y - (X @ fit.mT)[..., 0]) / (1 - dot(np, X, weights))
    return fit[:, 0, -1] ** 2 > CRITICAL * dot(np, errors, errors)


def clustered(draw: Draw) -> list[Any]:
    """A term and an unrelated response, half of whose variance each cluster shares."""
    return [draw.normal(CLUSTERS, 1) + draw.normal(CLUSTERS, MEMBERS) for _ in range(2)]


def bootstrap_trial(key: Any, _: mc.Point) -> dict[str, Any]:
    data_key, signs_key = mc.split(key)
    x, y = (own.ravel() for own in clustered(FromKey(data_key)))
    spade = partial(sj.kernels.spade, clusters=np.arange(len(x)) // MEMBERS, bootstrap=DRAWS)
    slope = sj.Prior.from_constraints([0, 1])
    decision = spade(with_constant(jnp, x[:, None]), y, slope, key=signs_key)
    return {"x": decision.rejected, "status": decision.status}


def bootstrap_in_numpy(block: int, rng: np.random.Generator) -> np.ndarray:
    draw = FromNumpy(rng, block)
    x, y = (own - own.mean((1, 2), keepdims=True) for own in clustered(draw))
    own, squares = dot(np, x, y), dot(np, x, x)
    by_slope = own[..., None] * (np.eye(CLUSTERS) - (squares / squares.sum(1)[:, None])[:, None])
    scores = by_slope - y.sum(2)[..., None] * x.sum(2)[:, None] / (CLUSTERS * MEMBERS)
    signs = draw.signs(DRAWS, CLUSTERS)
    resampled = signs @ scores
    drawn = (signs @ own[..., None])[..., 0] ** 2 / dot(np, resampled, resampled)
    observed = own.sum(1) ** 2 / (scores.sum(1) ** 2).sum(1)
    return (drawn > 0.999999 * observed[:, None]).sum(1) + 1 <= 0.05 * (DRAWS + 1)


def robust(options: Options) -> None:
    """The size of each test, for each replication."""
    studies = {
        "`hc3`, 40 rows of 5 terms": (hc3_trial, hc3_in_numpy),
        "Wild bootstrap, 399 draws of 10 clusters": (bootstrap_trial, bootstrap_in_numpy),
    }
    table("Robust test in the kernel", studies, options)
