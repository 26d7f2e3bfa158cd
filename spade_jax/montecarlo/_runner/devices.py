"""What this machine has to compute with: devices, cores and memory."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from spade_jax._system import free_memory
from spade_jax.kernels.primitives.routine import path_taken
from spade_jax.montecarlo._runner.sizing import Hardware

KINDS = ("cpu", "gpu", "cuda", "tpu")
UNKNOWN_CARD = 2**33  # bytes assumed of an accelerator that does not say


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
