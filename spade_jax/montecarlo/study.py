"""What the engine runs: a trial, which maps a key and a grid point to named numbers."""

import re
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PRNGKeyArray
from pydantic import BaseModel, ConfigDict

from spade_jax._text import near_miss

Label = tuple[str, str]  # metric and method
Trial = Callable[[PRNGKeyArray, "Point"], Mapping[str, Any]]


class Settings(BaseModel):
    """Subclass this pydantic model to declare a study's settings with their types and limits.

    Attributes:
        model_config: Pydantic's options, which make the checks strict.

    >>> class Slopes(Settings):
    ...     samples: int = 30
    >>> Slopes().samples
    30
    """

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


@dataclass(frozen=True)
class Study:
    """A trial, and what the engine should know about it. A bare function needs none of this.

    ``trial(key, point)`` returns ``{metric: result}`` or ``{metric: {method: result}}``. A result
    is a number, an array, or a summary such as ``quantile(x, 0.95)``. Two names are reserved. A
    nonzero ``"status"`` fails the whole replication, or one method if it is given by method, as NaN
    fails one number. ``"details"`` holds anything for a replay to show, or a function that
    returns it.

    Attributes:
        trial: The function of a key and a ``Point``.
        settings: A subclass of ``Settings``, for defaults and checks.
        static: The names of floats that the trial needs as Python numbers.
        costly_trial: A second trial, which runs on only the first replications.
        costly_replications: The name of the integer setting that says how many.
        version: Any text of your own. A stored run goes on only under the version that it has.
            With one, the engine takes your word for the objects that it cannot compare.

    The defaults and checks of the settings apply at every grid point before any work starts.

    >>> from pydantic import Field
    >>> from spade_jax import run
    >>> class Positive(Settings):
    ...     a: float = Field(2.0, gt=0)
    >>> study = Study(lambda key, point: {"x": 1.0 if point.a > 1 else 0.0}, Positive, ("a",))
    >>> run(study, replications=2).table["mean"].tolist()
    [1.0]
    """

    trial: Trial
    #: Checks every grid point before any work starts.
    settings: type[Settings] | None = None
    #: Float settings that the trial needs as Python numbers. Changing one compiles again.
    static: tuple[str, ...] = ()
    #: A second trial, too slow for every replication, that gets the same keys as the first.
    costly_trial: Trial | None = None
    #: The integer setting that says how many replications ``costly_trial`` gets.
    costly_replications: str = ""
    #: Stands for what the engine cannot compare. Change it whenever that changes.
    version: str = ""


class MissingSetting(ValueError, AttributeError, KeyError):
    """A trial asked for a setting that the config lacks."""

    __str__ = ValueError.__str__


class Point(Mapping[str, Any]):
    """The settings at one grid point, as ``point.delta`` or ``point["delta"]``.

    Floats are traced arrays, so one compiled program serves every value. Integers, strings,
    booleans and lists are Python values, so they can set shapes.

    Args:
        values: Each setting by name.

    >>> Point({"samples": 80}).samples
    80
    """

    def __init__(self, values: Mapping[str, Any], used: set[str] | None = None) -> None:
        self._values, self._used = values, set() if used is None else used

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise MissingSetting(
                f"The study reads the setting {name!r}, which is not given."
                f"{near_miss(name, self._values)}\nAdd it to the settings or to the grid."
            )
        self._used.add(name)
        return self._values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __repr__(self) -> str:
        return f"Point({dict(self._values)})"

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def is_built_in(trial: Trial) -> bool:
    """Whether the trial is part of this package, and so cannot change between runs."""
    # A wrapper made with functools.wraps copies __module__, but keeps its own globals.
    return str(getattr(trial, "__globals__", {}).get("__name__")).startswith("spade_jax.studies.")


@contextmanager
def blaming_the_study() -> Iterator[None]:
    """Turn an error in a user's code into a message that points at its line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        libraries = tuple(str(Path(file).parent) for file in (traceback.__file__, jax.__path__[0]))
        ours = str(Path(__file__).parents[1] / "_")[:-1]
        frames = traceback.extract_tb(error.__traceback__)
        users = [f for f in frames if not f.filename.startswith((*libraries, ours, "<frozen"))]
        if isinstance(error, ValueError) and not users:
            raise
        place = f" at {users[-1].filename}, line {users[-1].lineno}" if users else ""
        cause = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
        if _wanted_a_value(error):
            first_line, _, _ = str(error).partition("\n")
            cause = (
                f"{first_line}\nA trial is compiled, so its floats and random "
                "draws are JAX arrays that have no value yet. Use jax.numpy and jax.scipy in place "
                "of NumPy and SciPy, use jnp.where in place of if, and write sizes as integers "
                "(80, not 80.0). For a method that exists only in NumPy, SciPy or statsmodels, use "
                "mc.host_call(function, *arrays)."
            )
        if isinstance(error, ModuleNotFoundError):
            cause += ". Install it or, if it lies beside the study, import it at the file's top."
        raise ValueError(f"The study failed{place}. {cause}") from error


def plain_text(name: Any) -> str:
    """The name, once it is seen to be safe in a terminal and in a spreadsheet's cell."""
    if not isinstance(name, str) or not name.isprintable() or name.startswith(tuple("=+-@")):
        raise ValueError(f"{name!r} cannot label a result. Use text that starts with a letter.")
    return name


def _wanted_a_value(error: BaseException | None) -> bool:
    """Whether the error, or one that a library wrapped in it, came from a traced array."""
    if error is None:
        return False
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    # NumPy's generators refuse a key in their own words, and statsmodels names the tracer's type.
    if isinstance(error, TypeError) and re.search("Tracer|concrete|SeedSequence", str(error)):
        return True
    if isinstance(error, ValueError) and re.search(r"<class '[\w.]*Tracer'>", str(error)):
        return True
    return _wanted_a_value(error.__cause__ or error.__context__)
