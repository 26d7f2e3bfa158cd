"""Running tasks on a Dask cluster."""

import asyncio
import io
import pickle
import sys
import threading
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, lru_cache
from itertools import islice
from typing import Any

import cloudpickle
import jax

from spade_jax._text import warn
from spade_jax.kernels.internals.fingerprint import Fingerprint, fingerprint, same_to_rounding
from spade_jax.kernels.internals.settings import precision
from spade_jax.montecarlo._runner.executors import (
    BACKLOG,
    Devices,
    Executor,
    Finished,
    in_order,
    run_task,
)
from spade_jax.montecarlo._runner.jobs import Job, Task
from spade_jax.montecarlo._runner.program import PROGRAMS_KEPT, Program, program_for
from spade_jax.montecarlo._runner.reduction import Chunk
from spade_jax.montecarlo._runner.sizing import Hardware
from spade_jax.montecarlo._storage.continuity import VERSIONS

# Pickled code does not cross versions of Python.
SOFTWARE = f"{VERSIONS} on Python {sys.version_info.major}.{sys.version_info.minor}"
SAME_ENVIRONMENT = "Give the workers the same environment as this machine."
CONNECT_SECONDS = 5
RECOUNT_SECONDS = 2.0
# A scheduler places about a thousand calls a second, so large clusters get several tasks a call.
THREADS_PER_TASK_IN_A_CALL = 16


@contextmanager
def connect(scheduler: Any, device: str | None) -> Iterator["ClusterExecutor"]:
    """An executor on a scheduler's address, or on a ``distributed.Client``, which stays open."""
    try:
        from distributed import Client
    except ImportError as error:
        raise ValueError(
            "A scheduler needs Dask. Install spade-jax with its dask extra."
        ) from error
    if isinstance(scheduler, Client):
        yield ClusterExecutor(scheduler, device)
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise ValueError(
            f"scheduler is {scheduler!r}. Give an address such as tcp://HOST:8786, or a "
            "distributed.Client."
        )
    try:
        with ThreadPoolExecutor(1) as thread:  # a notebook's own thread already runs a loop
            thread.submit(asyncio.run, _greet(scheduler)).result()
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # what a server that is not Dask's causes depends on its reply
        cause = str(error) if isinstance(error, OSError | ValueError) else ""
        raise ConnectionError(
            f"Cannot reach a Dask scheduler at {scheduler}: {cause or 'none answers there'}.\n"
            "Check that it is running, and that the address looks like tcp://HOST:8786."
        ) from error
    with client:
        yield ClusterExecutor(client, device)


async def _greet(address: str) -> None:
    """A client would wait for ever on a port that accepts it and then says nothing."""
    from distributed import Security, rpc

    arguments = Security().get_connection_args("client")
    async with asyncio.timeout(CONNECT_SECONDS), rpc(address, connection_args=arguments) as server:
        kind = (await server.identity())["type"]
    if kind in ("Worker", "Nanny"):
        raise ValueError("that is the address of a worker")


