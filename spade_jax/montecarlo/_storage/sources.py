"""Digests of a user's Python code, and of the values that it reads."""

import ast
import dis
import hashlib
import inspect
import site
import sys
import sysconfig
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import cached_property, lru_cache, partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

from spade_jax.montecarlo._storage.fingerprint import as_numpy, rounded_bytes
from spade_jax.montecarlo.study import Study, is_built_in

LIBRARIES: list[Any] = [
    *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
    *(*site.getsitepackages(), site.getusersitepackages(), Path(__file__).parents[2]),
]
WRITTEN_OUT = (int, str, bytes, Enum, Path, range, slice, Decimal, Fraction, date, timedelta)
# The private fields in which a wrapper, or one of SciPy's newer splines, keeps the real thing.
STAND_INS = ("__wrapped__", "_delegate_to")


def is_users(file: str | None) -> bool:
    """Whether code from this file is the user's own, and no part of Python or of a package."""
    return file is not None and not any(map(Path(file).is_relative_to, LIBRARIES))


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


def deep_mark(value: Any) -> str:
    """A digest of the value and all that it reaches: the user's code in any file, and its data."""
    try:
        return _digest(repr(list(_reached(value, set(), {}))))
    except Exception:  # any object may be met, and one that cannot be read must not stop a run
        return "unreadable"


def _reached(value: Any, names: set[str], seen: dict[Any, Any]) -> Iterator[Any]:
    """``names`` are those in the code that reads the value, which say what of a module it uses."""
    if value is None or isinstance(value, WRITTEN_OUT):
        yield repr(value)
    elif isinstance(value, float | complex | np.ndarray | np.generic | jax.Array):
        array = as_numpy(value)
        contents = repr(array.tolist()).encode() if array.dtype.hasobject else rounded_bytes(array)
        yield array.shape, hashlib.sha256(contents).hexdigest()
    elif (visit := (id(value), isinstance(value, ModuleType) and frozenset(names))) not in seen:
        seen[visit] = value  # held, so that no later value takes its address
        if isinstance(value, FunctionType):
            names = {name for code in _nested(value.__code__) for name in code.co_names}
        for part in _parts_of(value, names):
            yield from _reached(part, names, seen)


def _parts_of(value: Any, names: set[str]) -> list[Any]:
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, BuiltinMethodType):  # such as the get of a dict
        return [value.__name__, value.__self__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, cached_property):
        return [value.func]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, ModuleType):
        used = sorted(names & vars(value).keys()) if is_users(vars(value).get("__file__")) else []
        return [value.__name__, *(vars(value)[name] for name in used)]
    if isinstance(value, FunctionType):
        if not is_users(value.__code__.co_filename):  # it may wrap a function of the user's
            return [value.__name__, *filter(callable, _enclosed(value).values())]
        defaults = value.__defaults__, value.__kwdefaults__
        return [_meaning(value.__code__), defaults, _variables(value), *_imported(value.__code__)]
    if hasattr(type(value), "to_numpy"):
        return [value.to_numpy(), *getattr(value, "axes", ())]
    kind = value if isinstance(value, type) else type(value)
    own = [base for base in kind.__mro__ if _is_users_class(base)]
    members = [item for base in own for name, item in vars(base).items() if _is_member(name, item)]
    fields = {} if kind is value else _fields(value)
    if not own:  # a package's object may hold caches, and links to much else in its package
        fields = {name: item for name, item in fields.items() if _is_plain_field(name, item)}
    return [getattr(value, "__name__", kind.__name__), members, fields]


def _fields(value: Any) -> dict[str, Any]:
    slots = [name for base in type(value).__mro__ for name in vars(base).get("__slots__", ())]
    held = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
    return held | dict(getattr(value, "__dict__", {}))


def _is_plain_field(name: str, item: Any) -> bool:
    is_data = not hasattr(item, "__dict__") or isinstance(item, SimpleNamespace | jax.Array)
    parts = item if isinstance(item, tuple) else (item,)
    holds_arrays = any(isinstance(part, np.ndarray) for part in parts)  # as SciPy's splines do
    return holds_arrays or ((name[0] != "_" or name in STAND_INS) and (is_data or callable(item)))


def _is_member(name: str, item: Any) -> bool:
    """The methods that Python writes for a dataclass differ between its versions."""
    file = item.__code__.co_filename if isinstance(item, FunctionType) else None
    return (
        not name.startswith("__") or name == "__call__" or (is_users(file) and file != "<string>")
    )


def _imported(code: CodeType) -> Iterator[ModuleType]:
    """The user's modules that the code imports as it runs."""
    for name in _arguments_of("IMPORT_NAME", code):
        with suppress(ImportError, ValueError):
            if (
                (spec := find_spec(name.partition(".")[0]))
                and spec.has_location
                and is_users(spec.origin)
            ):
                yield import_module(name)


def _arguments_of(operation: str, code: CodeType) -> list[str]:
    steps = (step for inner in _nested(code) for step in dis.get_instructions(inner))
    return [step.argval for step in steps if step.opname == operation]


def _is_users_class(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    typed_in = module is None or kind.__module__ == "__main__"
    return typed_in or is_users(getattr(module, "__file__", None))


def _meaning(code: CodeType) -> Any:
    """The bare source, which all versions of Python share, or else the operations.

    The text that Python finds may not be what runs: its file may have been edited since the import,
    and code from a string may be shown as another string. So it must compile to these operations.
    """
    operations = _operations(code)
    with suppress(OSError, TypeError, SyntaxError):
        text = "".join(inspect.findsource(code)[0])
        if code.co_name != "<lambda>" and any(
            other.co_firstlineno == code.co_firstlineno and _operations(other) == operations
            for other in _nested(_compiled(text))
        ):
            return _bare_source(code)
    return operations


@lru_cache(maxsize=32)
def _compiled(text: str) -> CodeType:
    return compile(text, "<source>", "exec", dont_inherit=True)


def _operations(code: CodeType) -> list[Any]:
    return [
        (
            step.opname,
            _operations(step.argval) if isinstance(step.argval, CodeType) else step.argval,
        )
        for step in dis.get_instructions(code)
    ]


def _nested(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of every function and class within it."""
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _nested(inner)


def _is_beside(value: Any, function: FunctionType) -> bool:
    return isinstance(value, FunctionType) and value.__globals__ is function.__globals__


def _variables(function: FunctionType) -> dict[str, Any]:
    """The globals and enclosing variables that a function reads."""
    known, loaded = function.__globals__, _arguments_of("LOAD_GLOBAL", function.__code__)
    names = [name for name in loaded if name in known and not name.startswith("__")]
    return {name: known[name] for name in names} | _enclosed(function)


def _enclosed(function: FunctionType) -> dict[str, Any]:
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            variables[name] = cell.cell_contents
    return variables


def _bare_source(function: FunctionType | CodeType) -> str:
    tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    # Versions of Python differ in the quotes that they write.
    return ast.unparse(tree).replace('"', "'")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
