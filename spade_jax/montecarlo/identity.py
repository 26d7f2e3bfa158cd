"""What must be the same for a stored run to be continued."""

import ast
import dis
import hashlib
import inspect
import json
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from spade_jax.montecarlo.config import Config
from spade_jax.montecarlo.study import Study, is_built_in

# These say how far a run goes, not what it computes.
EXTENT_KEYS = ("replications", "target_se")
LONGEST_SHOWN = 80


def identity_of(study: Study, config: Config) -> dict[str, Any]:
    """The config's keys and the marks of a user's code, as JSON holds them."""
    keys = {key: value for key, value in config.flat().items() if key not in (*EXTENT_KEYS, "grid")}
    keys["study"] = Path(config.study).name  # its file may move
    identity = {"keys": keys, "grid": config.grid, "code": code_marks(study)}
    return json.loads(json.dumps(identity))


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
    return found + code_changes(stored["code"], wanted["code"])


def code_changes(stored: Mapping[str, str], wanted: Mapping[str, str]) -> list[str]:
    """A phrase for each mark that differs. Source that only one side can see proves nothing."""
    return [
        f"the study's {name} has changed"
        for name, mark in stored.items()
        if wanted.get(name, mark) != mark
    ]


def code_marks(study: Study) -> dict[str, str]:
    """A digest of a user's trials, and of the functions and constants of their file that they read.

    Comments, docstrings and layout do not count.
    """
    marks: dict[str, str] = {}
    pending = [
        (name, trial)
        for name, trial in (("trial", study.trial), ("costly trial", study.costly_trial))
        if isinstance(trial, FunctionType) and not is_built_in(trial)
    ]
    seen = {function for _, function in pending}
    for name, function in pending:
        # A lambda's source is its whole line, and code typed at a prompt has none.
        with suppress(OSError, TypeError, SyntaxError):
            if function.__name__ != "<lambda>":
                marks[f"function {name}"] = _digest(_bare_source(function))
        for variable, value in _variables(function).items():
            if isinstance(value, int | float | str):
                # Another machine may round a computed constant differently.
                text = f"{value:.10g}" if isinstance(value, float) else repr(value)
                marks[f"constant {variable}"] = _digest(text)
            elif _is_beside(value, function) and value not in seen:
                seen.add(value)
                pending.append((variable, value))
    return marks


def _is_beside(value: Any, function: FunctionType) -> bool:
    return isinstance(value, FunctionType) and value.__globals__ is function.__globals__


def _variables(function: FunctionType) -> dict[str, Any]:
    """The globals and enclosing variables that a function reads."""
    known, code = function.__globals__, function.__code__
    names = [name for name in _global_names(code) if name in known and not name.startswith("__")]
    variables = {name: known[name] for name in names}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            variables[name] = cell.cell_contents
    return variables


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _global_names(inner)


def _bare_source(function: FunctionType) -> str:
    tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    # Versions of Python differ in the quotes that they write.
    return ast.unparse(tree).replace('"', "'")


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


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
