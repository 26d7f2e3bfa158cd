"""Digests of all that a user's function reaches, whatever its comments and layout.

The user's code, in any of the user's files, and plain data are read here. Any other object is read
as pickle would store it, and one that pickle cannot store is named as unreadable.
"""

import ast
import copyreg
import dis
import hashlib
import inspect
import site
import sys
import sysconfig
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property, lru_cache, partial
from importlib import import_module
from importlib.metadata import distributions
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypedDict

import jax
import numpy as np

from spade_jax.kernels.internals.fingerprint import as_numpy, rounded_bytes
from spade_jax.montecarlo.study import Study, is_built_in

LIBRARIES: list[Any] = [
    *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
    *(*site.getsitepackages(), site.getusersitepackages(), Path(__file__).parents[2]),
]

CALLABLE_FIELDS: dict[type, tuple[str, ...]] = {
    partial: ("func", "args", "keywords"),
    MethodType: ("__func__", "__self__"),
    property: ("fget", "fset"),
    cached_property: ("func",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
}
# SciPy's distributions all hold NumPy's global generator, which starts anew in each process.
GLOBAL_GENERATOR = getattr(np.random.random, "__self__", None)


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
    records = (found.read_text("RECORD") or "" for found in distributions(path=[str(folder)]))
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


def nested(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of every function and class within it."""
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from nested(inner)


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


def short_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class Digests(TypedDict):
    exact: str
    rounded: str  # without the last digits of each float64


class Reach(TypedDict):
    """As run folders store it."""

    own: Digests  # of the user's code and plain data
    objects: Digests  # of other objects, whose contents may also hold caches
    kinds: list[str]  # the types of those objects
    unreadable: list[str]
    flat: str  # the one digest that format 1 holds, which is comparable only if there are no kinds


def reach_of(value: object) -> Reach:
    """The digests of a value and of all that it reaches."""
    reader = _Reader(meaning)
    reader.read(value, set(), reader.users)
    users, objects = (
        Digests(exact=_digest(parts, exact=True), rounded=_digest(parts, exact=False))
        for parts in (reader.users, reader.objects)
    )
    return Reach(
        own=users,
        objects=objects,
        kinds=sorted(reader.kinds),
        unreadable=sorted(reader.unreadable),
        flat=_digest([part for part in reader.users if not isinstance(part, int)], exact=False),
    )


def values_reached(value: object) -> list[Any]:
    """All the values that a value reaches."""
    reader = _Reader(lambda _: None)  # every run asks, and parsing a large project is slow
    reader.read(value, set(), reader.users)
    return reader.values


class _Reader:
    """Flattens values into texts, arrays, and the counts of parts that give their structure."""

    def __init__(self, meaning: Callable[[CodeType], object]) -> None:
        self._meaning = meaning
        self.users: list[str | int | np.ndarray] = []
        self.objects: list[str | int | np.ndarray] = []
        self.values: list[Any] = []
        self.kinds: set[str] = set()
        self.unreadable: set[str] = set()
        self._seen: dict[object, object] = {}  # held, so that no later value takes an address

    def read(self, value: Any, names: set[str], found: list[str | int | np.ndarray]) -> None:
        """``names`` are those in the code that reads the value: what of a module it can use."""
        self.values.append(value)
        value = self._meaning(value) if isinstance(value, CodeType) else value
        visit = id(value), isinstance(value, ModuleType) and frozenset(names)
        if value is None or isinstance(value, int | str | bytes):
            found.append(repr(value))
        elif isinstance(value, float | complex | np.generic | jax.Array | jax.Ref) or (
            type(value) is np.ndarray and not value.dtype.hasobject
        ):
            found.append(as_numpy(value))
        elif visit not in self._seen:
            self._seen[visit] = value
            if isinstance(value, FunctionType):
                names = {name for inner in nested(value.__code__) for name in inner.co_names}
            try:
                users, foreign = _parts(value, names)
                if foreign and found is self.users:
                    self.kinds.add(type(value).__name__)
                for parts, place in (users, found), (foreign, self.objects):
                    if parts:
                        place.append(len(parts))
                    for part in parts:
                        self.read(part, names, place)
            except Exception:  # pickling runs the object's own code, which may raise anything
                self.unreadable.add(type(value).__name__)


def _arguments_of(operation: str, code: CodeType) -> list[str]:
    steps = (step for inner in nested(code) for step in dis.get_instructions(inner))
    return [step.argval for step in steps if step.opname == operation]


def _operations(code: CodeType) -> list[Any]:
    return [
        (
            step.opname,
            _operations(step.argval) if isinstance(step.argval, CodeType) else step.argval,
        )
        for step in dis.get_instructions(code)
    ]


def _is_beside(value: Any, function: FunctionType) -> bool:
    return isinstance(value, FunctionType) and value.__globals__ is function.__globals__


def _bare_source(function: FunctionType | CodeType) -> str:
    tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    # Versions of Python differ in the quotes that they write.
    return ast.unparse(tree).replace('"', "'")


def _parts(value: Any, names: set[str]) -> tuple[list[Any], list[Any]]:
    """What a value consists of: the parts that are the user's own, and those of a package's."""
    kind = type(value)
    if kind in (list, tuple, dict, set, frozenset):
        items = chain(*value.items()) if kind is dict else value
        return sorted(items, key=repr) if kind in (set, frozenset) else list(items), []
    if fields := CALLABLE_FIELDS.get(kind):
        return [getattr(value, field) for field in fields], []
    if isinstance(value, ModuleType):
        known = vars(value) if is_users(vars(value).get("__file__")) else {}
        return [value.__name__, *(known[name] for name in sorted(names & known.keys()))], []
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, type):
        members = (vars(base).items() for base in value.__mro__ if _is_users_class(base))
        return [value.__name__, *(x for name, x in chain(*members) if _is_member(name, x))], []
    if all(map(_is_users_class, kind.__mro__[:-1])) and not hasattr(kind, "__slots__"):
        return [kind, getattr(value, "__dict__", None)], [kind.__name__]
    if isinstance(value, jax.stages.Wrapped):
        return [vars(value)["__wrapped__"]], [kind.__name__]
    return [], [kind.__name__, *([] if value is GLOBAL_GENERATOR else _as_pickled(value))]


def _function_parts(function: FunctionType) -> tuple[list[Any], list[Any]]:
    body, defaults = function.__code__, (function.__defaults__, function.__kwdefaults__)
    if is_users(body.co_filename):
        written = [body, defaults, variables_read(function)]
        attributes = [item for item in vars(function).items() if not item[0].startswith("__")]
        return [*written, *imported_modules(body)], attributes
    module, name = sys.modules.get(function.__module__), function.__name__
    if getattr(module, name, None) is function and not is_users(getattr(module, "__file__", None)):
        return [name], [name] if function.__closure__ else []
    # A package made it for the user, around the user's values.
    return [name], [defaults, enclosed_variables(function)]


def _as_pickled(value: Any) -> list[Any]:
    reduce = copyreg.dispatch_table.get(type(value))
    if isinstance(recipe := reduce(value) if reduce else value.__reduce_ex__(4), str):
        return [recipe, getattr(value, "__wrapped__", None)]  # pickle would store only its name
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _is_users_class(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    typed_in = module is None or kind.__module__ == "__main__"
    return typed_in or is_users(getattr(module, "__file__", None))


def _is_member(name: str, item: object) -> bool:
    """What Python itself adds to a class differs between its versions."""
    file = item.__code__.co_filename if isinstance(item, FunctionType) else None
    is_written = name == "__call__" or (is_users(file) and file != "<string>")
    return is_written or not name.startswith(("__", "_abc_"))


def _digest(parts: Sequence[str | int | np.ndarray], exact: bool) -> str:
    def token(array: np.ndarray) -> tuple[tuple[int, ...], str]:
        contents = array.dtype.str.encode() + array.tobytes() if exact else rounded_bytes(array)
        return array.shape, hashlib.sha256(contents).hexdigest()

    return short_digest(repr([token(x) if isinstance(x, np.ndarray) else x for x in parts]))
