"""One replication of a run, computed again for a close look."""

import math
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from spade_jax._text import near_miss, warn
from spade_jax.montecarlo._runner.environment import precision
from spade_jax.montecarlo._runner.jobs import static_settings, trials_of
from spade_jax.montecarlo._runner.program import replication_key, words
from spade_jax.montecarlo._storage.folder import RunFolder
from spade_jax.montecarlo._storage.identity import code_changes, inputs_of
from spade_jax.montecarlo._storage.sources import code_marks
from spade_jax.montecarlo.config import Config, checked_config
from spade_jax.montecarlo.results import Results
from spade_jax.montecarlo.run import Folder
from spade_jax.montecarlo.study import Point, Study, blaming_the_study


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
    changes = code_changes(record.get("code", {}), code_marks(study))
    if changes := changes or code_changes(record.get("inputs", {}), inputs_of(study)):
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
            for name, entry in trial(key, Point(floats | static)).items() if index < count else ():
                entry = jax.device_get(entry() if callable(entry) else entry)
                both_named = isinstance(entry, dict) and isinstance(outputs.get(name), dict)
                outputs[name] = outputs[name] | entry if both_named else entry
    return outputs


def _grid_point(config: Config, at: Mapping[str, Any]) -> dict[str, Any]:
    for name in at.keys() - config.grid.keys():
        hint = near_miss(name, config.grid) or f" Its axes are {list(config.grid)}."
        raise ValueError(f"The grid has no axis {name!r}.{hint}")
    point = {}
    for name, axis in config.grid.items():
        wanted = at.get(name, axis[0] if len(axis) == 1 else None)
        found = [v for v in axis if v == wanted] or [v for v in axis if _is_close(v, wanted)]
        if not found:
            raise ValueError(
                f"Say which grid point to replay, as in --at {name}={axis[0]}: {name} must be one "
                f"of {axis}."
            )
        point[name] = found[0]
    return point


def _is_close(value: Any, wanted: Any) -> bool:
    """A grid from NumPy holds 0.30000000000000004 where its user would type 0.3."""
    return isinstance(value, float) and isinstance(wanted, float) and math.isclose(value, wanted)
