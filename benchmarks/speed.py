"""Time spade-jax beside its rivals, in float64 on all cores, and print the tables as Markdown.

python benchmarks/speed.py [--device gpu] [TABLE ...]
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import large_fit
import numba_rival
import numpy as np
import numpy_rivals
import scaling
import statsmodels.api as sm
from timing import CORES, Job, engine, heading, microseconds, on_all_cores, show

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.montecarlo.devices import Devices

Block = Callable[[np.random.Generator], np.ndarray]
FOUR = scaling.FOUR_METHODS
AGREEMENT_REPLICATIONS = 20_000


class Contest(NamedTuple):
    title: str
    study: str
    settings: dict[str, Any]
    scored: tuple[str, str]  # the metric and the method that the rivals return
    draws: dict[str, int]  # how many numbers of each kind a replication takes
    rivals: dict[str, Block]


NUMPY = {"NumPy": numpy_rivals.plain_prototype, "NumPy, tuned": numpy_rivals.prototype}
CONTESTS = [
    Contest(
        "Prototype, `factor`",
        "prototype",
        {"methods": FOUR},
        ("risk", "spade"),
        {"normal": 146, "chisquare": 17},
        {"Numba, factor": partial(numba_rival.prototype, from_rows=False)} | NUMPY,
    ),
    Contest(
        "Prototype, `rows`",
        "prototype",
        {"methods": FOUR, "sampler": "rows"},
        ("risk", "spade"),
        {"normal": 1370},
        {"Numba, rows": partial(numba_rival.prototype, from_rows=True)} | NUMPY,
    ),
    Contest(
        "Prototype with cross-validation",
        "prototype",
        {"methods": [*FOUR, "cv"]},
        ("risk", "cv"),
        {"normal": 146 + 680, "chisquare": 17 + 80},
        {"NumPy": numpy_rivals.plain_cv, "NumPy, tuned": numpy_rivals.prototype_with_cv},
    ),
    Contest(
        "Duffing, without the MLP",
        "duffing",
        {"methods": FOUR, "mlp_replications": 0},
        ("rmse", "spade"),
        {"uniform": 1000, "normal": 20, "chisquare": 1},
        {"NumPy, tuned": numpy_rivals.duffing},
    ),
    Contest(
        "Subset",
        "subset",
        {},
        ("risk", "spade"),
        {"normal": 146, "chisquare": 17},
        {"NumPy, tuned": numpy_rivals.subset},
    ),
]


def studies(device: str | None) -> None:
    """Microseconds per replication over the whole grid."""
    heading(["Job", "Ours, µs", "Its draws alone", "Rival", "Rival, µs", "Ratio"])
    for contest in CONTESTS:
        for block in contest.rivals.values():
            _check_agreement(contest, block, device)
        rivals = {name: _threaded(block) for name, block in contest.rivals.items()}
        if contest is CONTESTS[0]:
            rivals["statsmodels in a loop"] = _statsmodels_loop
        job = engine(contest.study, device, **contest.settings)
        ours, *theirs = microseconds(job, *rivals.values())
        first: tuple[object, ...] = contest.title, ours, _draws_microseconds(contest.draws, device)
        for name, time in zip(rivals, theirs, strict=True):
            show(*first, name, time, time / ours)
            first = "", "", ""


def kernel(device: str | None, count: int = 4096) -> None:
    """A user's own ``jit(vmap(kernels.spade))`` on given problems, in microseconds for each."""
    rng, prior = np.random.default_rng(0), sj.priors.skew_symmetric(4)
    Phi, z = rng.standard_normal((count, 80, 16)), rng.standard_normal((count, 80))
    blocks = [slice(start, start + 128) for start in range(0, count, 128)]

    def in_numpy(rows: slice) -> np.ndarray:
        return numpy_rivals.spade(Phi[rows], z[rows], prior.basis)

    with jax.enable_x64(True):
        given = jax.device_put((Phi, z), jax.devices(device)[0])
        batch = jax.jit(jax.vmap(lambda Phi, z: sj.kernels.spade(Phi, z, prior)))
        np.testing.assert_allclose(batch(*given).theta, in_numpy(slice(None)), atol=1e-10)
        calls = {
            "": lambda: jax.block_until_ready(batch(*given)),
            "NumPy, one batched call": lambda: in_numpy(slice(None)),
            "NumPy, in blocks on all cores": lambda: on_all_cores(in_numpy, blocks),
        }
        ours, *theirs = microseconds(*(_repeated(call, count) for call in calls.values()))
    heading(["Job", "Ours, µs", "Rival", "Rival, µs", "Ratio"])
    for name, time in zip(list(calls)[1:], theirs, strict=True):
        show(f"`jit(vmap(kernels.spade))`, {count:,} problems", ours, name, time, time / ours)


