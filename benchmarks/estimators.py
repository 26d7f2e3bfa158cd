"""Studies of estimators that are not SPADE, in plain ``jax.numpy`` and in blocked NumPy.

Where it costs neither side anything, one function serves both: ``xp`` is the array module, and
``draw`` hides the leading axis of replications that NumPy's arrays have.
"""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from timing import Job, Options, engine, heading, one_core, repeated, show
from workers import check_agreement

import spade_jax as sj
from spade_jax import montecarlo as mc

NUMPY_BLOCKS = (16, 64, 256, 1024)
AGREEMENT_REPLICATIONS = 4096


class FromKey:
    """The numbers of one replication."""

    def __init__(self, key: jax.Array) -> None:
        self.keys = iter(mc.split(key, 8))

    def normal(self, *shape: int) -> Any:
        return mc.normal(next(self.keys), shape)

    def uniform(self, *shape: int) -> Any:
        return mc.uniform(next(self.keys), shape)

    def signs(self, *shape: int) -> Any:
        return 2.0 * mc.integers(next(self.keys), shape, 0, 2) - 1


class FromJaxRandom(FromKey):
    """The same, with the normal numbers of ``jax.random``."""

    def normal(self, *shape: int) -> Any:
        return jax.random.normal(next(self.keys), shape)


class FromNumpy(NamedTuple):
    """The numbers of a block of replications."""

    rng: np.random.Generator
    block: int

    def normal(self, *shape: int) -> Any:
        return self.rng.standard_normal((self.block, *shape))

    def uniform(self, *shape: int) -> Any:
        return self.rng.random((self.block, *shape))

    def signs(self, *shape: int) -> Any:
        bits = self.rng.integers(2, size=(self.block, *shape), dtype=bool)
        return (bits.view(np.int8) * 2 - 1).astype(float)


Draw = FromKey | FromNumpy


def dot(xp: Any, left: Any, right: Any) -> Any:
    return xp.einsum("...i,...i->...", left, right)


def with_constant(xp: Any, columns: Any) -> Any:
    return xp.concatenate([xp.ones_like(columns[..., :1]), columns], axis=-1)


def sandwich(xp: Any, draw: Draw, by: str, size: int = 40) -> Any:
    """Whether the HC3 t test rejects a true zero, with so many rows and 5 skewed regressors."""
    X = with_constant(xp, xp.exp(draw.normal(size, 4)))
    y = X @ np.array([1.0, 1, 1, 1, 0]) * (1 + draw.normal(size))
    if xp is np or by == "inv":  # which is NumPy's fastest way
        weights = X @ xp.linalg.inv(X.mT @ X)
    else:
        weights = (xp.linalg.pinv(X) if by == "pinv" else xp.linalg.solve(X.T @ X, X.T)).T
    fit = y[..., None, :] @ weights
    errors = weights[..., -1] * (y - (X @ fit.mT)[..., 0]) / (1 - dot(xp, X, weights))
    return fit[..., 0, -1] ** 2 > 1.96**2 * dot(xp, errors, errors)


def instruments(xp: Any, draw: Draw, by: str, size: int = 100) -> Any:
    """Whether LIML overestimates, with so many rows and 10 weak instruments."""
    Z, noise = draw.normal(size, 10), draw.normal(size, 2) @ np.array([[1, 0.8], [0, 0.6]])
    Y = noise + Z @ np.tile([0, 0.14], (10, 1))
    moments = Z.mT @ Y
    plain = xp is np or by == "solve"
    first_stage = xp.linalg.solve(Z.mT @ Z, moments) if plain else xp.linalg.lstsq(Z, Y)[0]
    explained = moments.mT @ first_stage
    residual = Y.mT @ Y - explained
    whiten = xp.linalg.inv(xp.linalg.cholesky(residual))
    least = xp.linalg.eigvalsh(whiten @ explained @ whiten.mT)[..., :1, None]
    corrected = explained - least * residual
    return corrected[..., 0, 1] / corrected[..., 1, 1] > 0


