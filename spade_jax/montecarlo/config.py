"""The config of a run: reading it, checking it, and expanding its grid."""

import codecs
import itertools
import json
import math
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, Discriminator, Field, Tag, ValidationError

from spade_jax._text import near_miss
from spade_jax.montecarlo.study import Settings, Study, plain_text

MOST_POINTS = 10_000
SHAPES = (
    "'grid' must be a table with at least one axis, such as delta = [0.0, 0.5], or a list of "
    "scenarios, each a table such as { n = 20, rho = 0.1 }."
)
Value = int | float | str
Scenario = dict[str, Value]

MOST_REPLICATIONS = 10**13
LARGEST_FILE = 2**20
RESULT_COLUMNS = ("metric", "method", "mean", "se", "n", "failed")
# Choices of where and how to compute, which have no bearing on the results.
OPTIONS = ("out", "workers", "device", "scheduler", "overwrite", "keep")
ABOVE_THE_GRID = "If it is meant as a single setting, move it above [grid]."
Model = TypeVar("Model", bound=BaseModel)
Positive = Annotated[float, Field(gt=0)]
TargetSe = Annotated[
    Annotated[Positive, Tag("all")]
    | Annotated[dict[str, Positive], Field(min_length=1), Tag("some")],
    Discriminator(lambda given: "some" if isinstance(given, dict) else "all"),
]

ENGINE_KEYS = ("study", "replications", "seed", "dtype", "target_se")


class Config(Settings):
    """All that a run's results depend on. In TOML the settings stand at the top level.

    Attributes:
        study: A built-in name, or ``"file.py:name"``.
        replications: How many each grid point gets.
        seed: The seed of their random numbers.
        dtype: ``"float64"``, the default, or ``"float32"``.
        target_se: Stop once every standard error is this small, or those of the metrics that a
            dict names.
        settings: The study's own keys.
        grid: The values of each axis. Every combination runs, unless there are scenarios.
        scenarios: The points that run, if the grid was given as a list of them.

    >>> Config(study="prototype", grid={"delta": [0.0, 0.5]}).replications
    10000
    """

    study: str
    replications: int = Field(10_000, ge=1, le=MOST_REPLICATIONS)
    seed: int = Field(0, ge=0, lt=2**63)
    dtype: Literal["float64", "float32"] = "float64"
    target_se: TargetSe | None = None
    settings: dict[str, Any] = Field(default_factory=dict)
    grid: dict[str, list[Any]] = Field(default_factory=dict)
    scenarios: list[dict[str, Any]] = Field(default_factory=list)

    def points(self) -> list[dict[str, Any]]:
        """The values of the axes at each grid point, the last axis changing fastest."""
        return self.scenarios or combinations(self.grid)

    def columns(self, taken: Iterable[str] = ()) -> dict[str, str]:
        """Each axis's column in the results: its name, or ``grid_n`` where ``n`` is taken."""
        taken = {*RESULT_COLUMNS, *taken}
        return {name: f"grid_{name}" if name in taken else name for name in self.grid}

    def flat(self) -> dict[str, Any]:
        """The keys as a config file has them."""
        engine = self.model_dump(include=set(ENGINE_KEYS), exclude_none=True)
        settings = {key: value for key, value in self.settings.items() if value is not None}
        return engine | settings | ({"grid": self.scenarios or self.grid} if self.grid else {})


class Range(Settings):
    start: float
    stop: float
    count: int = Field(ge=1, le=MOST_POINTS)

    def values(self, integers: bool) -> list[Any]:
        """Evenly spaced values, free of rounding noise; integers if wanted and all are whole."""
        start, stop = Fraction(str(self.start)), Fraction(str(self.stop))
        exact = [start + (stop - start) * i / max(self.count - 1, 1) for i in range(self.count)]
        if integers and all(value.denominator == 1 for value in exact):
            return [int(value) for value in exact]
        return [float(f"{float(value):.12g}") for value in exact]


def read_toml(path: Path) -> dict[str, Any]:
    """The keys of a config file, in UTF-8 or UTF-16, with or without a byte-order mark."""
    if path.stat().st_size > LARGEST_FILE:
        raise ValueError(f"{path} is over 1 MiB, the limit for a config. Is it the right file?")
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return tomllib.loads("\n".join(raw.decode(encoding).replace("\r\n", "\n").split("\r")))
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}, line {line}, is not UTF-8 text. Save it as UTF-8.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from error


