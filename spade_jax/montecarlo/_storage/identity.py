"""What must be the same for a stored run to be continued."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spade_jax.montecarlo._runner.environment import current_settings
from spade_jax.montecarlo._storage.code import code_marks
from spade_jax.montecarlo.config import Config
from spade_jax.montecarlo.study import Study

# These say how far a run goes, not what it computes.
EXTENT_KEYS = ("replications", "target_se")
LONGEST_SHOWN = 80


def identity_of(study: Study, config: Config) -> dict[str, Any]:
    """The config's keys and the marks of a user's code, as JSON holds them."""
    keys = {key: value for key, value in config.flat().items() if key not in (*EXTENT_KEYS, "grid")}
    keys["study"] = Path(config.study).name  # its file may move
    design = {"keys": keys, "grid": config.grid, "scenarios": config.scenarios}
    return json.loads(
        json.dumps({**design, "code": code_marks(study), "version": str(study.version)})
    )


def jax_inputs() -> dict[str, str]:
    """The settings of JAX that a replay must share with its run."""
    return {f"JAX setting {name}": str(value) for name, value in current_settings()}


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """How two identities differ, a phrase for each difference."""
    there, here = (
        side["keys"] | {f"grid.{name}": axis for name, axis in side["grid"].items()}
        for side in (stored, wanted)
    )
    if there["study"] != here["study"]:
        return [_phrase("study", there["study"], here["study"])]
    found = [
        _phrase(key, there.get(key), here.get(key))
        for key in there | here
        if there.get(key) != here.get(key)
    ]
    if not found and list(stored["grid"]) != list(wanted["grid"]):
        found = [_phrase("the order of the axes", list(stored["grid"]), list(wanted["grid"]))]
    if not found and stored.get("scenarios", []) != wanted.get("scenarios", []):
        found = [_phrase("the grid", *(side.get("scenarios") or None for side in (stored, wanted)))]
    # A study may gain a version later, but not lose the one that it has.
    if (version := stored.get("version")) and version != wanted["version"]:
        found.append(_phrase("the study's version", version, wanted["version"] or None))
    return found + code_changes(stored["code"], wanted["code"])


def code_changes(stored: Mapping[str, str], wanted: Mapping[str, str]) -> list[str]:
    """A phrase for each mark that differs. Source that only one side can see proves nothing."""
    return [
        f"the study's {name} has changed"
        for name, mark in stored.items()
        if wanted.get(name, mark) != mark
    ]


def _phrase(key: str, there: Any, here: Any) -> str:
    if (
        isinstance(there, list)
        and isinstance(here, list)
        and len(str(there + here)) > LONGEST_SHOWN
    ):
        if len(there) != len(here):
            return f"{key} has {len(there)} values there and {len(here)} here"
        place = next(i for i, value in enumerate(there) if value != here[i])
        return _phrase(f"{key}[{place}]", there[place], here[place])
    there, here = ("not set" if value is None else repr(value) for value in (there, here))
    return f"{key} is {there} there and {here} here"
