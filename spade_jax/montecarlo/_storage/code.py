"""What a user's function means and which variables it reads, whatever its comments and layout."""

import ast
import dis
import hashlib
import inspect
import site
import sysconfig
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from importlib import import_module
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from spade_jax.montecarlo.study import Study, is_built_in

LIBRARIES: list[Any] = [
    *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
    *(*site.getsitepackages(), site.getusersitepackages(), Path(__file__).parents[2]),
]


@cache
def is_users(file: str | None) -> bool:
    """Whether code from this file is the user's own, and no part of Python or of a package."""
    if file is None or any(map(Path(file).is_relative_to, LIBRARIES)):
        return False
    path = Path(file)
    return not any(path.relative_to(top).as_posix() in _installed_in(top) for top in path.parents)


@cache
def _installed_in(folder: Path) -> set[str]:
    """The files that an installer put in a folder, as for a cluster's modules on PYTHONPATH."""
    records = (own.read_text("RECORD") or "" for own in distributions(path=[str(folder)]))
    return {line.partition(",")[0] for record in records for line in record.splitlines()}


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
                marks[f"function {name}"] = short_digest(_bare_source(function))
        for variable, value in variables_read(function).items():
            if isinstance(value, int | float | str):
                # Another machine may round a computed constant differently.
                text = f"{value:.10g}" if isinstance(value, float) else repr(value)
                marks[f"constant {variable}"] = short_digest(text)
            elif _is_beside(value, function) and value not in seen:
                seen.add(value)
                pending.append((variable, value))
    return marks


def imported_modules(code: CodeType) -> Iterator[ModuleType]:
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
    steps = (step for inner in nested(code) for step in dis.get_instructions(inner))
    return [step.argval for step in steps if step.opname == operation]


def meaning(code: CodeType) -> Any:
    """The bare source, which all versions of Python share, or else the operations.

    The text that Python finds may not be what runs: its file may have been edited since the import,
    and code from a string may be shown as another string. So it must compile to these operations.
    """
    operations = _operations(code)
    with suppress(OSError, TypeError, SyntaxError):
        text = "".join(inspect.findsource(code)[0])
        if code.co_name != "<lambda>" and any(
            other.co_firstlineno == code.co_firstlineno and _operations(other) == operations
            for other in nested(_compiled(text))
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


def nested(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of every function and class within it."""
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from nested(inner)


def _is_beside(value: Any, function: FunctionType) -> bool:
    return isinstance(value, FunctionType) and value.__globals__ is function.__globals__


def variables_read(function: FunctionType) -> dict[str, Any]:
    """The globals and enclosing variables that a function reads."""
    known, loaded = function.__globals__, _arguments_of("LOAD_GLOBAL", function.__code__)
    names = [name for name in loaded if name in known and not name.startswith("__")]
    return {name: known[name] for name in names} | enclosed_variables(function)


def enclosed_variables(function: FunctionType) -> dict[str, Any]:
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


def short_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
