"""Run, sample or replay a study, on this machine or a cluster, and read or draw a stored run."""

import math
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, closing, nullcontext
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from spade_jax._text import near_miss, warn
from spade_jax.kernels.internals.settings import precision
from spade_jax.montecarlo._runner.checks import host_caution, host_errors, traced_programs
from spade_jax.montecarlo._runner.cluster import connect
from spade_jax.montecarlo._runner.engine import Run
from spade_jax.montecarlo._runner.executors import Devices, Executor, LocalExecutor, compiling_tasks
from spade_jax.montecarlo._runner.jobs import Task, plan_jobs, static_settings, trials_of
from spade_jax.montecarlo._runner.program import refresh_conversions, replication_key, words
from spade_jax.montecarlo._runner.progress import Progress, describe_device
from spade_jax.montecarlo._runner.tally import Tally
from spade_jax.montecarlo._storage import continuity
from spade_jax.montecarlo._storage.code import code_marks
from spade_jax.montecarlo._storage.continuity import Change, described
from spade_jax.montecarlo._storage.folder import RunFolder, code_changes, jax_inputs
from spade_jax.montecarlo.config import Config, checked_config
from spade_jax.montecarlo.host import HostErrors, joined_errors
from spade_jax.montecarlo.results import Extent, Results, SampleTable, require_memory_for
from spade_jax.montecarlo.study import Point, Study, blaming_the_study
from spade_jax.montecarlo.summaries import Summary

if TYPE_CHECKING:
    import pandas as pd


__all__ = ["describe_device"]  # for the command line, which may not reach into the runner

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
    resumed = None if overwrite else folder
    # A run that keeps its values goes on keeping them, or they would fall short of its results.
    keep = keep or (resumed is not None and resumed.keeps_values())
    with executor_for(workers, device, scheduler) as executor, Progress(progress) as display:
        run = Run(study, config, executor, display, keep, resumed=resumed)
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


def sample_study(
    study: Study, config: Config, device: str | None, workers: int | None, progress: bool | None
) -> "pd.DataFrame":
    """``sj.sample`` for a study that is found and a config that is checked."""
    require_memory_for(config, config.replications * len(config.points()), results=1)
    jobs = plan_jobs(study, config, keeps=True)
    executor = LocalExecutor(device, workers).suited_to(jobs)
    with Progress(progress) as display:
        display.compiling()
        programs = traced_programs(study, config, jobs, executor)
        pairs = list(zip(jobs, programs, strict=True))
        table = SampleTable(
            config, [Extent(p.layout.numbers, j.places, j.replications) for j, p in pairs]
        )
        opening = [Task(index, 0, 0) for index in range(len(jobs))]
        later = compiling_tasks(jobs, programs, dict.fromkeys(range(len(jobs)), 0))
        list(executor.results(jobs, programs, opening + later))
        tasks = (
            Task(index, *chunk)
            for index, (job, program) in enumerate(pairs)
            for chunk in Tally.empty(program.layout).missing(job.replications, program.sizes)
        )
        done, total = 0, sum(job.replications for job in jobs)
        errors: list[dict[str, HostErrors]] = [{} for _ in jobs]
        with closing(executor.results(jobs, programs, tasks)) as results:
            for task, chunk in results:
                table.put(task.job, task.start, chunk.kept)
                errors[task.job] = joined_errors(errors[task.job], chunk.stretch.errors)
                display.show((done := done + task.length) / total)
    for error in host_errors(config, jobs, errors):
        warn(host_caution(error))
    return table.frame()


def run_description(run: Results | Folder) -> tuple[Config, dict[str, Any], Path]:
    """A run's config, its record, and the folder that its study's file is relative to."""
    if isinstance(run, Results):
        return run.config, run.record, Path()
    folder = RunFolder(run)
    return folder.config(), folder.record(), folder.path


def replay_one(
    study: Study, config: Config, record: Mapping[str, Any], index: int, at: Mapping[str, Any]
) -> dict[str, Any]:
    """The outputs and details of replication ``index`` at a grid point, as NumPy values."""
    if changes := _changes(study, config, record):
        warn(f"The replay may differ from the run: {'; '.join(changes)}.")
    config = checked_config(config.flat(), study)
    if not isinstance(index, Integral) or not 0 <= index < config.replications:
        raise ValueError(f"There is no replication {index}. Choose 0 to {config.replications - 1}.")
    settings = config.settings | _grid_point(config, at)
    static = dict(static_settings(study, settings))
    outputs: dict[str, Any] = {}
    with precision(config.dtype), blaming_the_study():
        key = replication_key(words(config.seed), words(index))
        floats = {k: jnp.asarray(v, config.dtype) for k, v in settings.items() if k not in static}
        for trial, count in trials_of(study, static, config.replications):
            refresh_conversions(trial)
            if index >= count:
                continue
            for name, entry in trial(key, Point(floats | static)).items():
                entry = jax.device_get(_shown(entry() if callable(entry) else entry))
                both_named = isinstance(entry, dict) and isinstance(outputs.get(name), dict)
                outputs[name] = outputs[name] | entry if both_named else entry
    return outputs


def _changes(study: Study, config: Config, record: Mapping[str, Any]) -> list[str]:
    """A phrase for each sign that the study is not the one that ran."""
    stored = {**record.get("code", {}), **record.get("inputs", {})}
    stored |= {"version": version} if (version := record.get("study_version")) else {}
    wanted = code_marks(study) | jax_inputs() | {"version": str(study.version)}
    # Format 1 has one digest among the inputs.
    then = record.get("reach") or {"python": stored.get("data or imported code")}
    if (changes := code_changes(stored, wanted)) or not then["python"]:
        return changes
    if not (now := continuity.marks_for_replay(study, config.dtype)):
        return []
    exactly = all(then.get(key) == now[key] for key in ("versions", "machine"))
    finding = continuity.compare_reach(then["python"], now["python"], exactly)
    doubts = (Change.EDIT,) if study.version else (Change.EDIT, Change.OBJECTS, Change.UNREADABLE)
    return [described(finding)] if finding.change in doubts else []


def _shown(entry: Any) -> Any:
    if isinstance(entry, dict):
        return {name: _shown(item) for name, item in entry.items()}
    return entry.shown() if isinstance(entry, Summary) else entry


def _grid_point(config: Config, at: Mapping[str, Any]) -> dict[str, Any]:
    for name in at.keys() - config.grid.keys():
        hint = near_miss(name, config.grid) or f" Its axes are {list(config.grid)}."
        raise ValueError(f"The grid has no axis {name!r}.{hint}")
    points = config.points()
    for name in config.grid:
        axis = list(dict.fromkeys(point[name] for point in points))
        if name in at:
            found = [v for v in axis if v == at[name]] or [
                v for v in axis if _is_close(v, at[name])
            ]
            points = [point for point in points if point[name] in found[:1]]
        if not points:
            raise _unclear(name, axis)
    for name in config.grid:
        if len(axis := list(dict.fromkeys(point[name] for point in points))) > 1:
            raise _unclear(name, axis)
    return points[0]


def _unclear(name: str, axis: list[Any]) -> ValueError:
    return ValueError(
        f"Say which grid point to replay, as in --at {name}={axis[0]}: {name} must be one "
        f"of {axis}."
    )


def _is_close(value: Any, wanted: Any) -> bool:
    """A grid from NumPy holds 0.30000000000000004 where its user would type 0.3."""
    return isinstance(value, float) and isinstance(wanted, float) and math.isclose(value, wanted)
