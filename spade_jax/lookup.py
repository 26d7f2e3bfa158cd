"""From a name, a config file or a function to a study and its checked config."""

import os
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import jax

from spade_jax._text import near_miss
from spade_jax.montecarlo import Config, Study
from spade_jax.montecarlo.config import checked_config, overlaid, read_toml
from spade_jax.montecarlo.study import Trial
from spade_jax.montecarlo.study_files import run_file
from spade_jax.studies import BUILT_IN

Source = str | os.PathLike[str] | Study | Trial
PACKAGE = Path(__file__).parent
# A wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"


def resolve(source: Source, changes: Mapping[str, Any]) -> tuple[Study, Config]:
    """The study that ``source`` names, and its config with ``changes`` on top."""
    if not isinstance(source, str | os.PathLike):
        study = as_study(source)
        name = getattr(study.trial, "__name__", "study")
        # The brackets keep a user's function apart from a built-in study of the same name.
        return study, checked_config(overlaid({"study": f"<{name}>"}, changes), study)
    keys, folder = _given_keys(os.fspath(source))
    name = changes.get("study", keys.get("study"))
    if not isinstance(name, str):
        raise ValueError(
            f"{source} does not name its study.\n"
            'Add study = "prototype", say, or study = "file.py:name", above any [grid].'
        )
    if name in BUILT_IN:
        keys = overlaid(read_toml(CONFIGS / f"{name}.toml"), keys)
    name = anchored(name, folder)
    keys = overlaid(overlaid({}, keys), changes) | {"study": name}
    study = find_study(name, keys.get("dtype", "float64"))
    return study, checked_config(keys, study)


def anchored(name: str, folder: Path) -> str:
    """A study's name, with the path of its file, if it has one, made absolute from ``folder``."""
    file, _, attribute = name.rpartition(":")
    return f"{(folder / Path(file).expanduser()).resolve()}:{attribute}" if ".py:" in name else name


def find_study(name: str, dtype: str) -> Study:
    """A built-in study, or the one that ``file.py:name`` points at."""
    if name in BUILT_IN:
        return import_module(f"spade_jax.studies.{name}").STUDY
    if name.startswith("<"):
        raise ValueError(
            f"The study is the Python function {name}, which a config cannot hold.\n"
            "Pass that function again from Python, or name it as file.py:name."
        )
    if name.endswith(".py"):
        raise ValueError(f"Say which function of {name} is the study, as {name}:name.")
    if ".py:" not in name:
        raise ValueError(
            f"There is no study {name!r}.{near_miss(name, BUILT_IN)}\n"
            f"Choose one of {', '.join(BUILT_IN)}, or give your own as file.py:name."
        )
    file, _, attribute = name.rpartition(":")
    names = run_file(Path(file), dtype)
    if attribute not in names:
        raise ValueError(f"{file} does not define {attribute!r}.{near_miss(attribute, names)}")
    return as_study(names[attribute])


def as_study(candidate: Any) -> Study:
    """The study itself, or the study of a bare trial."""
    if isinstance(candidate, Study):
        return candidate
    if not callable(candidate):
        raise ValueError(
            f"A {type(candidate).__name__} is not a study. Give a name, a config file, or a "
            "function of a key and a grid point."
        )
    # The engine compiles the trial itself, and a point is no argument for a jitted function.
    jitted = isinstance(candidate, jax.stages.Wrapped)
    return Study(getattr(candidate, "__wrapped__", candidate) if jitted else candidate)


def _given_keys(source: str) -> tuple[dict[str, Any], Path]:
    """The keys that the source gives, and the folder that a study's file is relative to."""
    path = Path(source)
    if source not in BUILT_IN and path.suffix != ".py" and path.is_file():
        return read_toml(path), path.parent
    if path.suffix == ".toml":
        raise ValueError(f"There is no config file {source}. Check the path.")
    return {"study": source}, Path()
