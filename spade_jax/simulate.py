"""Run or search a study, and load, draw or replay a stored run."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spade_jax.lookup import Source, anchored, as_study, find_study, resolve
from spade_jax.montecarlo import Config, Results, Study
from spade_jax.montecarlo.run import (
    Folder,
    draw_run,
    executor_for,
    figures_of,
    load_run,
    replay_one,
    run_description,
    run_study,
    sample_study,
)
from spade_jax.montecarlo.search import SearchResult, checked_bounds, search_study
from spade_jax.montecarlo.study_files import isolated_modules

if TYPE_CHECKING:
    import pandas as pd

Grid = Mapping[str, Any] | Sequence[Mapping[str, Any]]


@isolated_modules()
def run(
    study: Source,
    out: Folder | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    grid: Grid | None = None,
    replications: int | None = None,
    seed: int | None = None,
    dtype: str | None = None,
    target_se: float | Mapping[str, float] | None = None,
    workers: int | None = None,
    device: str | None = None,
    scheduler: Any = None,
    overwrite: bool = False,
    figures: bool = True,
    progress: bool | None = None,
    keep: bool = False,
) -> Results:
    """Run a study, or resume the run in ``out``, with more replications or grid points if asked.

    Args:
        study: A built-in name, a config file, ``"file.py:name"``, a function or a ``Study``.
        out: The folder for progress, results and figures. Without one, nothing is written.
        settings: Values that override the study's config.
        grid: The values of each axis, of which every combination runs, or a list of scenarios.
        replications: How many each grid point gets.
        seed: The seed of their random numbers.
        dtype: ``"float64"``, the default, or ``"float32"``.
        target_se: Stop once every standard error is this small. A dict names the metrics that
            count, each with its own target.
        workers: The number of threads.
        device: ``"cpu"``, ``"gpu"`` or ``"tpu"``, by default the best at hand.
        scheduler: A Dask scheduler's address, or a ``distributed.Client``.
        overwrite: Whether to start again if the folder holds a run.
        figures: Whether to draw them.
        progress: Whether to show it, by default in a terminal or a notebook.
        keep: Whether to keep each replication's numbers for ``Results.sample``, in the folder or
            else in memory. Each takes 8 bytes, or 4 in float32.

    Returns:
        The ``Results``: every mean or other summary, with its standard error.

    >>> from spade_jax.montecarlo import normal
    >>> def trial(key, point):
    ...     return {"square": (point.sigma * normal(key)) ** 2}
    >>> results = run(trial, grid={"sigma": [1.0, 3.0]}, replications=100_000)
    >>> results.select("square")["mean"].round().tolist()
    [1.0, 9.0]
    """
    keys = {"grid": grid, "replications": replications, "seed": seed, "dtype": dtype}
    found, config = _resolved(study, settings, **keys, target_se=target_se)
    results = run_study(found, config, out, overwrite, workers, device, scheduler, progress, keep)
    if out is not None and figures and not figures_of(out):
        plot(out)
    return results


@isolated_modules()
def sample(
    study: Source,
    *,
    settings: Mapping[str, Any] | None = None,
    grid: Grid | None = None,
    replications: int | None = None,
    seed: int | None = None,
    dtype: str | None = None,
    workers: int | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Each replication's numbers, the same that ``run`` averages: for histograms and quantiles.

    Args:
        study: A built-in name, a config file, ``"file.py:name"`` or a function.
        settings: Keys that override the study's config, as do the next four arguments.
        grid: The values of each axis, or a list of scenarios.
        replications: How many to draw. A table that cannot fit in memory is refused.
        seed: The seed of the random numbers.
        dtype: ``"float64"`` or ``"float32"``.
        workers: How many threads to use.
        device: The kind of device, such as ``"gpu"``.
        progress: Whether to show progress; by default, in a terminal or a notebook.

    Returns:
        A row per grid point and replication. The columns are the axes, ``replication``, and
        each result as ``metric`` or ``metric_method``. A number that failed is NaN.

    >>> from spade_jax.montecarlo import normal
    >>> def trial(key, point):
    ...     return {"square": (point.sigma * normal(key)) ** 2}
    >>> table = sample(trial, grid={"sigma": [1.0, 3.0]}, replications=100_000)
    >>> table.groupby("sigma")["square"].median().round(1).tolist()
    [0.5, 4.1]
    """
    keys = {"grid": grid, "replications": replications, "seed": seed, "dtype": dtype}
    found, config = _resolved(study, settings, **keys)
    return sample_study(found, config, device, workers, progress)


