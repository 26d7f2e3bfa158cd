"""Nonlinear models: the speed of both fits beside rivals, or the digits on NIST's problems.

python benchmarks/nonlinear.py            # needs the bench extra
python benchmarks/nonlinear.py FOLDER     # of NIST's .dat files for nonlinear regression
"""

import re
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from timing import heading, one_core, show

import spade_jax as sj
from spade_jax.studies.nonlinear import TIMES, damped_cosine

START, KEPT = np.array([0.9, 0.01, 2.02, 0.2, 0, 0]), np.eye(6)[:, [0, 2, 3]]
PROBLEMS, ROUNDS = 4096, 5


def values(theta: np.ndarray) -> np.ndarray:
    angle = theta[2] * TIMES + theta[3] + theta[5] * TIMES**2 / 10
    return theta[0] * np.exp(-theta[1] * TIMES) * np.cos(angle) + theta[4]


def jacobian(theta: np.ndarray) -> np.ndarray:
    angle, decay = theta[2] * TIMES + theta[3] + theta[5] * TIMES**2 / 10, np.exp(-theta[1] * TIMES)
    wave, slope = decay * np.cos(angle), -theta[0] * decay * np.sin(angle)
    columns = wave, -TIMES * theta[0] * wave, slope * TIMES, slope, TIMES**0, slope * TIMES**2 / 10
    return np.column_stack(columns)


def statistic(free: jax.Array, hard: jax.Array) -> jax.Array:
    return (hard @ hard - free @ free) / 3 / (free @ free / (len(TIMES) - 6))


def by_minpack(y: np.ndarray) -> jax.Array:
    free = optimize.leastsq(lambda own: values(own) - y, START, Dfun=jacobian)[0]
    hard = optimize.leastsq(
        lambda own: values(KEPT @ own) - y,
        free @ KEPT,
        Dfun=lambda own: jacobian(KEPT @ own) @ KEPT,
    )[0]
    return statistic(values(free) - y, values(KEPT @ hard) - y)


def by_optimistix(y: jax.Array) -> jax.Array:
    import optimistix

    def residuals(weights: jax.Array, basis: np.ndarray) -> jax.Array:
        return damped_cosine(basis @ weights, TIMES) - y

    solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
    free = optimistix.least_squares(
        residuals, solver, jnp.array(START), np.eye(6), throw=False
    ).value
    hard = optimistix.least_squares(residuals, solver, free @ KEPT, KEPT, throw=False).value
    return statistic(residuals(free, np.eye(6)), residuals(hard, KEPT))


def speed() -> None:
    truth, prior = values(np.array([1, 0, 2, 0.3, 0, 0])), sj.Prior.from_basis(KEPT)
    Y = truth + 0.2 * np.random.default_rng(0).normal(size=(PROBLEMS, len(TIMES)))
    ours = jax.vmap(
        lambda y: sj.kernels.spade_model(damped_cosine, TIMES, y, START, prior).f_statistic
    )
    # Each with the number of problems that it gets. Optimistix is at its best in small batches.
    jobs: dict[str, tuple[Callable[[np.ndarray], object], int]] = {
        "`spade_model` under `vmap`": (jax.jit(ours), PROBLEMS),
        "MINPACK, with a Jacobian": (lambda own: [by_minpack(y) for y in own], 256),
        "Optimistix": (jax.jit(lambda own: jax.lax.map(by_optimistix, own, batch_size=16)), 512),
    }
    seconds, found = {name: [] for name in jobs}, {}
    for _ in range(ROUNDS + 1):
        for name, (job, count) in jobs.items():
            began = time.process_time()
            found[name] = np.asarray(job(Y[:count]))[:256]
            seconds[name].append(time.process_time() - began)
    each = {name: min(own[1:]) / jobs[name][1] for name, own in seconds.items()}
    heading(["Solver", "Microseconds", "Times ours", "First call, s", "Largest difference in F"])
    for name in jobs:
        difference = abs(found[name] - found[next(iter(jobs))]).max()
        show(
            name,
            1e6 * each[name],
            each[name] / next(iter(each.values())),
            seconds[name][0],
            f"{difference:.0e}",
        )


