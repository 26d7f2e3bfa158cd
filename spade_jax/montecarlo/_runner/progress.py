"""Telling the user, on standard error, what a run is doing."""

import sys
import time
from datetime import timedelta
from typing import Any, Self

from rich import progress
from rich.console import Console

from spade_jax._text import counted

# A log file cannot redraw a bar, so it gets a line this often.
LOG_EVERY_SECONDS = 30.0


class Progress:
    """A bar in a terminal, and plain lines elsewhere. By default it shows if someone is there."""

    def __init__(self, visible: bool | None) -> None:
        self._console = Console(stderr=True, force_jupyter=False)
        attended = self._console.is_terminal or "ipykernel" in sys.modules
        self._visible = attended if visible is None else visible
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}"),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.fields[left]}"),
            console=self._console,
            disable=not (self._visible and self._console.is_interactive),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        )
        self._task = self._bar.add_task("Compiling", total=None, left="")
        self._start: tuple[float, float] | None = None
        self._next_line = 0.0

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, *_: Any) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def say(self, line: str) -> None:
        if self._visible:
            self._console.out(line, highlight=False)

    def compiling(self) -> None:
        """A terminal shows a pulsing bar meanwhile."""
        if self._bar.disable:
            self.say("Compiling...")

    def show(self, share: float) -> None:
        """Report the share of the work that is done."""
        now = time.monotonic()
        self._start = since, share_then = self._start or (now, share)
        left = ""
        if share_then < share < 1:
            seconds = (now - since) * (1 - share) / (share - share_then)
            left = f"{timedelta(seconds=round(min(seconds, 1e12)))} left"
        self._bar.update(self._task, description="Running", total=1, completed=share, left=left)
        if self._bar.disable and (now >= self._next_line or share == 1):
            self.say(
                f"Running: {whole_percent(share)} done, {left}."
                if left
                else f"Running: {whole_percent(share)} done."
            )
            self._next_line = now + LOG_EVERY_SECONDS


def whole_percent(share: float) -> str:
    """Rounded down, so that 100% means all."""
    return f"{int(round(100 * share, 9))}%"


def describe_device(platform: str, kind: str, workers: int, routines: str) -> str:
    """Such as ``gpu (NVIDIA H100) with 8 workers and pure JAX``."""
    name = platform if kind == platform else f"{platform} ({kind})"
    return f"{name} with {counted(workers, 'worker')} and {routines}"
