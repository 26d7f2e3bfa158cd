"""Time spade-jax beside its rivals, in float64, and print the tables as Markdown.

python benchmarks/speed.py [--device gpu] [--quick] [TABLE ...]
"""

import argparse
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import estimators
import gradients
import jax
import jax.numpy as jnp
import numpy as np
import robust_kernel
import scaling
import waiting
from batched_kernels import KERNELS
from numpy_rivals import fits
from own_studies import DELTAS, DESIGNS, Design
from timing import Job, Options, engine, heading, one_core, repeated, show, wall_seconds
from workers import BUILT_IN, COMPILED, JOBS, PURE, check_agreement, last_release, workers

import spade_jax as sj
from spade_jax.montecarlo._runner.executors import Devices

NUMPY_BLOCKS = (2, 8, 32, 128, 512, 2048)
AGREEMENT_REPLICATIONS = 1024
BESIDE_NUMPY = ["Compiled, µs", "Pure JAX, µs", "NumPy, µs", "Ratio", "Ratio, pure JAX"]


def own(options: Options) -> None:
    """A user's study at eleven values of delta, for each replication."""

    def in_numpy(design: Design) -> list[Job]:
        count = AGREEMENT_REPLICATIONS
        run = sj.run(
            design.trial, grid={"delta": DELTAS}, replications=count, device=options.device
        )
        check_agreement(run.select("risk", "spade"), partial(design.in_numpy, block=32), count)
        rng = np.random.default_rng(0)
        return [repeated(partial(design.in_numpy, rng, n), n) for n in _blocks_for(design)]

    _beside_numpy("study", in_numpy, options)


def kernel(options: Options) -> None:
    """``jit(vmap(kernels.spade))`` on given problems, for each. Both sides give p-values."""

    def in_numpy(design: Design) -> list[Job]:
        (Phi, z), basis = design.problems(), design.prior.basis
        with jax.enable_x64(True):
            ours = sj.kernels.spade(Phi[0], z[0, :, 0], design.prior).theta
        np.testing.assert_allclose(ours, fits(Phi[:1], z[:1], basis)[-1].ravel(), atol=1e-10)

        def in_blocks(n: int) -> object:
            return [
                fits(Phi[i : i + n], z[i : i + n], basis, p_values=True)
                for i in range(0, len(z), n)
            ]

        return [repeated(partial(in_blocks, n), len(z)) for n in _blocks_for(design)]

    _beside_numpy("kernel", in_numpy, options)


def release(options: Options) -> None:
    """The built-in studies, a user's own and the kernel, beside the last release."""
    heading(["Job", "Ours, µs", "Last release, µs", "Ratio"])
    with workers([COMPILED, last_release()], options.device) as jobs:
        for name in JOBS:
            ours, before = options.microseconds(*jobs(name))
            show(name, ours, before, before / ours)


def figures(_options: Options) -> None:
    """The command of ``make figures`` with no cache, on all cores."""
    heading(["`make figures`", "Seconds", "Share of the last release's"])
    old = last_release()
    paths = {"Last release": old, "Compiled routines": COMPILED, "Pure JAX": PURE}
    command = ["-m", "spade_jax", "reproduce", "--out", "figures"]
    times = [wall_seconds(command, environment) for environment in paths.values()]
    for name, seconds in zip(paths, times, strict=True):
        show(name, seconds, seconds / times[0])


def card(options: Options) -> None:
    """Long studies on the device, beside one core of the same machine."""
    heading(["Study", "Device, µs", "In float32", "One core, µs", "Ratio"])
    studies: dict[str, Any] = {
        f"The kernel, {d.title}": partial(engine, d.trial, grid={"delta": DELTAS})
        for d in (DESIGNS[1], DESIGNS[3])
    }
    studies["`prototype`, four methods"] = BUILT_IN["`prototype`, four methods"]
    studies["`lstsq` of 500 × 3"] = partial(engine, _tall_least_squares)
    studies["`cr2`, 20 clusters"] = partial(engine, _cr2)
    for name, job in studies.items():
        wide, narrow = options.microseconds(
            job(options.device), job(options.device, dtype="float32")
        )
        with one_core():
            (core,) = options.microseconds(job("cpu"))
        show(name, wide, narrow, core, core / wide)


def _tall_least_squares(key: jax.Array, _: object) -> dict[str, jax.Array]:
    return {"slope": jnp.linalg.lstsq(*sj.montecarlo.gaussian_rows(key, 500, 3))[0][0]}


def _cr2(key: jax.Array, _: object) -> dict[str, jax.Array]:
    return {"reject": KERNELS["`cr2`"].function(*sj.montecarlo.gaussian_rows(key, 100, 3)).rejected}


def rivals(options: Options) -> None:
    """The built-in studies beside NumPy and Numba."""
    import built_in  # needs Numba

    built_in.rivals(options)


def fit(_options: Options) -> None:
    """``sj.fit`` on a million rows, which reduces them on the CPU whatever the device."""
    import large_fit  # needs statsmodels

    heading(["Job", "Ours, s", "First call, s", "statsmodels, s", "Ratio", "Extra memory / Phi"])
    for name, offset in ("well conditioned", 0.0), ("ill-conditioned", 1000.0):
        found = large_fit.measure(offset=offset)
        show(f"`sj.fit`, n = 1,000,000, p = 50, {name}", *found[:3], found.speedup, found[3])


def bootstrap(options: Options) -> None:
    """9,999 draws of the wild cluster bootstrap."""
    import wild_bootstrap  # needs wildboottest

    wild_bootstrap.table(options)


def _beside_numpy(kind: str, in_numpy: Callable[[Design], list[Job]], options: Options) -> None:
    heading([f"The {kind}", *BESIDE_NUMPY])
    ratios = []
    with workers([COMPILED, PURE], options.device) as jobs:
        for design in DESIGNS[:2] if options.quick else DESIGNS:
            blocked = in_numpy(design)
            best = blocked[np.argmin(Options(quick=True).microseconds(*blocked))]
            ours, pure, rival = options.microseconds(*jobs(f"{kind} {design.title}"), best)
            ratios.append((rival / ours, rival / pure))
            show(
                design.title + f", {design.kind}" * (kind == "study"),
                ours,
                pure,
                rival,
                *ratios[-1],
            )
    show("Geometric mean", "", "", "", *map(statistics.geometric_mean, zip(*ratios, strict=True)))


def _blocks_for(design: Design) -> list[int]:
    return [block for block in NUMPY_BLOCKS if block * design.rows * design.size <= 2**21]


TABLES = {
    table.__name__: table
    for table in (
        waiting.answers,
        waiting.lengths,
        waiting.curves,
        waiting.verdicts,
        waiting.stages,
        estimators.estimators,
        own,
        estimators.samplers,
        gradients.gradients,
        gradients.head,
        kernel,
        robust_kernel.robust,
        gradients.cores,
        card,
        release,
        figures,
        rivals,
        fit,
        bootstrap,
        scaling.sizes,
        scaling.commands,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}")
    parser.add_argument("--device", help="where spade-jax runs; the rivals run on the CPU")
    parser.add_argument(
        "--quick", action="store_true", help="fewer sizes and rounds: rough figures"
    )
    given = parser.parse_args()
    if unknown := set(given.tables) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()!r}; choose from {', '.join(TABLES)}")
    try:
        _, device, routines = Devices(given.device).description()
    except ValueError as error:
        parser.error(str(error))
    print(f"jax {jax.__version__} on {device}, with {routines}. A ratio above 1 favours spade-jax.")
    for table in given.tables or TABLES:
        TABLES[table](Options(given.device, given.quick))
