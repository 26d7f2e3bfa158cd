"""Fair timing on a noisy machine: all cores for everyone, in turns, and the best of each."""

import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from threadpoolctl import threadpool_limits

import spade_jax as sj
from spade_jax.montecarlo.devices import usable_cores

CORES = usable_cores()
ROUNDS = 5
SECONDS = 1.0  # of one job in one round

# A job does about as many items as it is asked to, and returns how many it did.
Job = Callable[[int], int]


def microseconds(*jobs: Job) -> list[float]:
    """The time per item of each job, once it is compiled."""
    counts = [_count_for(job) for job in jobs]
    rounds = [list(map(_seconds_each, jobs, counts)) for _ in range(ROUNDS)]
    return [1e6 * min(times) for times in zip(*rounds, strict=True)]


def engine(study: Any, device: str | None, **settings: Any) -> Job:
    """A whole ``sj.run`` as a job, without a folder."""

    def job(count: int) -> int:
        sj.run(study, settings=settings, replications=max(count, 2), device=device, progress=False)
        return count

    return job


def on_all_cores(task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """A thread for each core, which batched NumPy would not use by itself."""
    with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(task, items))


def show(*cells: object) -> None:
    print("| " + " | ".join(map(_written, cells)) + " |", flush=True)


def heading(cells: Iterable[str]) -> None:
    names = list(cells)
    print()
    show(*names)
    show(*["---"] * len(names))


def _written(cell: object) -> str:
    return f"{float(f'{cell:.3g}'):,g}" if isinstance(cell, float) else str(cell)


def _count_for(job: Job) -> int:
    job(count := 1)
    while (each := _seconds_each(job, count)) * count < SECONDS / 4:
        count *= 4
    return max(round(SECONDS / each), 1)


def _seconds_each(job: Job, count: int) -> float:
    start = time.perf_counter()
    done = job(count)
    return (time.perf_counter() - start) / done
