"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn


@contextmanager
def progress_bar(title: str, share: float, visible: bool) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the share of the work that is done."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("left"),
    )
    console = Console(stderr=True)
    with Progress(*columns, console=console, disable=not visible, refresh_per_second=4) as progress:
        bar = progress.add_task(title, total=1, completed=share)  # type: ignore[arg-type]
        yield lambda done: progress.update(bar, completed=done)
        progress.update(bar, completed=1)
