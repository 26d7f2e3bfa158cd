"""Studies of the size that a methods paper has, for the engine and for NumPy.

Run as a script, this prints the seconds from one call to its results:

python benchmarks/short_studies.py STUDY numpy|plain|FOLDER [REPLICATIONS]
"""

import itertools
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import estimators
import jax
import jax.numpy as jnp
import numpy as np
from estimators import Draw, FromJaxRandom, FromKey, FromNumpy, dot
from scipy.stats import f as snedecor
from timing import clock

import spade_jax as sj

SIX_SIZES = {"size": [20, 30, 50, 100, 200, 400]}
BLOCK = 100  # replications at once, in NumPy and in plain JAX


class ShortStudy(NamedTuple):
    results: Callable[..., Any]  # of an array module, a source of draws and a grid point
    grid: dict[str, list[Any]]
    replications: int

    def points(self) -> list[dict[str, Any]]:
        return [
            dict(zip(self.grid, x, strict=True)) for x in itertools.product(*self.grid.values())
        ]

    @property
    def trial(self) -> Callable[..., dict[str, Any]]:
        results = self.results
        return lambda key, point: {"x": results(jnp, FromKey(key), **point)}

    def in_the_engine(self, folder: str) -> None:
        keys: Any = {"grid": self.grid, "replications": self.replications}
        sj.run(self.trial, folder, **keys, figures=False, progress=False)

    def in_numpy(self) -> None:
        draw = FromNumpy(np.random.default_rng(0), BLOCK)
        for point in self.points():
            with np.errstate(all="ignore"):
                blocks = [
                    self.results(np, draw, **point) for _ in range(self.replications // BLOCK)
                ]
            jax.tree.map(lambda *numbers: np.mean(numbers), *blocks)

    def in_plain_jax(self) -> None:
        """A ``jit(vmap)`` for each grid point, on ``jax.random``."""

        def block_mean(point: dict[str, Any], number: int) -> Any:
            keys = jax.random.split(jax.random.key(number), BLOCK)
            numbers = jax.vmap(lambda key: self.results(jnp, FromJaxRandom(key), **point))(keys)
            return jax.tree.map(jnp.mean, numbers)

        with jax.enable_x64(True):
            for point in self.points():
                block = jax.jit(partial(block_mean, point))
                jax.device_get([block(n) for n in range(self.replications // BLOCK)])


def five_methods(xp: Any, draw: Draw, rows: int, terms: int, correlation: Any) -> dict[str, Any]:
    """The losses of five estimators, where all terms but two nearly vanish."""
    truth = np.where(np.arange(terms) < 2, 1, 0.05)
    X = (1 - correlation) ** 0.5 * draw.normal(rows, terms) + correlation**0.5 * draw.normal(
        rows, 1
    )
    y = X @ truth + draw.normal(rows)
    gram, moment = X.mT @ X, X.mT @ y[..., None]
    if xp is np:
        free, hard = np.linalg.solve(gram, moment)[..., 0], np.zeros((len(X), terms))
        hard[:, :2] = np.linalg.solve(gram[:, :2, :2], moment[:, :2])[..., 0]
        variance = (dot(np, y, y) - dot(np, free, moment[..., 0])) / (rows - terms)
        f = (dot(np, free - hard, moment[..., 0]) / (terms - 2) / variance)[:, None]
        rejected = f > snedecor.isf(0.05, terms - 2, rows - terms)
        spade = np.where(rejected, free - (free - hard) / f, hard)
    else:
        fit = sj.kernels.spade(X, y, TWO_TERMS[terms])
        free, hard, spade, rejected = fit.theta_free, fit.theta_hard, fit.theta, fit.rejected
    fits = {"free": free, "hard": hard, "spade": spade, "pretest": xp.where(rejected, free, hard)}
    fits["ridge"] = xp.linalg.solve(gram + np.eye(terms), moment)[..., 0]
    return {name: ((theta - truth) ** 2).sum(-1) for name, theta in fits.items()}


FACTORS: Any = {"rows": [50, 100, 200, 400], "terms": [5, 10, 20], "correlation": [0.0, 0.5, 0.9]}
TWO_TERMS = {p: sj.Prior.from_constraints(np.eye(p)[2:]) for p in FACTORS["terms"]}
STUDIES = {"Five methods, 36 cells in 12 shapes": ShortStudy(five_methods, FACTORS, 2000)} | {
    title: ShortStudy(results, SIX_SIZES, 4000)
    for title, results in {
        "Sandwich t test": partial(estimators.sandwich, by="inv"),
        "Weak instruments": partial(estimators.instruments, by="solve"),
        "Logit, in a `while_loop`": estimators.logit,
        "Lasso and ridge": estimators.lasso,
        "Wild bootstrap": estimators.wild_bootstrap,
        "Dickey-Fuller": estimators.dickey_fuller,
        "Medians": estimators.medians,
        "Ranks": estimators.ranks,
    }.items()
}

if __name__ == "__main__":
    title, where, *count = sys.argv[1:]
    (study,) = (study for name, study in STUDIES.items() if name.startswith(title))
    study = study._replace(replications=int(count[0])) if count else study
    sj.run  # noqa: B018  # importing is left out, for everyone
    rivals = {"numpy": study.in_numpy, "plain": study.in_plain_jax}
    start = clock()
    rivals.get(where, partial(study.in_the_engine, where))()
    print(clock() - start)