def logit(xp: Any, draw: Draw, size: int = 30, most: int = 100) -> Any:
    """Whether Newton's method converges for a logit with so many rows, which may be separated."""
    X = with_constant(xp, draw.normal(size, 3))
    y = draw.uniform(size) * (1 + xp.exp(-X @ np.array([0, 1.5, 1, 1]))) < 1

    def step(X: Any, y: Any, beta: Any) -> Any:
        mean = 1 / (1 + xp.exp(-X @ beta))
        information = X.mT @ (mean * (1 - mean) * X) + 1e-12 * np.eye(4)
        return xp.linalg.solve(information, X.mT @ (y[..., None] - mean))

    if xp is jnp:

        def turn(state: Any) -> Any:
            change = step(X, y, state[0])
            return state[0] + change, abs(change).max(), state[2] + 1

        start = jnp.zeros((4, 1)), jnp.inf, 0
        return jax.lax.while_loop(lambda s: (s[1] > 1e-6) & (s[2] < most), turn, start)[2] < 20
    turns, left, beta = np.zeros(len(X)), np.arange(len(X)), np.zeros((len(X), 4, 1))
    while len(left) and turns[left[0]] < most:  # a replication leaves the block once it converges
        beta += (change := step(X, y, beta))
        turns[left] += 1
        if not (going := abs(change).max((1, 2)) > 1e-6).all():
            X, y, beta, left = X[going], y[going], beta[going], left[going]
    return turns < 20


def lasso(xp: Any, draw: Draw, size: int = 20) -> Any:
    """The lasso's loss less that of ridge regression: so many rows, 8 terms, 20 sweeps."""
    truth, X = np.array([3, 1.5, 0, 0, 2, 0, 0, 0]), draw.normal(size, 8)
    gram, moment = X.mT @ X, X.mT @ (X @ truth + 3 * draw.normal(size))[..., None]
    ridge = xp.linalg.solve(gram + 5 * np.eye(8), moment)[..., 0]
    if xp is np:  # with the replications last, each step works on contiguous rows
        gram, moment = (np.ascontiguousarray(np.moveaxis(x, 0, -1)) for x in (gram, moment))

    def sweep(_: int, beta: Any) -> Any:
        for j in range(8):
            rest = moment[j, 0] - xp.einsum("i...,i...->...", gram[j], beta) + gram[j, j] * beta[j]
            shrunk = (rest - xp.clip(rest, -10, 10)) / gram[j, j]
            if xp is np:
                beta[j] = shrunk
            else:
                beta = beta.at[j].set(shrunk)
        return beta

    beta = xp.zeros_like(moment[:, 0])
    for number in range(20) if xp is np else ():
        sweep(number, beta)
    beta = beta.T if xp is np else jax.lax.fori_loop(0, 20, sweep, beta)
    return ((beta - truth) ** 2 - (ridge - truth) ** 2).sum(-1)


def wild_bootstrap(xp: Any, draw: Draw, size: int = 30) -> Any:
    """The p-value of a slope from 399 wild cluster resamples, with 10 clusters of a size."""
    x, u = (draw.normal(10, 1) + draw.normal(10, size) for _ in range(2))
    scores, squares = dot(xp, x, u), dot(xp, x, x)
    shares = squares / squares.sum(-1, keepdims=True)
    residual_scores = scores[..., None] * (np.eye(10) - shares[..., None, :])
    signs = draw.signs(399, 10)
    resampled = signs @ residual_scores
    drawn = (signs @ scores[..., None])[..., 0] ** 2 / dot(xp, resampled, resampled)
    observed = scores.sum(-1) ** 2 / (residual_scores.sum(-2) ** 2).sum(-1)
    return (drawn > 0.999999 * observed[..., None]).mean(-1)


def dickey_fuller(xp: Any, draw: Draw, size: int = 100) -> Any:
    """The Dickey-Fuller statistic, with a constant, of a random walk of so many steps."""
    steps = draw.normal(size)
    level = xp.cumsum(steps, axis=-1) - steps
    ll, ls, ss = (
        dot(xp, a, b) - a.sum(-1) * b.sum(-1) / size
        for a, b in [(level, level), (level, steps), (steps, steps)]
    )
    return ls / xp.sqrt((ll * ss - ls**2) / (size - 2))


def medians(xp: Any, draw: Draw, size: int) -> Any:
    """The median absolute deviation of a normal sample."""
    x = draw.normal(size)
    return xp.median(abs(x - xp.median(x, axis=-1, keepdims=True)), axis=-1)


