"""Fair timing on a noisy machine: the same cores for everyone, in turns, and the best of each."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import psutil
from threadpoolctl import threadpool_limits

from spade_jax.lookup import resolve
from spade_jax.montecarlo._runner.executors import Devices
from spade_jax.montecarlo._runner.jobs import plan_jobs
from spade_jax.montecarlo._runner.program import Program

# Several processes may share a card, and each would take three quarters of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

# On a busy machine, the processor time of a job on one core is steadier than the time that passes.
clock = time.process_time if os.environ.get("BENCHMARK_CLOCK") == "cpu" else time.perf_counter

# A job does about as many items as it is asked to, and returns the seconds that each took.
Job = Callable[[int], float]


@dataclass(frozen=True)
class Options:
    device: str | None = None
    quick: bool = False

    def microseconds(self, *jobs: Job) -> list[float]:
        """The time per item of each job: the best of several rounds, once it is compiled."""
        rounds, seconds = (2, 0.1) if self.quick else (7, 0.2)
        counts = [_count_for(job, seconds) for job in jobs]
        times = [[job(n) for job, n in zip(jobs, counts, strict=True)] for _ in range(rounds)]
        return [1e6 * min(own) for own in zip(*times, strict=True)]


def repeated(call: Callable[[], object], items: int) -> Job:
    """The job of a call that does so many items."""

    def job(count: int) -> float:
        calls, start = range(0, count, items), clock()
        for _ in calls:
            call()
        return (clock() - start) / (items * len(calls))

    return job


def engine(study: Any, device: str | None = None, **keys: Any) -> Job:
    """The tasks late in a long ``sj.run``, once it is compiled."""
    hardware = Devices(device).description()[0]
    jobs = plan_jobs(*resolve(study, keys | {"replications": 10**10}))
    programs = [Program(planned.signature, hardware) for planned in jobs]

    def seconds_each(planned: Any, program: Program, count: int) -> float:
        count, start = count + -count % program.sizes.block, clock()
        for first in range(0, count, chunk := program.sizes.chunk):
            program.run(planned, 10**9 + first, min(chunk, count - first), jax.devices(device)[0])
        return (clock() - start) / count

    return lambda count: sum(
        seconds_each(*pair, count) for pair in zip(jobs, programs, strict=True)
    )


@contextmanager
def one_core() -> Iterator[None]:
    """Hold every thread, and each process started meanwhile, to one core where the system can."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()

    def hold_to(allowed: set[int]) -> None:
        for thread in psutil.Process().threads() if allowed else ():
            os.sched_setaffinity(thread.id, allowed)

    hold_to(set(sorted(cores)[:1]))
    try:
        with threadpool_limits(1):
            yield
    finally:
        hold_to(cores)


def wall_seconds(arguments: Sequence[str], environment: Mapping[str, str]) -> float:
    """How long a new Python process takes, in an empty folder and with nothing cached."""
    with tempfile.TemporaryDirectory() as folder:
        fresh = {k: v for k, v in environment.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        options = {"cwd": folder, "env": fresh | {"XDG_CACHE_HOME": folder}, "capture_output": True}
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, **options)
        return time.perf_counter() - start


def show(*cells: object) -> None:
    print("| " + " | ".join(map(_written, cells)) + " |", flush=True)


def heading(cells: Iterable[str]) -> None:
    names = list(cells)
    print()
    show(*names)
    show(*["---"] * len(names))


def _written(cell: object) -> str:
    return f"{float(f'{cell:.3g}'):,g}" if isinstance(cell, float) else str(cell)


def _count_for(job: Job, seconds: float) -> int:
    job(count := 2)
    # A single slow call, such as one that collects garbage, must not end the search.
    while any((each := job(count)) * count < seconds / 4 for _ in range(2)):
        count *= 4
    return max(round(seconds / each), 2)
