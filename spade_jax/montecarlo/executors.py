"""Running tasks on this machine's devices, with results in the order of the tasks."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

import jax

from spade_jax.montecarlo.devices import Devices, usable_cores
from spade_jax.montecarlo.jobs import Job, Task
from spade_jax.montecarlo.moments import Moments
from spade_jax.montecarlo.program import Program

MOST_WORKERS = 1024
# Tasks in flight per worker: enough to keep it busy while the oldest is awaited.
BACKLOG = 3
Item = TypeVar("Item")
Finished = Generator[tuple[Task, Moments], None, None]


class Executor(Protocol):
    platform: str
    device_kind: str
    workers: int
    bytes_per_worker: float

    def results(
        self, jobs: Sequence[Job], programs: Sequence[Program], tasks: Iterable[Task]
    ) -> Finished:
        """Each task with its moments, in order, drawing on ``tasks`` only as room frees up."""


class LocalExecutor:
    """A thread per core or per accelerator, each running whole tasks."""

    def __init__(self, device: str | None = None, workers: int | None = None) -> None:
        self.devices = Devices(device)
        self.platform, self.device_kind = self.devices.platform, self.devices.kind
        if workers is None:
            workers = usable_cores() if self.platform == "cpu" else self.devices.count
        elif not isinstance(workers, int) or not 1 <= workers <= MOST_WORKERS:
            raise ValueError(
                f"workers is {workers!r}. Give a whole number from 1 to {MOST_WORKERS}."
            )
        self.workers, self.bytes_per_worker = workers, self.devices.bytes_per_thread(workers)

    def results(
        self, jobs: Sequence[Job], programs: Sequence[Program], tasks: Iterable[Task]
    ) -> Finished:
        pool = ThreadPoolExecutor(self.workers)

        def submit(task: Task) -> Any:
            return pool.submit(run_task, programs[task.job], jobs[task.job], task, self.devices)

        try:
            for task, future in in_order(submit, tasks, lambda: BACKLOG * self.workers):
                yield task, future.result()
        finally:
            pool.shutdown(cancel_futures=True)


def run_task(program: Program, job: Job, task: Task, devices: Devices) -> Moments:
    """One task's moments, from whichever device has room."""
    try:
        with devices.least_busy() as device:
            return program.run(job, task.start, task.length, device)
    except jax.errors.JaxRuntimeError as error:
        cause = str(error).strip().splitlines()[-1]
        remedy = "\nUse smaller sizes or fewer workers." if "memory" in cause.lower() else ""
        raise ValueError(f"The study failed while running. {cause}{remedy}") from error


def in_order(
    submit: Callable[[Item], Any], items: Iterable[Item], window: Callable[[], int]
) -> Iterator[tuple[Item, Any]]:
    """Each item with its future, submitting at most ``window()`` ahead of the caller."""
    pending: deque[tuple[Item, Any]] = deque()
    for item in items:
        pending.append((item, submit(item)))
        while len(pending) >= window():
            yield pending.popleft()
    yield from pending
