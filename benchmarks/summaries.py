"""What summaries and kept values cost beside means, and how honest their errors are.

python benchmarks/summaries.py [cost] [errors] [warning]
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.montecarlo._runner import jobs, program
from spade_jax.montecarlo._runner.checks import DOMINANT_SHARE
from spade_jax.montecarlo._runner.sizing import CodeStages

ROUNDS, RUNS, REPLICATIONS = 5, 1000, 10_000
PRIOR = sj.priors.skew_symmetric(4)
Errors = dict[str, jax.Array]
SUMMARIES: dict[str, Callable[[jax.Array], object]] = {
    "mean": lambda x: x,
    "sd": mc.sd,
    "rmse": mc.rmse,
    "ratio": lambda x: mc.ratio(x * x, abs(x)),
    "quantile": lambda x: mc.quantile(x, 0.95),
    "performance": lambda x: mc.performance(x, 0.0, 1.0),
}
LAWS = {
    "normal": stats.norm(),
    "normal + 1e9": stats.norm(1e9),
    "exponential": stats.expon(),
    "t(9)": stats.t(9),
    "t(5)": stats.t(5),
    "t(3)": stats.t(3),
    "Cauchy": stats.cauchy(),
}


def one_draw(key: jax.Array, point: mc.Point) -> Errors:
    return {"x": mc.normal(key)}


def mean_of_100(key: jax.Array, point: mc.Point) -> Errors:
    return {"x": mc.normal(key, 100).mean()}


def three_fits(key: jax.Array, point: mc.Point) -> Errors:
    Phi, noise = mc.gaussian_rows(key, 80, 16)
    truth = point.delta * PRIOR.constraints[0]
    fit = sj.kernels.spade(Phi, Phi @ truth + noise, PRIOR)
    fits = {"free": fit.theta_free, "hard": fit.theta_hard, "spade": fit.theta}
    return {name: (theta - truth)[0] for name, theta in fits.items()}


def cost() -> None:
    """Processor time as a multiple of that for means, without compiling."""
    jobs.is_built_in = lambda _: True  # so that each program is compiled only once
    program.choose_stages = lambda *_: CodeStages(0, 0)  # the code of a long run, from the start
    print("| Study | Means, µs |", " | ".join([*list(SUMMARIES)[1:], "keep", "sample"]), "|")
    for errors, count, grid in (
        (three_fits, 50_000, {"delta": np.linspace(0, 1, 11)}),
        (mean_of_100, 1_000_000, None),
        (one_draw, 10_000_000, None),
    ):
        keys = {"replications": count, "grid": grid, "workers": 1}
        trials = [partial(_summarised, errors, summary) for summary in SUMMARIES.values()]
        with tempfile.TemporaryDirectory() as folder:
            calls = [partial(sj.run, trial, **keys) for trial in trials]
            calls += [partial(calls[0], folder, keep=True, overwrite=True, figures=False)]
            calls += [partial(sj.sample, trials[0], **keys)]
            means, *others = np.min([list(map(_seconds, calls)) for _ in range(ROUNDS)], axis=0)
        ratios = " | ".join(f"{other / means:.2f}" for other in others)
        print(f"| {errors.__name__} | {means / count * 1e6:.2f} | {ratios} |")


def errors() -> None:
    """The scatter of independent runs' estimates, over the root mean square of their errors."""
    wanted = {name: SUMMARIES[name] for name in ("mean", "sd", "rmse", "ratio", "quantile")}
    print(f"Each ratio has an error of {(2 * RUNS) ** -0.5:.3f} or more. Coverage in brackets.")
    print("| Law |", " | ".join(wanted), "|")
    for name in LAWS:
        table = sj.run(partial(_many_runs, name, wanted), replications=REPLICATIONS).table
        cells = []
        for _, rows in table.groupby("method", sort=False):
            ratio = rows["mean"].std() / np.sqrt(np.mean(rows["se"] ** 2))
            covered = abs(rows["mean"] - rows["mean"].mean()) < 1.96 * rows["se"]
            cells.append(f"{ratio:.2f} ({covered.mean():.0%})")
        print(f"| {name} |", " | ".join(cells), "|")


def warning() -> None:
    """How often one replication gives so much of the variance that a run warns."""
    for name, law in (LAWS | {"lognormal": stats.lognorm(1)}).items():
        rates = []
        for count in 1000, 10_000:
            x = law.rvs((RUNS, count), random_state=0)
            squares = (x - x.mean(axis=1, keepdims=True)) ** 2
            rates.append(np.mean(squares.max(axis=1) > DOMINANT_SHARE * squares.sum(axis=1)))
        print(f"{name}: {rates[0]:.1%} of runs of 1,000, and {rates[1]:.1%} of runs of 10,000")


def _summarised(errors: Callable, summary: Callable, key: jax.Array, point: mc.Point) -> dict:
    return {"error": {name: summary(x) for name, x in errors(key, point).items()}}


def _many_runs(name: str, summaries: dict[str, Callable], key: jax.Array, _: mc.Point) -> dict:
    """Each entry of an array has its own numbers, and so is a run of its own."""
    law = LAWS[name]
    if law.dist.name in ("t", "cauchy"):
        x = mc.student_t(key, float(*law.args or [1]), RUNS)
    elif law.dist.name == "norm":
        x = law.mean() + mc.normal(key, RUNS)
    else:
        x = -jnp.log(mc.uniform(key, RUNS))
    return {"x": {name: summary(x) for name, summary in summaries.items()}}


def _seconds(call: Callable[[], object]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for table in cost, errors, warning:
        if table.__name__ in sys.argv or not sys.argv[1:]:
            table()
