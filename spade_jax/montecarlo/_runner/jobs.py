"""A run as jobs: one for each set of grid points that can share a compiled program."""

import uuid
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spade_jax.kernels.internals.settings import JaxSettings, current_settings
from spade_jax.montecarlo.config import Config
from spade_jax.montecarlo.study import Study, Trial, is_built_in

MOST_PROGRAMS = 256


@dataclass(frozen=True)
class Signature:
    """All that the compiled program depends on."""

    trial: Trial
    static: tuple[tuple[str, Any], ...]
    scalars: tuple[str, ...]
    axes: tuple[str, ...]
    points: int
    dtype: str
    jax_settings: JaxSettings
    # A user's function can read globals that change between runs, so each run traces it anew.
    run_token: str
    keeps: bool  # whether each replication's numbers go to the host


class Job(NamedTuple):
    signature: Signature
    seed: int
    scalars: np.ndarray  # (settings,), by name, so that their order in a config leaves no mark
    axes: np.ndarray  # (axes, points)
    places: tuple[int, ...]  # where its points stand in the config's grid
    replications: int


class Task(NamedTuple):
    """Consecutive replications of one job. Its result depends on nothing else."""

    job: int
    start: int
    length: int


def plan_jobs(
    study: Study,
    config: Config,
    keeps: bool = False,
    token: str = "",
    stored: Sequence[Sequence[int]] = (),
) -> list[Job]:
    """Group the grid's points by their static settings. Runs with one ``token`` share programs.

    ``stored`` has the places of the points that a stored run computed together. They stay
    together, and their jobs come first, so that each still computes exactly what it did.
    """
    token = token or uuid.uuid4().hex
    points = config.points()
    added = sorted(set(range(len(points))).difference(*stored))
    groups = defaultdict(list)
    for part, members in enumerate([*stored, added]):
        for place in members:
            groups[part, static_settings(study, config.settings | points[place])].append(place)
    if (programs := len({static for _, static in groups})) > MOST_PROGRAMS:
        raise ValueError(
            f"'grid' needs {programs:,} compiled programs, one for each combination of its "
            f"integers and texts; the limit is {MOST_PROGRAMS}.\n"
            "Use fewer, or write as floats (1.0, not 1) the values that set no shape."
        )
    jobs, settings = [], current_settings()
    for (_, static), places in groups.items():
        scalars = tuple(name for name in config.settings if name not in dict(static))
        axes = tuple(name for name in config.grid if name not in dict(static))
        fixed = np.array([config.settings[name] for name in sorted(scalars)], config.dtype)
        swept = np.array([[points[i][name] for i in places] for name in axes], config.dtype)
        swept = swept.reshape(len(axes), len(places))
        for trial, count in trials_of(study, dict(static), config.replications):
            run_token = "" if is_built_in(trial) else token
            signature = Signature(
                trial, static, scalars, axes, len(places), config.dtype, settings, run_token, keeps
            )
            jobs.append(Job(signature, config.seed, fixed, swept, tuple(places), count))
    return jobs


def trials_of(
    study: Study, settings: Mapping[str, Any], replications: int
) -> list[tuple[Trial, int]]:
    """The study's trials that have work to do, each with its number of replications."""
    trials = [(study.trial, replications)]
    if study.costly_trial:
        count = settings.get(study.costly_replications)
        if not isinstance(count, int) or count < 0:
            raise ValueError(
                f"The setting {study.costly_replications!r} must say how many replications the "
                f"costly trial gets, and it is {count}. Give a whole number, 0 or more."
            )
        trials.append((study.costly_trial, min(count, replications)))
    return [(trial, count) for trial, count in trials if count]


def static_settings(study: Study, settings: Mapping[str, Any]) -> tuple[tuple[str, Any], ...]:
    """The settings that a trial gets as Python values, in hashable form."""
    return tuple(
        (name, _frozen(name, value))
        for name, value in settings.items()
        if name in study.static or not isinstance(value, float)
    )


def _frozen(name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        raise ValueError(
            f"{name!r} is a table, and only 'grid' may be one. Put its keys at the top."
        )
    return tuple(_frozen(name, item) for item in value) if isinstance(value, list) else value
