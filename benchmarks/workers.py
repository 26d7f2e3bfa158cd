"""Jobs timed in processes of their own: with compiled routines, in pure JAX, or as last released.

Run as a script, this is one such process. It reads a count and a job's name on each line.
"""

import atexit
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from own_studies import DELTAS, DESIGNS, Design
from timing import Job, engine, one_core, repeated

import spade_jax as sj

LAST_RELEASE = "c5f910c"
ROOT = Path(__file__).parents[1]
COMPILED = os.environ | {"PYTHONPATH": str(ROOT)}
PURE = COMPILED | {"SPADE_JAX_NATIVE": "0"}
FOUR = ["free", "hard", "adaptive", "spade"]


def batch_job(design: Design, device: str | None) -> Job:
    """A user's ``jit(vmap(kernels.spade))``."""
    batch = jax.jit(jax.vmap(partial(sj.kernels.spade, prior=design.prior)))
    Phi, z = design.problems()
    given = jax.device_put((Phi, z[..., 0]), jax.devices(device)[0])
    return repeated(lambda: jax.block_until_ready(batch(*given)), len(Phi))


BUILT_IN = {
    "`prototype`, four methods": partial(engine, "prototype", methods=FOUR),
    "`prototype`, four methods, `rows`": partial(engine, "prototype", methods=FOUR, sampler="rows"),
    "`prototype`": partial(engine, "prototype"),
    "`reservoir`": partial(engine, "reservoir"),
    "`pendulum`": partial(engine, "pendulum"),
    "`duffing`, without the network": partial(engine, "duffing", mlp_replications=0),
    "`duffing`'s network, 20 steps": partial(
        engine, "duffing", mlp_replications=10**6, mlp_steps=20
    ),
    "`selection`": partial(engine, "selection"),
    "`subset`": partial(engine, "subset"),
    "`covariance`, 200 rows": partial(engine, "covariance", samples=200, constraints=5),
    "`neural_fields`": partial(engine, "neural_fields", error_replications=0),
}
JOBS: dict[str, Callable[[str | None], Job]] = (
    BUILT_IN
    | {f"study {d.title}": partial(engine, d.trial, grid={"delta": DELTAS}) for d in DESIGNS}
    | {f"kernel {design.title}": partial(batch_job, design) for design in DESIGNS}
)


@cache
def last_release() -> dict[str, str]:
    """An environment that imports the last release, unpacked by git and with its routines built."""
    folder = tempfile.mkdtemp(prefix="spade-jax-release-")
    atexit.register(shutil.rmtree, folder)
    archive = Path(folder, "release.tar")
    subprocess.run(["git", "-C", ROOT, "archive", "-o", archive, LAST_RELEASE], check=True)
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")
    subprocess.run([sys.executable, *Path(folder).rglob("_cpu/build.py")], check=True)
    return os.environ | {"PYTHONPATH": folder}


@contextmanager
def workers(
    environments: Sequence[Mapping[str, str]], device: str | None
) -> Iterator[Callable[[str], list[Job]]]:
    """Gives the job of a name in each environment. They, and the caller, share one core."""
    command = [sys.executable, __file__, device or ""]
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def ask(process: Any, name: str, count: int) -> float:
        print(count, name, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    with one_core(), ExitStack() as stack:
        started = [
            stack.enter_context(subprocess.Popen(command, env=e, **pipes)) for e in environments
        ]
        yield lambda name: [partial(ask, process, name) for process in started]


def check_agreement(
    ours: Any, block: Callable[[np.random.Generator], np.ndarray], count: int
) -> None:
    """A rival counts only if its losses estimate the same means as these rows of a run."""
    rng = np.random.default_rng(0)
    losses = np.concatenate([block(rng) for _ in range(count // len(block(rng)))])
    error = np.hypot(ours["se"], losses.std(axis=0) / np.sqrt(len(losses)))
    np.testing.assert_array_less(abs(losses.mean(axis=0) - ours["mean"]) / error, 4.5)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    job = cache(lambda name: JOBS[name](sys.argv[1] or None))
    for line in sys.stdin:
        count, name = line.strip().split(" ", 1)
        print(job(name)(int(count)), flush=True)