def counts() -> None:
    """Both fits of a Poisson and of a logistic regression, with 200 rows and 4 terms."""
    import statsmodels.api as sm

    rng, kept = np.random.default_rng(0), np.eye(4)[:, :3]
    X, prior = np.column_stack([np.ones(200), rng.normal(size=(200, 3))]), sj.Prior.from_basis(kept)
    families = {
        "poisson": (jnp.exp, sm.families.Poisson(), rng.poisson),
        "binomial": (jax.nn.sigmoid, sm.families.Binomial(), partial(rng.binomial, 1)),
    }

    def ours(family: str, y: jax.Array) -> jax.Array:
        def model(theta: jax.Array, X: jax.Array) -> jax.Array:
            return families[family][0](X @ theta)

        return sj.kernels.spade_model(model, X, y, np.zeros(4), prior, family=family).f_statistic

    heading(["Family", "Ours, µs", "statsmodels, µs", "Ratio", "Largest difference in F"])
    for name, (mean, family, draw) in families.items():
        Y = draw(np.tile(mean(X @ np.array([0.5, 0.4, -0.3, 0])), (PROBLEMS, 1)))
        batch, seconds = jax.jit(jax.vmap(partial(ours, name))), []
        for _ in range(ROUNDS):
            marks = [time.process_time()]
            found = np.asarray(batch(Y))
            marks.append(time.process_time())
            fits = [[sm.GLM(y, A, family).fit().deviance for A in (X, X @ kept)] for y in Y[:64]]
            seconds.append(np.diff([*marks, time.process_time()]) / [PROBLEMS, 64])
        best = 1e6 * np.min(seconds, axis=0)
        show(name, *best, best[1] / best[0], f"{abs(np.diff(fits).ravel() - found[:64]).max():.0e}")


def digits(path: Path) -> None:
    text = path.read_text()
    stated = re.search(r"(log\[y\]|y) += (.*?)\+ +e\s", text[text.index("Model:") :], re.DOTALL)
    response, formula = (own.replace("[", "(").replace("]", ")") for own in stated.groups())
    *starts, certified, _ = np.array(re.findall(r"b\d =" + r" +(\S+)" * 4, text), float).T
    columns = np.loadtxt(text.splitlines()[60:]).T
    table = dict(zip(["y", "x"] if len(columns) == 2 else ["y", "x1", "x2"], columns, strict=True))
    names, model = [f"b{i + 1}" for i in range(len(certified))], sj.features.parse(formula)

    def residuals(theta: np.ndarray) -> np.ndarray:
        return model(table | dict(zip(names, theta, strict=True))) - sj.features.parse(response)(
            table
        )

    def ours(start: np.ndarray) -> np.ndarray:
        guesses = dict(zip(names, start, strict=True))
        return sj.fit_table(
            table, response, formula, f"b1 = {certified[0]}", start=guesses
        ).theta_free

    def minpack(start: np.ndarray) -> np.ndarray:
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 10**5}
        return optimize.least_squares(residuals, start, "cs", method="lm", **tight).x

    errors = [abs(fit(start) / certified - 1).max() for fit in (ours, minpack) for start in starts]
    show(path.stem, *(f"{np.clip(-np.log10(own + 1e-16), 0, 11):.1f}" for own in errors))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        warnings.simplefilter("ignore", RuntimeWarning)
        heading(["Problem", "Start 1", "Start 2", "MINPACK, start 1", "MINPACK, start 2"])
        for file in sorted(Path(sys.argv[1]).glob("*.dat")):
            if "Nonlinear Least Squares" in file.read_text():
                digits(file)
    else:
        with one_core():
            speed()
            counts()
