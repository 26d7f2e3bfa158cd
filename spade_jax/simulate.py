"""Run a study, and load, draw or replay a stored run."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from spade_jax.montecarlo import Results
from spade_jax.montecarlo.cluster import connect
from spade_jax.montecarlo.engine import Run
from spade_jax.montecarlo.executors import LocalExecutor
from spade_jax.montecarlo.folder import RunFolder
from spade_jax.montecarlo.replay import replay_one
from spade_jax.studies.lookup import Source, as_study, find_study, resolve

Folder = str | os.PathLike[str]


def run(
    study: Source,
    out: Folder | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    grid: Mapping[str, Any] | None = None,
    replications: int | None = None,
    seed: int | None = None,
    dtype: str | None = None,
    target_se: float | None = None,
    workers: int | None = None,
    device: str | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
    figures: bool = True,
    progress: bool = False,
) -> Results:
    """Run a study: a built-in name, a config file, ``"file.py:name"`` or a function.

    The arguments from ``settings`` to ``target_se`` override the study's config. With ``out``,
    progress, results and figures are saved there, and a run found there is resumed or extended.
    ``scheduler`` is a Dask scheduler's address or a ``distributed.Client``.

    >>> from spade_jax.montecarlo import normal
    >>> def trial(key, point):
    ...     return {"square": (point.sigma * normal(key)) ** 2}
    >>> results = run(trial, grid={"sigma": [1.0, 3.0]}, replications=100_000)
    >>> results.select("square")["mean"].round().tolist()
    [1.0, 9.0]
    """
    given = {"grid": grid, "replications": replications, "seed": seed}
    given |= {"dtype": dtype, "target_se": target_se}
    changes = dict(settings or {}) | {k: v for k, v in given.items() if v is not None}
    found, config = resolve(study, changes)
    if scheduler is not None and workers is not None:
        raise ValueError(
            "On a scheduler the cluster sets the number of workers. Leave out workers."
        )
    local = scheduler is None
    with (
        nullcontext(LocalExecutor(device, workers)) if local else connect(scheduler, device) as pool
    ):
        folder = None if out is None else RunFolder(out)
        results = Run(found, config, pool).finish(folder, overwrite, progress)
    if out is not None and figures:
        plot(out)
    return results


def load(folder: Folder) -> Results:
    """The results stored in a run folder."""
    return RunFolder(folder).load()


def plot(folder: Folder) -> list[Path]:
    """Draw the figures of a stored run into its folder, without simulating, and list them."""
    from spade_jax.report.drawing import draw  # Matplotlib is slow to import

    stored = RunFolder(folder)
    results = stored.load()
    with stored.locked():
        paths = draw(results, stored.path)
        stored.note_figures(paths)
    return paths


def replay(
    results: Results | Folder,
    index: int,
    at: Mapping[str, Any] | None = None,
    *,
    study: Any = None,
) -> dict[str, Any]:
    """The outputs and ``details`` of one replication, at the grid point ``at``.

    ``results`` may be a run folder, finished or not. If the run was given a function, pass it
    again as ``study``.
    """
    config = results.config if isinstance(results, Results) else RunFolder(results).config()
    if study is None and config.study.startswith("<"):
        raise ValueError(
            f"The run was of the Python function {config.study}, which its folder does not hold.\n"
            "Replay it from Python, and pass that function as study=."
        )
    found = find_study(config.study, config.dtype) if study is None else as_study(study)
    return replay_one(found, config, index, at or {})
