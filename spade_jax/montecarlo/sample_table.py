"""Every replication's numbers as one table."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from spade_jax._system import free_memory
from spade_jax.montecarlo._storage.kept import LARGEST_SHARE
from spade_jax.montecarlo.config import Config
from spade_jax.montecarlo.study import Label

if TYPE_CHECKING:
    import pandas as pd

INDEX = "replication"


class Extent(NamedTuple):
    """The part of the table that one job fills."""

    labels: Sequence[Label]
    places: Sequence[int]
    replications: int


class SampleTable:
    """A row per grid point and replication. A costly trial's columns end in NaN."""

    def __init__(self, config: Config, extents: Sequence[Extent]) -> None:
        self._config, self._extents = config, extents
        labels = dict.fromkeys(label for extent in extents for label in extent.labels)
        self._columns = {label: column for column, label in enumerate(labels)}
        self._names = ["_".join(filter(None, label)) for label in labels]
        self._axes = _axis_columns(config, self._names)
        self._counts = np.zeros(len(config.points()), int)
        for _, places, replications in extents:
            np.maximum.at(self._counts, list(places), replications)
        self._starts, rows = self._counts.cumsum() - self._counts, sum(self._counts.tolist())
        require_memory_for(config, rows, len(labels))
        self._numbers = np.empty((len(labels), rows))
        if (
            sum(len(e.labels) * len(e.places) * e.replications for e in extents)
            < self._numbers.size
        ):
            self._numbers.fill(np.nan)

    def put(self, job: int, start: int, values: Float[np.ndarray, "labels places n"]) -> None:
        """Fill in a job's replications from ``start`` on."""
        labels, places, replications = self._extents[job]
        columns, count = [self._columns[label] for label in labels], max(replications - start, 0)
        for place, numbers in zip(places, values[..., :count].swapaxes(0, 1), strict=True):
            first = self._starts[place] + start
            self._numbers[columns, first : first + numbers.shape[1]] = numbers

    def frame(self) -> "pd.DataFrame":
        import pandas as pd  # slow to import, and a run can do without it

        points = self._config.points()
        columns = {
            column: pd.Series([point[axis] for point in points]).array.repeat(self._counts)
            for axis, column in self._axes.items()
        }
        columns[INDEX] = index = np.arange(self._numbers.shape[1])
        for start, count in zip(self._starts[1:], self._counts[1:], strict=True):
            index[start : start + count] -= start
        return pd.DataFrame(
            columns | dict(zip(self._names, self._numbers, strict=True)), copy=False
        )


def require_memory_for(config: Config, rows: int, results: int) -> None:
    """Refuse a table that would take too much of the memory."""
    needed, free = 8 * rows * (results + len(config.grid) + 1), free_memory()
    if needed > LARGEST_SHARE * free:
        raise ValueError(
            f"A sample of {rows:,} rows needs at least {needed / 2**30:,.1f} GiB of memory, "
            f"and may take half of the {free / 2**30:,.1f} GiB at hand.\n"
            "Ask for fewer replications or grid points, or use sj.run, whose memory does not grow."
        )


def _axis_columns(config: Config, results: Sequence[str]) -> dict[str, str]:
    """Each axis's column: that in a run's table, or ``grid_x`` where a result is named ``x``."""
    taken = [INDEX, *results]
    axes = {axis: f"grid_{axis}" if own in taken else own for axis, own in config.columns().items()}
    for name, uses in Counter([*axes.values(), *taken]).items():
        if uses > 1:
            raise ValueError(f"Two columns of the sample would be named {name!r}. Rename a result.")
    return axes