class ClusterExecutor(Executor):
    """Dask places the tasks, and runs them again if a worker dies."""

    def __init__(self, client: Any, device: str | None) -> None:
        self.client, self.workers, self._next_count = client, 1, 0.0
        with self._explaining_failures():
            if not client.nthreads():
                warn("The scheduler has no workers yet. Waiting for one.")
            description = client.submit(_describe, device, SOFTWARE, pure=False).result()
            self.hardware, self.device_kind, self.routines, self.bytes_per_worker = description
            self._window()

    def results(
        self, jobs: Sequence[Job], programs: Sequence[Program], tasks: Iterable[Task]
    ) -> Finished:
        packed, remaining = _packed(jobs, programs), iter(tasks)
        needs = (jobs[0].signature.dtype, self.hardware, SOFTWARE)

        def next_group() -> list[Task]:
            return list(islice(remaining, 1 + self.workers // THREADS_PER_TASK_IN_A_CALL))

        def submit(group: list[Task]) -> Any:
            key = f"spade-jax-{uuid.uuid4().hex}"
            return self.client.submit(_run_tasks, packed, group, *needs, key=key)

        with self._explaining_failures():
            for group, future in in_order(submit, iter(next_group, []), self._window):
                yield from zip(group, future.result(), strict=True)

    def _window(self) -> int:
        """How many calls to keep in flight on a cluster that may grow or shrink."""
        if time.monotonic() >= self._next_count:
            self.workers = max(sum(self.client.nthreads().values()), 1)
            self._next_count = time.monotonic() + RECOUNT_SECONDS
        return BACKLOG * self.workers

    @contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except ImportError as error:
            raise ValueError(
                f"A worker cannot import what the study needs: {error}.\n{SAME_ENVIRONMENT}"
            ) from error
        except Exception as error:
            lost = isinstance(error, CancelledError | KilledWorker | OSError)
            if not lost and self.client.status == "running":
                raise
            raise ConnectionError(
                f"The Dask cluster stopped serving this run: {error}\n"
                "Once it is healthy, the same command resumes."
            ) from error


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, jax.Ref):  # JAX cannot use a ref that was pickled as it is
            return jax.new_ref, (value[...],)
        return super().reducer_override(value)


def _packed(jobs: Sequence[Job], programs: Sequence[Program]) -> bytes:
    """The jobs, each with the fingerprint that its trial has here."""
    try:
        with precision(jobs[0].signature.dtype), io.BytesIO() as file:
            marks = [fingerprint(program.replication) for program in programs]
            _Pickler(file).dump((jobs, marks, jax.default_backend()))
            return file.getvalue()
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(
            f"The study cannot be sent to the cluster: {error}.\n"
            "Keep open files, locks and clients out of the variables that it reads."
        ) from error


# The rest runs on the workers, whose threads share one copy of each of these.
_devices = cache(Devices)
_preparing = threading.Lock()


def _describe(kind: str | None, software: str) -> tuple[Hardware, str, str, float]:
    from distributed import get_worker

    _require_same(software)
    devices, worker = Devices(kind), get_worker()
    share = devices.bytes_per_thread(worker.state.nthreads)
    if devices.platform == "cpu" and (limit := worker.memory_manager.memory_limit):
        share = min(share, limit / worker.state.nthreads)
    return *devices.description(), share


def _run_tasks(
    packed: bytes, tasks: list[Task], dtype: str, hardware: Hardware, software: str
) -> list[Chunk]:
    _require_same(software)
    chunks = []
    for task in tasks:
        with _preparing:
            job, program = _prepared(packed, task.job, dtype, hardware)
            devices = _devices(hardware.platform)
        chunks.append(run_task(program, job, task, devices))
    return chunks


def _require_same(software: str) -> None:
    if software != SOFTWARE:
        raise ValueError(
            f"A worker has {SOFTWARE}, and the run has {software}, so their numbers could differ.\n"
            + SAME_ENVIRONMENT
        )


@lru_cache(PROGRAMS_KEPT)
def _prepared(packed: bytes, index: int, dtype: str, hardware: Hardware) -> tuple[Job, Program]:
    """A job and its program, once it is seen that the trial means here what it does there."""
    jobs, marks, backend = _unpacked(packed, dtype)
    program = program_for(jobs[index].signature, hardware)
    with precision(dtype):
        there, here = marks[index], fingerprint(program.replication)
        # A trial may rightly be traced differently for another kind of device.
        if (
            backend == jax.default_backend()
            and there
            and here
            and not same_to_rounding(there, here)
        ):
            raise ValueError(
                "On a worker the study is not the same computation as here: a module or a file "
                "that it reads differs there.\nRestart the workers after an edit, and check that "
                "they see the same files."
            )
    return jobs[index], program


@lru_cache(4)
def _unpacked(packed: bytes, dtype: str) -> tuple[Sequence[Job], Sequence[Fingerprint | None], str]:
    with precision(dtype):  # or JAX would round the float64 arrays that a trial reads
        return pickle.loads(packed)
