"""Executing a user's study file, with the modules beside it as they are now."""

import runpy
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from importlib import invalidate_caches
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from spade_jax.kernels.internals.settings import precision
from spade_jax.montecarlo._storage.code import is_users
from spade_jax.montecarlo.study import blaming_the_study

# Python has one table of modules for all threads, so one study file is open at a time.
_turn = threading.RLock()
_clean_up: ContextVar[ExitStack] = ContextVar("clean_up")


@contextmanager
def isolated_modules() -> Iterator[None]:
    """Keep a study file's modules while its trial may import them, and then put back the old."""
    with ExitStack() as stack:
        stack.callback(_clean_up.reset, _clean_up.set(stack))
        yield


def run_file(path: Path, dtype: str) -> dict[str, Any]:
    """The names that the file defines."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}. A study's path is relative to its config.")
    if (clean_up := _clean_up.get(None)) is None:
        with isolated_modules():
            return run_file(path, dtype)
    # Each module that the file loads or hides, with what had its name before.
    displaced: dict[str, ModuleType | None] = {}
    clean_up.enter_context(_turn)
    clean_up.callback(_restore_modules, displaced)
    invalidate_caches()
    # The caller's own modules of the same names may be stale, or from another folder.
    for name in _modules_of(path.parent, list(sys.modules)):
        displaced[name] = sys.modules.pop(name)
    imported, search_path, wrote = set(sys.modules), sys.path[:], sys.dont_write_bytecode
    # Python takes cached bytecode for current if an edit keeps the file's size and second.
    sys.path[:], sys.dont_write_bytecode = [str(path.parent), *search_path], True
    try:
        with precision(dtype), blaming_the_study():
            return runpy.run_path(str(path), run_name="user_study")
    finally:
        folders = [Path(folder) for folder in sys.path if folder not in search_path]
        sys.path.remove(str(path.parent))
        sys.dont_write_bytecode = wrote
        for folder in path.parent, *folders:
            for name in _modules_of(folder, sys.modules.keys() - imported):
                displaced.setdefault(name, None)
                # A cluster receives their code itself.
                cloudpickle.register_pickle_by_value(sys.modules[name])


def _restore_modules(displaced: dict[str, ModuleType | None]) -> None:
    for name, before in displaced.items():
        with suppress(KeyError, ValueError):  # it was hidden, and never loaded again
            cloudpickle.unregister_pickle_by_value(sys.modules.pop(name))
        if before:
            sys.modules[name] = before


def _modules_of(folder: Path, names: Iterable[str]) -> list[str]:
    stems = {entry.stem for entry in folder.glob("*")}
    return [name for name in names if name.partition(".")[0] in stems and _is_in(folder, name)]


def _is_in(folder: Path, name: str) -> bool:
    """Whether a loaded module is the user's, and the folder has a file or a package of its name."""
    known, top = getattr(sys.modules[name], "__dict__", {}), name.partition(".")[0]
    place = known.get("__file__") or next(iter(known.get("__path__") or ()), None)
    if top == "__main__" or not isinstance(place, str) or not is_users(place):
        return False
    if (folder / f"{top}.py").is_file() or (folder / top / "__init__.py").is_file():
        return True
    return Path(place).is_relative_to(folder / top)
