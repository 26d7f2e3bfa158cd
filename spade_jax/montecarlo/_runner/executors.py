"""Running tasks on this machine's devices, with results in the order of the tasks."""

import re
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any, Protocol, TypeVar

import jax

from spade_jax._system import free_memory, usable_cores
from spade_jax.kernels.internals.routine import path_taken
from spade_jax.montecarlo._runner.jobs import Job, Task
from spade_jax.montecarlo._runner.program import OUT_OF_MEMORY, Program, program_for
from spade_jax.montecarlo._runner.reduction import Chunk
from spade_jax.montecarlo._runner.sizing import Hardware

KINDS = ("cpu", "gpu", "cuda", "tpu")
UNKNOWN_CARD = 2**33  # bytes assumed of an accelerator that does not say

MOST_WORKERS = 1024
# Tasks in flight per worker: enough to keep it busy while the oldest is awaited.
BACKLOG = 3
# XLA cannot be interrupted, so after Ctrl-C a task that takes longer than this is left behind.
PATIENCE_SECONDS = 2.0
THREAD_NAME = "spade-jax worker"
Item = TypeVar("Item")
Finished = Generator[tuple[Task, Chunk], None, None]


class Devices:
    """This machine's devices of one kind; by default, of the best kind that JAX finds."""

    def __init__(self, kind: str | None) -> None:
        found = _find(kind)
        self.platform, self.kind, self.count = found[0].platform, found[0].device_kind, len(found)
        self._memory = (found[0].memory_stats() or {}).get("bytes_limit", UNKNOWN_CARD)
        self._tasks_running = dict.fromkeys(found, 0)
        self._lock = threading.Lock()

    def description(self) -> tuple[Hardware, str, str]:
        """What sizes depend on, the name of the device, and how the dense routines run on it."""
        if self.platform == "cpu":
            return Hardware("cpu"), self.kind, path_taken()
        return Hardware(self.platform, self._memory), self.kind, "pure JAX"

    @contextmanager
    def least_busy(self) -> Iterator[Any]:
        """Lend a thread the device that has the fewest tasks."""
        with self._lock:
            device = min(self._tasks_running, key=self._tasks_running.__getitem__)
            self._tasks_running[device] += 1
        try:
            yield device
        finally:
            with self._lock:
                self._tasks_running[device] -= 1

    def bytes_per_thread(self, threads: int) -> float:
        """The memory that each of so many threads can count on."""
        if self.platform == "cpu":
            return free_memory() / threads
        return self._memory * min(self.count / threads, 1)


class Executor(Protocol):
    hardware: Hardware
    device_kind: str
    routines: str
    workers: int
    bytes_per_worker: float

    def results(
        self, jobs: Sequence[Job], programs: Sequence[Program], tasks: Iterable[Task]
    ) -> Finished:
        """Each task with its result, in order, drawing on ``tasks`` only as room frees up."""

    def suited_to(self, jobs: Sequence[Job]) -> "Executor":
        """This executor, or a better one for these jobs if the user has left the choice open."""
        return self


class LocalExecutor(Executor):
    """A thread per core or per accelerator, each running whole tasks."""

    def __init__(self, device: str | None = None, workers: int | None = None) -> None:
        self.devices, self._asked_for = Devices(device), (device, workers)
        self.hardware, self.device_kind, self.routines = self.devices.description()
        if workers is None:
            workers = usable_cores() if self.hardware.platform == "cpu" else self.devices.count
        elif not isinstance(workers, int) or not 1 <= workers <= MOST_WORKERS:
            raise ValueError(
                f"workers is {workers!r}. Give a whole number from 1 to {MOST_WORKERS}."
            )
        self.workers, self.bytes_per_worker = workers, self.devices.bytes_per_thread(workers)

    def suited_to(self, jobs: Sequence[Job]) -> Executor:
        """A study that calls Python in its replications keeps the cores, even beside a card."""
        device, workers = self._asked_for
        if device is not None or self.hardware.platform == "cpu":
            return self
        for job in {job.signature.trial: job for job in jobs}.values():
            callbacks = program_for(job.signature, self.hardware).callbacks
            # Equinox's run only to raise an error, and every Diffrax solver has some.
            if any(getattr(f, "__module__", "") != "equinox._errors" for f in callbacks):
                return LocalExecutor("cpu", workers)
        return self

    def results(
        self, jobs: Sequence[Job], programs: Sequence[Program], tasks: Iterable[Task]
    ) -> Finished:
        def work(task: Task) -> Chunk:
            return run_task(programs[task.job], jobs[task.job], task, self.devices)

        with _threads(work, self.workers) as submit:
            for task, future in in_order(submit, tasks, lambda: BACKLOG * self.workers):
                yield task, future.result()