def overlaid(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """``base`` with ``changes`` on top. A setting can become a grid axis, and an axis a setting."""
    new = changes.get("grid", {})
    new = new.to_dict("records") if hasattr(new, "columns") else new  # a DataFrame of scenarios
    axes = axis_names(new) if "grid" in changes else []
    if both := sorted(changes.keys() & set(axes)):
        raise ValueError(f"{both[0]!r} is both a setting and a grid axis. Keep one of the two.")
    grid = without_axes(base.get("grid", {}), list(changes))
    if isinstance(grid, Mapping) and isinstance(new, Mapping):
        grid = {**grid, **new}
    else:
        grid = crossed(_scenarios(without_axes(grid, axes)), _scenarios(new))
    keys = {key: value for key, value in {**base, **changes}.items() if key not in (*axes, "grid")}
    return keys | ({"grid": grid} if grid else {})


def checked_config(keys: Mapping[str, Any], study: Study | None = None) -> Config:
    """The config that the keys of a file describe, checked against the study if one is given."""
    keys = {key: _plain(key, value) for key, value in keys.items() if value is not None}
    keys = overlaid({}, keys)
    given = keys.pop("grid", {})
    points, is_listed = _scenarios(given), isinstance(given, list)

    def with_points(config: Config, points: list[Scenario]) -> Config:
        update = {"grid": distinct_values(points), "scenarios": points if is_listed else []}
        return config.model_copy(update=update)

    engine = {key: keys.pop(key) for key in ENGINE_KEYS if key in keys}
    config = with_points(_validated(Config, engine | {"settings": keys}), points)
    _refuse_overflow(config)
    if study is None or study.settings is None:
        return config
    # The model turns whole numbers into floats where it wants floats.
    checked = [_validated(study.settings, keys | point).model_dump(mode="json") for point in points]
    settings = {key: value for key, value in checked[0].items() if key not in config.grid}
    points = [{name: point[name] for name in config.grid} for point in checked]
    return with_points(config, points).model_copy(update={"settings": settings})


def axis_names(grid: object) -> list[str]:
    """The settings that a grid varies, once it is seen to have one of the two shapes."""
    if isinstance(grid, Mapping) and grid:
        return list(grid)
    is_list = isinstance(grid, list | tuple) and all(isinstance(one, Mapping) for one in grid)
    if not isinstance(grid, list | tuple) or not is_list or not grid or not grid[0]:
        raise ValueError(SHAPES)
    require_few(len(grid))
    for number, scenario in enumerate(grid, 1):
        if odd := sorted(scenario.keys() ^ grid[0].keys()):
            raise ValueError(
                f"Scenarios 1 and {number} of 'grid' differ in whether they set {odd[0]!r}. "
                "Give every scenario the same keys."
            )
        for name, value in scenario.items():
            if isinstance(value, list | tuple | range | Mapping) or np.ndim(value):
                raise ValueError(
                    f"Scenario {number} of 'grid' gives {name!r} several values.\nList a scenario "
                    "for each. For a vector, give a name as text and look it up in the trial."
                )
    return list(grid[0])


def without_axes(grid: Any, names: Sequence[str]) -> Any:
    """The grid with some of its axes removed, and without the scenarios that then repeat."""
    if isinstance(grid, Mapping):
        return {name: axis for name, axis in grid.items() if name not in names}
    if not grid[0].keys() & set(names):
        return grid
    left = (tuple((k, one[k]) for k in grid[0] if k not in names) for one in grid)
    return [dict(items) for items in dict.fromkeys(left) if items] or {}


def combinations(axes: Mapping[str, Sequence[Value]]) -> list[Scenario]:
    """Every combination of the axes' values, the last axis changing fastest."""
    require_few(math.prod(map(len, axes.values())))
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def crossed(first: Sequence[Scenario], second: Sequence[Scenario]) -> list[Scenario]:
    """Each scenario of one list with each of the other."""
    require_few(len(first) * len(second))
    return [one | other for one in first for other in second]


def distinct_values(scenarios: Sequence[Scenario]) -> dict[str, list[Value]]:
    """The values that each axis takes, in the order of their first use."""
    return {name: list(dict.fromkeys(one[name] for one in scenarios)) for name in scenarios[0]}


def require_few(points: int) -> None:
    """Refuse a grid that is too large."""
    if points > MOST_POINTS:
        raise ValueError(f"'grid' has {points:,} points; the limit is {MOST_POINTS:,}. Use fewer.")


def unknown_key_hint(key: str, settings: Iterable[str]) -> str:
    """A sentence on what may have been meant by a key that is none of the settings."""
    if key in OPTIONS:
        return f" It is an option of the run, not part of the config: pass --{key}."
    known = [*settings, *ENGINE_KEYS, "grid"]
    return near_miss(key, known) or f" The keys are {', '.join(known)}."


def _refuse_overflow(config: Config) -> None:
    largest = float(np.finfo(config.dtype).max)
    for key, values in ({k: [v] for k, v in config.settings.items()} | config.grid).items():
        if any(isinstance(value, float) and abs(value) > largest for value in values):
            raise ValueError(f"{key!r} is too large for {config.dtype}. Use float64, or rescale.")


def _plain(key: str, value: Any) -> Any:
    """The value as TOML can hold it."""
    if isinstance(value, Mapping):
        return {name: _plain(f"{key}.{name}", item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        return _plain(key, value.tolist())
    if isinstance(value, range) and value[MOST_POINTS:]:
        raise ValueError(f"{key!r} has over {MOST_POINTS:,} values, the limit. Use fewer.")
    if isinstance(value, list | tuple | range):
        return [_plain(key, item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{key!r} holds {value}. Give it a finite number.")
    if not isinstance(value, int | float | str):
        raise ValueError(f"{key!r} is {value!r}. Give it a number, text, a boolean or a list.")
    return value


def _scenarios(grid: Any) -> list[Scenario]:
    """The checked points of a grid of either shape."""
    grid = _plain("grid", grid)
    if isinstance(grid, dict):
        return combinations({name: _axis(name, axis) for name, axis in grid.items()})
    columns = {name: _of_one_type(name, [one[name] for one in grid]) for name in grid[0]}
    rows = list(zip(*columns.values(), strict=True))
    if len(set(rows)) < len(rows):
        raise ValueError("'grid' repeats a scenario. List each once.")
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _axis(name: str, axis: Any) -> list[Any]:
    _require_free(name)
    if isinstance(axis, dict):
        integers = all(isinstance(value, int) for value in axis.values())
        axis = _validated(Range, axis, f"grid.{name}.").values(integers)
    if not isinstance(axis, list) or not axis:
        remedy = "Give it a list of values, or { start = 0.0, stop = 1.0, count = 21 }."
        if axis == []:
            raise ValueError(f"'grid.{name}' is empty. {remedy}")
        raise ValueError(f"'grid.{name}' is {axis!r}. {remedy}\n{ABOVE_THE_GRID}")
    if len(set(axis := _of_one_type(name, axis))) < len(axis):
        raise ValueError(f"'grid.{name}' repeats a value. List each once.")
    return axis


def _of_one_type(name: str, values: list[Any]) -> list[Any]:
    _require_free(name)
    kinds = {type(value) for value in values}
    if kinds not in ({int}, {float}, {int, float}, {bool}, {str}):
        raise ValueError(f"'grid.{name}' must hold only numbers, only text or only booleans.")
    convert = float if float in kinds else plain_text if str in kinds else kinds.pop()
    return [convert(value) for value in values]


def _require_free(name: str) -> None:
    if plain_text(name) in ENGINE_KEYS or name.startswith("grid_"):
        raise ValueError(
            f"'grid.{name}' cannot be an axis, because the engine uses that name.\n{ABOVE_THE_GRID}"
        )


def _validated(model: type[Model], keys: Mapping[str, Any], prefix: str = "") -> Model:
    try:
        if model is Config:  # its study's path need not be Unicode, as JSON must
            return model.model_validate(keys)
        # Like TOML, JSON has no tuples or enums, so there a list or a text may stand for one.
        return model.model_validate_json(json.dumps(keys))
    except ValidationError as error:
        problems = [_explained(problem, model, prefix) for problem in error.errors()]
        raise ValueError("\n".join(problems)) from None


def _explained(problem: Any, model: type[BaseModel], prefix: str) -> str:
    if not problem["loc"]:
        return problem["msg"].removeprefix("Value error, ")
    name, given = problem["loc"][0], problem["input"]
    if problem["type"] == "extra_forbidden":
        hint = unknown_key_hint(name, model.model_fields)
        if prefix:
            hint = f" A range has {', '.join(model.model_fields)}."
        return f"Unknown key '{prefix}{name}'.{hint}"
    if problem["type"] == "missing":
        return f"The key '{prefix}{name}' is missing. Add it."
    hint = near_miss(given, _choices(getattr(model.model_fields.get(name), "annotation", None)))
    if problem["type"] == "int_type" and isinstance(given, float) and given.is_integer():
        hint = f" Write {given:_.0f}."
    wants_one = problem["type"] in ("float_type", "int_type") and len(problem["loc"]) == 1
    if wants_one and isinstance(given, list) and model not in (Config, Range):
        hint = f" To sweep it, make it an axis: 'grid.{name}'."
    reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
    return f"'{prefix}{name}' cannot be {given!r}. {reason}.{hint}"


def _choices(annotation: Any) -> list[str]:
    if isinstance(annotation, str):
        return [annotation]
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]
