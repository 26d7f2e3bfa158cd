"""Run a study to its end, on this machine or a cluster, and read or draw a stored run."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from spade_jax.montecarlo._runner.cluster import connect
from spade_jax.montecarlo._runner.devices import Devices
from spade_jax.montecarlo._runner.engine import Run
from spade_jax.montecarlo._runner.executors import Executor, LocalExecutor
from spade_jax.montecarlo._runner.progress import Progress, describe_device
from spade_jax.montecarlo._storage.folder import RunFolder
from spade_jax.montecarlo.config import Config
from spade_jax.montecarlo.results import Results
from spade_jax.montecarlo.study import Study

__all__ = [
    "Folder",
    "describe_device",
    "draw_run",
    "figures_of",
    "found_devices",
    "load_run",
    "run_study",
]

Folder = str | os.PathLike[str]


def run_study(
    study: Study,
    config: Config,
    out: Folder | None,
    overwrite: bool,
    workers: int | None,
    device: str | None,
    scheduler: Any,
    progress: bool | None,
    keep: bool,
) -> Results:
    """``sj.run`` for a study that is found and a config that is checked."""
    folder = None if out is None else RunFolder(out)
    # A run that keeps its values goes on keeping them, or they would fall short of its results.
    keep = keep or (folder is not None and not overwrite and folder.keeps_values())
    with executor_for(workers, device, scheduler) as executor, Progress(progress) as display:
        run = Run(study, config, executor, display, keep)
        results = run.finish(folder, overwrite)
    run.warn()
    return results


def executor_for(
    workers: int | None, device: str | None, scheduler: Any
) -> AbstractContextManager[Executor]:
    """This machine's devices, or a cluster."""
    if scheduler is None:
        return nullcontext(LocalExecutor(device, workers))
    if workers is not None:
        raise ValueError(
            "On a scheduler the cluster sets the number of workers. Leave out workers."
        )
    return connect(scheduler, device)


def load_run(folder: Folder) -> Results:
    """The results stored in a run folder."""
    return RunFolder(folder).load()


def draw_run(folder: Folder, draw: Callable[[Results, Path], list[Path]]) -> list[Path]:
    """Replace a stored run's figures by those that ``draw`` writes into a folder of drafts."""
    stored = RunFolder(folder)
    stored.record()  # refuses any other folder before a lock is made in it
    with stored.locked():
        results = stored.load()
        return stored.save_figures(lambda drafts: draw(results, drafts))


def figures_of(folder: Folder) -> list[Path]:
    """A stored run's figures, or none if they need to be drawn."""
    return RunFolder(folder).figures()


def found_devices(device: str | None) -> tuple[str, str, int]:
    """The platform, the name and the number of the devices that a run would use."""
    found = Devices(device)
    return found.platform, found.kind, found.count