def fit(_device: str | None) -> None:
    """``sj.fit`` on a million rows, which reduces them on the CPU whatever the device."""
    heading(["Job", "Ours, s", "First call, s", "statsmodels, s", "Ratio", "Extra memory / Phi"])
    for name, offset in ("well conditioned", 0.0), ("ill-conditioned", 1000.0):
        found = large_fit.measure(offset=offset)
        show(f"`sj.fit`, n = 1,000,000, p = 50, {name}", *found[:3], found.speedup, found[3])


def _draws_microseconds(draws: dict[str, int], device: str | None) -> float:
    """A user's own study is traced at every run, so its start is left out of the time."""
    count = 4 * 10**8 // sum(draws.values())
    runs = (
        sj.run(_draws_alone, settings=draws, replications=count, device=device) for _ in range(3)
    )
    return 1e6 * min(run.record["seconds"] - run.record["compile_seconds"] for run in runs) / count


def _draws_alone(key: jax.Array, point: mc.Point) -> dict[str, jax.Array]:
    samplers = {
        "normal": lambda key, count: mc.normal(key, (count,)),
        "uniform": lambda key, count: mc.uniform(key, (count,)),
        "chisquare": lambda key, count: mc.chisquare(key, np.full(count, 64)),
    }
    return {
        name: jax.lax.optimization_barrier(sampler(part, getattr(point, name)))[0]
        for part, (name, sampler) in zip(mc.split(key, 3), samplers.items(), strict=True)
        if hasattr(point, name)
    }


def _check_agreement(contest: Contest, block: Block, device: str | None) -> None:
    """A rival counts only if it estimates the same thing."""
    count = AGREEMENT_REPLICATIONS
    run = sj.run(contest.study, settings=contest.settings, replications=count, device=device)
    ours, rng = run.select(*contest.scored), np.random.default_rng(0)
    losses = np.concatenate([block(rng) for _ in range(count // len(block(rng)))])
    error = np.hypot(ours["se"], losses.std(axis=0) / np.sqrt(len(losses)))
    np.testing.assert_array_less(abs(losses.mean(axis=0) - ours["mean"]) / error, 4.5)


def _threaded(block: Block) -> Job:
    def job(count: int) -> int:
        def share(seed: int) -> int:
            rng, done = np.random.default_rng(seed), 0
            while done < count / CORES:
                done += len(block(rng))
            return done

        return sum(on_all_cores(share, range(CORES)))

    return job


def _repeated(call: Callable[[], object], size: int) -> Job:
    return lambda count: size * len([call() is None for _ in range(0, count, size)])


def _statsmodels_loop(count: int) -> int:
    """The two fits and the test alone, for each delta."""
    rng = np.random.default_rng(0)
    for _ in range(count * len(numpy_rivals.DELTAS)):
        Phi, z = rng.standard_normal((80, 16)), rng.standard_normal(80)
        sm.OLS(z, Phi).fit().compare_f_test(sm.OLS(z, Phi[:, :6]).fit())
    return count


TABLES = {
    "studies": studies,
    "kernel": kernel,
    "fit": fit,
    "sizes": scaling.sizes,
    "commands": scaling.commands,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--device", help="where spade-jax runs; the rivals run on the CPU")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()!r}; choose from {', '.join(TABLES)}")
    try:
        kind = Devices(options.device).kind
    except ValueError as error:
        parser.error(str(error))
    print(f"jax {jax.__version__} on {kind}; {CORES} CPU cores. A ratio above 1 favours spade-jax.")
    for table in options.tables or TABLES:
        TABLES[table](options.device)
