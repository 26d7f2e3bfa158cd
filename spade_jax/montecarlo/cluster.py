"""Running tasks on a Dask cluster."""

import pickle
import threading
import uuid
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from typing import Any

import cloudpickle
import psutil

from spade_jax.montecarlo.executors import BACKLOG, find_devices, in_order, refuse_if_too_large
from spade_jax.montecarlo.jobs import Job, Task
from spade_jax.montecarlo.moments import Moments
from spade_jax.montecarlo.program import Program, program_for

CONNECT_SECONDS = 5
# A scheduler places about a thousand calls a second, so large clusters get several tasks a call.
THREADS_PER_TASK_IN_A_CALL = 16
_tracing = threading.Lock()


@contextmanager
def connect(scheduler: Any, device: str | None) -> Iterator["ClusterExecutor"]:
    """An executor on a scheduler's address, or on a ``distributed.Client``, which stays open."""
    if not isinstance(scheduler, str):
        yield ClusterExecutor(scheduler, device)
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ValueError(
            "A scheduler needs Dask. Install spade-jax with its dask extra."
        ) from error
    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"Cannot reach a Dask scheduler at {scheduler} ({error}).\n"
            "Check that it is running, and that the address looks like tcp://HOST:8786."
        ) from error
    with client:
        yield ClusterExecutor(client, device)


class ClusterExecutor:
    """Dask places the tasks, and runs them again if a worker dies."""

    def __init__(self, client: Any, device: str | None) -> None:
        self.client = client
        if not client.nthreads():
            warnings.warn("The scheduler has no workers yet. Waiting for one.", stacklevel=2)
        description = client.submit(_describe, device, pure=False)
        self.platform, self.device_kind, self._free_bytes = self._wait(description)
        self.workers = max(self._threads(), 1)

    def check_memory(self, program: Program) -> None:
        refuse_if_too_large(program, self._free_bytes)

    def results(self, jobs: Sequence[Job], tasks: Iterable[Task]) -> Iterator[tuple[Task, Moments]]:
        packed, remaining = cloudpickle.dumps(jobs), iter(tasks)

        def submit(group: list[Task]) -> Any:
            key = f"spade-jax-{uuid.uuid4().hex}"
            return self.client.submit(_run_tasks, packed, group, self.platform, key=key)

        # The cluster may grow or shrink, so its size is read again every so many calls.
        while first := list(islice(remaining, 1)):
            self.workers = max(self._threads(), 1)
            window = BACKLOG * self.workers
            groups = _groups(first, remaining, 1 + self.workers // THREADS_PER_TASK_IN_A_CALL)
            for group, moments in in_order(submit, islice(groups, 50 * window), window, self._wait):
                yield from zip(group, moments, strict=True)

    def _threads(self) -> int:
        return sum(self.client.nthreads().values())

    def _wait(self, future: Any) -> Any:
        from distributed import KilledWorker
        from distributed.client import FutureCancelledError

        try:
            return future.result()
        except (FutureCancelledError, KilledWorker) as error:
            raise ConnectionError(
                f"The cluster could not finish a task: {error}\n"
                "Once it is healthy, the same command resumes the run."
            ) from error


def _groups(first: list[Task], rest: Iterator[Task], size: int) -> Iterator[list[Task]]:
    yield first
    while group := list(islice(rest, size)):
        yield group


def _describe(device: str | None) -> tuple[str, str, float]:
    found = find_devices(device)[0]
    free = (found.memory_stats() or {}).get("bytes_limit", psutil.virtual_memory().available)
    return found.platform, found.device_kind, free


def _run_tasks(packed: bytes, tasks: list[Task], platform: str) -> list[Moments]:
    device, moments = find_devices(platform)[0], []
    for task in tasks:
        with _tracing:  # or each of a worker's threads would compile its own copy
            job = _unpacked(packed)[task.job]
            program = program_for(job.signature, platform)
        moments.append(program.run(job, task.start, task.count, device))
    return moments


# Unpacking once keeps each trial the same object, so that its program is found again.
_unpacked = lru_cache(4)(pickle.loads)