def ranks(xp: Any, draw: Draw, size: int = 50) -> Any:
    """Spearman's sum of squared differences of rank, for so many correlated pairs."""
    x = draw.normal(size)
    first, second = (xp.argsort(xp.argsort(v)) for v in (x, x + draw.normal(size)))
    return ((first - second) ** 2).sum(-1)


STUDIES: dict[str, Callable[[Any, Draw], Any]] = {
    "Sandwich t test, by `inv`": partial(sandwich, by="inv"),
    "Sandwich t test, by `solve`": partial(sandwich, by="solve"),
    "Sandwich t test, by `pinv`": partial(sandwich, by="pinv"),
    "Weak instruments, by `solve`": partial(instruments, by="solve"),
    "Weak instruments, by `lstsq`": partial(instruments, by="lstsq"),
    "Logit, in a `while_loop`": logit,
    "Lasso and ridge": lasso,
    "Wild bootstrap": wild_bootstrap,
    "Dickey-Fuller": dickey_fuller,
    "Medians of 101": partial(medians, size=101),
    "Medians of 10,000": partial(medians, size=10_000),
    "Ranks of 50": ranks,
}
MEANS, WEIGHTS = np.geomspace(0.5, 500, 100), np.arange(1.0, 1001)
# The name and the parameters of each sampler.
SAMPLERS = {
    "`poisson`, mean 4": ("poisson", [4.0]),
    "`poisson`, mean 1,000": ("poisson", [1000.0]),
    "`poisson`, means from 0.5 to 500": ("poisson", [MEANS]),
    "`binomial`, 1 trial": ("binomial", [1, 0.3]),
    "`binomial`, 20 trials": ("binomial", [20, 0.3]),
    "`binomial`, 10,000 trials": ("binomial", [10_000, 0.3]),
    "`choice` of 5": ("choice", [WEIGHTS[:5] / WEIGHTS[:5].sum()]),
    "`choice` of 1,000": ("choice", [WEIGHTS / WEIGHTS.sum()]),
}


def estimators(options: Options) -> None:
    """Each study through the engine, for each replication."""
    pairs = {title: _both(study) for title, study in STUDIES.items()}
    pairs["Sandwich t test, with `jax.random`"] = _both(partial(sandwich, by="inv"), FromJaxRandom)
    table("Study", pairs, options)


def samplers(options: Options) -> None:
    """A replication that draws 100 numbers and takes their mean."""
    pairs = {}
    for title, (name, given) in SAMPLERS.items():
        pairs[title] = partial(_our_draws, name, given), partial(_numpy_draws, name, given)
    table("100 draws", pairs, options)


def _our_draws(name: str, given: list[Any], key: jax.Array, _: mc.Point) -> dict[str, Any]:
    return {"x": getattr(mc, name)(key, *given, 100).mean()}


def _numpy_draws(name: str, given: list[Any], block: int, rng: np.random.Generator) -> np.ndarray:
    if name == "choice":
        return rng.choice(len(given[0]), (block, 100), p=given[0]).mean(axis=1)
    return getattr(rng, name)(*given, (block, 100)).mean(axis=1)


def _both(
    study: Callable[[Any, Draw], Any], source: type[FromKey] = FromKey
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def in_numpy(block: int, rng: np.random.Generator) -> np.ndarray:
        with np.errstate(all="ignore"):
            return study(np, FromNumpy(rng, block))

    return lambda key, _: {"x": study(jnp, source(key))}, in_numpy


def table(subject: str, pairs: dict[str, Any], options: Options) -> None:
    heading([subject, "Ours, µs", "NumPy, µs", "Ratio"])
    ratios, rng = [], np.random.default_rng(0)
    with one_core():
        for title, (trial, in_numpy) in pairs.items():
            count, device = AGREEMENT_REPLICATIONS, options.device
            run = sj.run(trial, replications=count, device=device, progress=False)
            check_agreement(run.table, partial(in_numpy, 64), count)
            blocked: list[Job] = [repeated(partial(in_numpy, n, rng), n) for n in NUMPY_BLOCKS]
            best = blocked[np.argmin(Options(quick=True).microseconds(*blocked))]
            ours, rival = options.microseconds(engine(trial, device), best)
            ratios.append(rival / ours)
            show(title, ours, rival, ratios[-1])
    show("Geometric mean", "", "", statistics.geometric_mean(ratios))