@isolated_modules()
def search(
    study: Source,
    setting: str,
    bounds: tuple[float, float],
    *,
    metric: str,
    target: float,
    method: str | None = None,
    settings: Mapping[str, Any] | None = None,
    replications: int | None = None,
    seed: int | None = None,
    dtype: str | None = None,
    workers: int | None = None,
    device: str | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> SearchResult:
    """Find the value of a setting at which a metric meets a target, such as 80% power.

    The metric should rise or fall steadily between the bounds. The search warns if its runs show
    that it does not, or if it is within its noise of the target at a bound. It takes six to thirty
    runs. Those of a float setting share one compiled program, and each integer compiles anew.

    Args:
        study: A built-in name, a config file, ``"file.py:name"``, a function or a ``Study``.
        setting: The name of the setting to vary.
        bounds: The least and the greatest value to try. Two integers make it a search among
            integers, so write ``(0.0, 1.0)`` for a float.
        metric: The name of the metric.
        target: The value that it should reach.
        method: The method whose metric it is, if there are several.
        settings: Values for the other settings, among them any axis of the study's grid.
        replications: How many each run gets. Four times as many halve the uncertainty.
        seed: The seed of the random numbers.
        dtype: ``"float64"`` or ``"float32"``.
        workers: The number of threads.
        device: The kind of device, such as ``"gpu"``.
        scheduler: A Dask scheduler's address, or a ``distributed.Client``.
        progress: Whether to print each run's result, by default in a terminal or a notebook.

    Returns:
        A ``SearchResult``, with the ``value``, its ``se`` and a 95% ``interval``.

    >>> from spade_jax.montecarlo import normal
    >>> def trial(key, point):
    ...     return {"reject": point.effect + normal(key) > 1.645}
    >>> round(search(trial, "effect", (0.0, 5.0), metric="reject", target=0.8).value, 1)
    2.5
    """
    low, high = checked_bounds(bounds)
    keys = {"replications": replications, "seed": seed, "dtype": dtype}
    found, config = _resolved(study, {**(settings or {}), setting: low}, **keys)
    with executor_for(workers, device, scheduler) as executor:
        wanted = metric, method, target
        return search_study(found, config, setting, high, wanted, executor, progress)


def load(folder: Folder) -> Results:
    """The results stored in a run folder.

    Args:
        folder: That of a finished run.

    Returns:
        The ``Results``.

    >>> import tempfile
    >>> from spade_jax import montecarlo as mc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = run(lambda key, _: {"x": mc.normal(key)}, folder, replications=9, figures=False)
    ...     load(folder).table["n"].tolist()
    [9]
    """
    return load_run(folder)


def plot(folder: Any, file: Folder | None = None) -> list[Path]:
    """Draw any result into a file, or a stored run's figures into its folder, without simulating.

    Args:
        folder: That of a finished run. Or the result of a fit, a plan, a run or a search.
        file: For a result, the file to write, whose name ends in .png, .pdf or .svg. If a study
            has several figures, the others go beside it.

    Returns:
        The paths of the files.

    >>> import tempfile
    >>> from spade_jax import montecarlo as mc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = run(lambda key, _: {"x": mc.normal(key)}, folder, replications=9, figures=False)
    ...     [path.suffix for path in plot(folder)]
    ['.png', '.pdf']
    """
    is_folder = isinstance(folder, str | os.PathLike)
    if file is not None:
        from spade_jax.report.results import write_figures  # Matplotlib is slow to import

        return write_figures(load(folder) if is_folder else folder, Path(file).expanduser())
    if not is_folder:
        raise ValueError("Give the name of a file too, as in plot(result, 'fit.png').")
    from spade_jax.report.studies import draw

    return draw_run(folder, draw)


@isolated_modules()
def replay(
    results: Results | Folder,
    index: int,
    at: Mapping[str, Any] | None = None,
    *,
    study: Source | None = None,
) -> dict[str, Any]:
    """Compute one replication again, with its ``details``.

    Args:
        results: Those of a run, or its folder, finished or not.
        index: The replication, counted from 0.
        at: The grid point, as a value for each axis.
        study: The function or ``"file.py:name"``, if the run was given a function or its file has
            moved.

    Returns:
        What the trial returned, as arrays.

    >>> from spade_jax.montecarlo import normal
    >>> def trial(key, point):
    ...     sample = normal(key, (point.n,))
    ...     return {"mean": sample.mean(), "details": {"sample": sample}}
    >>> results = run(trial, grid={"n": [5]}, replications=100)
    >>> replay(results, 17, {"n": 5}, study=trial)["details"]["sample"].shape
    (5,)
    """
    config, record, home = run_description(results)
    if study is None:
        found = find_study(anchored(config.study, home), config.dtype)
    elif isinstance(study, str | os.PathLike):
        found = find_study(anchored(os.fspath(study), Path()), config.dtype)
    else:
        found = as_study(study)
    return replay_one(found, config, record, index, at or {})


def _resolved(
    study: Source, settings: Mapping[str, Any] | None, **keys: Any
) -> tuple[Study, Config]:
    return resolve(study, dict(settings or {}) | {k: v for k, v in keys.items() if v is not None})