def compiling_tasks(
    jobs: Sequence[Job], programs: Sequence[Program], done: Mapping[int, int]
) -> list[Task]:
    """Empty tasks that compile the jobs' later stages side by side, so that no core waits then."""
    return [
        Task(index, start, 0)
        for index, count in done.items()
        for start in programs[index].later_stages(jobs[index], count)
    ]


def run_task(program: Program, job: Job, task: Task, devices: Devices) -> Chunk:
    """One task's result, from whichever device has room."""
    try:
        with devices.least_busy() as device:
            return program.run(job, task.start, task.length, device)
    except jax.errors.JaxRuntimeError as error:
        raise ValueError(f"The study failed while running. {_explained(str(error))}") from error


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


@contextmanager
def _threads(work: Callable[[Task], Any], count: int) -> Iterator[Callable[[Task], Future]]:
    """A pool of daemon threads. Python would wait for a ``ThreadPoolExecutor`` before it exits."""
    queue: SimpleQueue[tuple[Task, Future] | None] = SimpleQueue()
    closed = threading.Event()
    threads: list[threading.Thread] = []

    def serve() -> None:
        while (entry := queue.get()) and not closed.is_set():
            task, future = entry
            try:
                future.set_result(work(task))
            except BaseException as error:
                future.set_exception(error)

    def submit(task: Task) -> Future:
        future: Future = Future()
        queue.put((task, future))
        if len(threads) < count:
            (thread := threading.Thread(target=serve, name=THREAD_NAME, daemon=True)).start()
            threads.append(thread)
        return future

    try:
        yield submit
    finally:
        closed.set()
        for _ in range(count):
            queue.put(None)
        deadline = time.monotonic() + PATIENCE_SECONDS
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0))


def _find(kind: str | None) -> list[Any]:
    if kind is not None and kind not in KINDS:
        raise ValueError(f"device is {kind!r}. Choose one of {', '.join(KINDS)}.")
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError as error:
        if kind in (None, "cpu"):
            raise ValueError(f"JAX cannot start: {error}\nCheck JAX_PLATFORMS.") from error
        extra = "jax[tpu]" if kind == "tpu" else "spade-jax with its cuda extra"
        raise ValueError(
            f"No {kind} device is available: JAX finds none here.\n"
            f"Install {extra} on a machine that has one, or use --device cpu."
        ) from error


def _explained(report: str) -> str:
    """The message within XLA's report, which may quote a callback's traceback, and a remedy."""
    after_frames = re.split(r'^ *File ".*\n(?: .*\n)*', report.strip(), flags=re.MULTILINE)[-1]
    # Equinox follows its message with a rule, and then a page on debugging.
    cause = re.split(r"\n-{5,}\n", after_frames)[0].strip()
    if "EquinoxRuntimeError" in cause:
        return (
            f"{cause}\nTo count such a replication as failed and go on, give the solver "
            'throw=False, and return "status": solution.result.'
        )
    if OUT_OF_MEMORY.search(cause):
        return (
            f"{cause}\nUse smaller sizes or fewer workers, or free the device's memory. What the "
            "run has stored is intact, and the same command resumes it."
        )
    return cause
