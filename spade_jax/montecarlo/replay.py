"""One replication of a run, computed again for a close look."""

import math
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from spade_jax._text import near_miss, warn
from spade_jax.montecarlo._runner.conversions import refresh_conversions
from spade_jax.montecarlo._runner.environment import precision
from spade_jax.montecarlo._runner.jobs import static_settings, trials_of
from spade_jax.montecarlo._runner.program import replication_key, words
from spade_jax.montecarlo._storage import continuity
from spade_jax.montecarlo._storage.code import code_marks
from spade_jax.montecarlo._storage.continuity import Change
from spade_jax.montecarlo._storage.folder import RunFolder
from spade_jax.montecarlo._storage.identity import code_changes, jax_inputs
from spade_jax.montecarlo._storage.resuming import described
from spade_jax.montecarlo.config import Config, checked_config
from spade_jax.montecarlo.results import Results
from spade_jax.montecarlo.run import Folder
from spade_jax.montecarlo.study import Point, Study, blaming_the_study
from spade_jax.montecarlo.summaries import Summary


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
            for name, entry in trial(key, Point(floats | static)).items() if index < count else ():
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
