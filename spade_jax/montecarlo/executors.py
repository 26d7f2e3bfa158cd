"""Running tasks on this machine's devices, with results in the order of the tasks."""

import os
import queue
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

import jax
import psutil

from spade_jax.montecarlo.jobs import Job, Task
from spade_jax.montecarlo.moments import Moments
from spade_jax.montecarlo.program import Program, program_for

DEVICES = ("cpu", "gpu", "cuda", "tpu")
MOST_WORKERS = 1024
# Tasks in flight per worker: enough to keep it busy while the oldest is awaited.
BACKLOG = 3
# Arrays as large as the largest that are alive at once, roughly.
LIVE_ARRAYS = 4
Item = TypeVar("Item")


class Executor(Protocol):
    platform: str
    device_kind: str
    workers: int

    def check_memory(self, program: Program) -> None:
        """Refuse a program that would not fit."""

    def results(self, jobs: Sequence[Job], tasks: Iterable[Task]) -> Iterator[tuple[Task, Moments]]:
        """Each task with its moments, in order, drawing on ``tasks`` only as room frees up."""


class LocalExecutor:
    """A thread per core or per accelerator, each running whole tasks."""

    def __init__(self, device: str | None = None, workers: int | None = None) -> None:
        self.devices = find_devices(device)
        self.platform, self.device_kind = self.devices[0].platform, self.devices[0].device_kind
        available = usable_cores() if self.platform == "cpu" else len(self.devices)
        self.workers = available if workers is None else workers
        if not isinstance(self.workers, int) or not 1 <= self.workers <= MOST_WORKERS:
            raise ValueError(f"workers is {workers}. Give a whole number from 1 to {MOST_WORKERS}.")

    def check_memory(self, program: Program) -> None:
        if self.platform == "cpu":
            free = psutil.virtual_memory().available / self.workers
        else:
            free = (self.devices[0].memory_stats() or {}).get("bytes_limit", float("inf"))
        refuse_if_too_large(program, free)

    def results(self, jobs: Sequence[Job], tasks: Iterable[Task]) -> Iterator[tuple[Task, Moments]]:
        idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for worker in range(self.workers):
            idle.put(self.devices[worker % len(self.devices)])

        def run(task: Task) -> Moments:
            job, device = jobs[task.job], idle.get()
            try:
                program = program_for(job.signature, self.platform)
                return program.run(job, task.start, task.count, device)
            finally:
                idle.put(device)

        pool = ThreadPoolExecutor(self.workers)
        try:
            yield from in_order(lambda task: pool.submit(run, task), tasks, BACKLOG * self.workers)
        finally:
            pool.shutdown(cancel_futures=True)


def in_order(
    submit: Callable[[Item], Any],
    items: Iterable[Item],
    window: int,
    wait: Callable[[Any], Any] = lambda future: future.result(),
) -> Iterator[tuple[Item, Any]]:
    """Each item with its future's result, with at most ``window`` futures alive."""
    pending: deque[tuple[Item, Any]] = deque()
    for item in items:
        pending.append((item, submit(item)))
        if len(pending) == window:
            oldest, future = pending.popleft()
            yield oldest, wait(future)
    for item, future in pending:
        yield item, wait(future)


def find_devices(kind: str | None) -> list[Any]:
    """This machine's devices of a kind; by default, of the best kind that JAX finds."""
    if kind is not None and kind not in DEVICES:
        raise ValueError(f"device is {kind!r}. Choose one of {', '.join(DEVICES)}.")
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError as error:
        extra = "jax[tpu]" if kind == "tpu" else "spade-jax with its cuda extra"
        raise ValueError(
            f"No {kind} device is available: JAX finds only {jax.default_backend()}.\n"
            f"Install {extra} on a machine that has one, or use --device cpu."
        ) from error


def usable_cores() -> int:
    """The cores that this process may use, which a batch system may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def refuse_if_too_large(program: Program, free_bytes: float) -> None:
    """Raise if one worker's share of the memory cannot hold a block."""
    needed = LIVE_ARRAYS * program.sizes.block * program.sizes.largest_array
    if needed > free_bytes:
        sizes = ", ".join(f"{k} = {v}" for k, v in program.signature.static if type(v) is int)
        raise ValueError(
            f"The study needs about {needed / 2**30:,.1f} GiB of memory per worker, and "
            f"{free_bytes / 2**30:,.1f} GiB is at hand.\n"
            f"Use smaller sizes ({sizes}), fewer grid points or fewer workers."
        )
