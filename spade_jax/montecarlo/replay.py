"""One replication of a run, computed again for a close look."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from spade_jax.montecarlo.config import Config
from spade_jax.montecarlo.jobs import static_settings, trials_of
from spade_jax.montecarlo.program import precision, replication_key, words
from spade_jax.montecarlo.study import Point, Study, near_miss


def replay_one(study: Study, config: Config, index: int, at: Mapping[str, Any]) -> dict[str, Any]:
    """The outputs and details of replication ``index`` at a grid point, as NumPy values."""
    if not 0 <= index < config.replications:
        raise ValueError(f"There is no replication {index}. Choose 0 to {config.replications - 1}.")
    settings = config.settings | _grid_point(config, at)
    static = dict(static_settings(study, settings))
    outputs: dict[str, Any] = {}
    with precision(config.dtype):
        key = replication_key(words(config.seed), words(index))
        point = Point({k: jnp.asarray(v) for k, v in settings.items() if k not in static} | static)
        for trial, count in trials_of(study, static, config.replications):
            for name, entry in trial(key, point).items() if index < count else ():
                entry = jax.device_get(entry() if callable(entry) else entry)
                outputs[name] = outputs.get(name, {}) | entry if isinstance(entry, dict) else entry
    return outputs


def _grid_point(config: Config, at: Mapping[str, Any]) -> dict[str, Any]:
    for name in at.keys() - config.grid.keys():
        raise ValueError(f"The grid has no axis {name!r}.{near_miss(name, config.grid)}")
    point = {}
    for name, axis in config.grid.items():
        value = at.get(name, axis[0] if len(axis) == 1 else None)
        if value not in axis:
            raise ValueError(f"Say which grid point to replay: {name} must be one of {axis}.")
        point[name] = axis[axis.index(value)]
    return point
