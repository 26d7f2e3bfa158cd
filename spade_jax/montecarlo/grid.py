"""The grid of a config: axes whose every combination runs, or a list of scenarios."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

MOST_POINTS = 10_000
SHAPES = (
    "'grid' must be a table with at least one axis, such as delta = [0.0, 0.5], or a list of "
    "scenarios, each a table such as { n = 20, rho = 0.1 }."
)
Value = int | float | str
Scenario = dict[str, Value]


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


def without(grid: Any, names: Sequence[str]) -> Any:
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
