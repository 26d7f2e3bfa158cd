"""A file as fields on a grid: named arrays, or a long table with a row for each point."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from spade_jax._text import listed, option, quoted, suggestion
from spade_jax.cli.recordings import named_columns
from spade_jax.features import Expression, parse
from spade_jax.features.tree import backticked, split_list
from spade_jax.tables import Evaluation, TableOptions, open_table
from spade_jax.tables.cells import read_number
from spade_jax.tables.files import FileTable, missing_cells, read_arrays

USUAL_AXES = {"t": "t", "time": "t", "x": "x", "y": "y", "z": "z"}
# A table that fills less than this share of its grid is not a grid with gaps.
LEAST_FILLED = 0.5

Arrays = dict[str, np.ndarray]
Sources = dict[str, Expression]


def read_fields(
    path: Path, reading: TableOptions | None, fields: str | None, axes: str | None, terms: str
) -> tuple[Arrays, Arrays]:
    """The fields and their coordinates, as ``fit_pde`` takes them."""
    reading = reading or TableOptions()
    arrays = {name: np.squeeze(array) for name, array in (read_arrays(path) or {}).items()}
    if not (grids := [name for name, array in arrays.items() if array.ndim > 1]):
        table = open_table(path, reading)
        if not isinstance(table, FileTable):
            _require_only(reading, ["columns", "missing"], "a binary file")
        coordinates = _axis_sources(axes, table.columns)
        measured = _field_sources(fields, table.columns, coordinates, terms)
        evaluation = Evaluation(table, None)
        columns = {name: evaluation.values([source])[:, 0] for name, source in measured.items()}
        places = {
            axis: evaluation.times(source.text)
            if axis == "t"
            else evaluation.values([source])[:, 0]
            for axis, source in coordinates.items()
        }
        return _from_rows(columns, places)
    _require_only(reading, ["missing"], "a file of arrays on a grid")
    if cells := missing_cells(reading.missing):
        arrays = {name: _with_gaps(array, cells) for name, array in arrays.items()}
    coordinates = _axis_sources(axes, arrays)
    values = _evaluated(_field_sources(fields, grids, coordinates, terms), arrays)
    points = _evaluated(coordinates, arrays)
    shape = next(iter(values.values())).shape
    if all(array.shape == shape for array in (*values.values(), *points.values())):  # meshes
        return _from_rows(values, points)
    return values, _in_order(points, shape, is_stated=axes is not None)


def read_window(text: str) -> dict[str, int]:
    """The samples along each axis.

    >>> read_window("t = 16, x=24")
    {'t': 16, 'x': 24}
    """
    widths = {}
    for item in split_list(text):
        if not (match := re.fullmatch(r"(\w+)\s*=\s*([0-9]{1,9})", item)):
            raise ValueError(f"Cannot read {quoted(item)}. Write --window as 't = 16, x = 24'.")
        widths[match[1]] = int(match[2])
    return widths


def _require_only(reading: TableOptions, usable: list[str], kind: str) -> None:
    for name, value in vars(reading).items():
        if value is not None and name not in usable:
            raise ValueError(f"{option(name)} does not apply to {kind}. Leave it out.")


def _with_gaps(array: np.ndarray, cells: list[str]) -> np.ndarray:
    """The array, with NaN wherever it holds one of these codes for a missing value."""
    if not np.issubdtype(array.dtype, np.number):
        return array
    codes = [read_number(cell, ".") for cell in cells]
    if None in codes:
        raise ValueError(
            f"{option('missing')} lists {quoted(cells[codes.index(None)])}, but the arrays hold "
            "numbers. List only numbers."
        )
    # The codes are rounded as the array would store them: 999.9 is another number in float32.
    with np.errstate(over="ignore"):
        is_gap = np.isin(array, np.array(codes, array.dtype if array.dtype.kind in "fc" else float))
    return np.where(is_gap, np.nan, array)


def _axis_sources(given: str | None, names: Iterable[str]) -> Sources:
    if given is not None:
        return _named_sources(given)
    found: Sources = {}
    for name in names:
        # A header may give a unit, as in "x (mm)".
        if axis := USUAL_AXES.get(re.split(r"\s*[(\[]", name.strip())[0].lower()):
            found.setdefault(axis, parse(backticked(name)))
    if "t" not in found or len(found) < 2:
        raise ValueError(
            f"Cannot tell which of {listed(list(names))} are the coordinates. Name them, as in "
            '--axes "x = position, t = seconds".'
        )
    return found


def _field_sources(given: str | None, names: Iterable[str], axes: Sources, terms: str) -> Sources:
    if given is not None:
        return _named_sources(given)
    coordinates = {name for source in axes.values() for name in source.variables}
    others = [name for name in names if name not in coordinates]
    words = set(re.findall(r"\w+", re.sub(rf"_[{re.escape(''.join(axes))}]+\b", "", terms)))
    if named := [name for name in others if name in words]:
        return {name: parse(backticked(name)) for name in named}
    if len(others) != 1:
        raise ValueError(
            f"Cannot tell which of {listed(list(names))} are the fields. Name them, as in "
            '--fields "u = speed".'
        )
    return {"u": parse(backticked(others[0]))}


def _named_sources(given: str) -> Sources:
    pairs = named_columns(given)
    sources = {"t" if name == "time" else name: source for name, source in pairs}
    if not pairs or len(sources) < len(pairs):
        raise ValueError(f"The list {quoted(given)} is empty or repeats a name. Give each once.")
    return sources


def _evaluated(sources: Sources, arrays: Arrays) -> Arrays:
    for name in (name for source in sources.values() for name in source.variables):
        if name not in arrays:
            raise ValueError(f"The file has no array {quoted(name)}. {suggestion(name, arrays)}")
    return {name: np.asarray(source(arrays)) for name, source in sources.items()}


def _in_order(points: Arrays, shape: tuple[int, ...], is_stated: bool) -> Arrays:
    """The coordinates in the order of a field's axes, as far as their lengths show it."""
    by_length = {array.size: axis for axis, array in points.items()}
    if sorted(array.size for array in points.values()) != sorted(shape):
        return points  # fit_pde says what does not match
    if len(by_length) == len(points):
        return {by_length[length]: points[by_length[length]] for length in shape}
    if not is_stated:
        raise ValueError(
            f"The field has shape {shape}, so its axes cannot be told apart by their lengths. "
            f"List {listed(list(points))} in the array's order with --axes."
        )
    return points


def _from_rows(columns: Arrays, places: Mapping[str, np.ndarray]) -> tuple[Arrays, Arrays]:
    """Put each row at its point of the grid. A point without a row is left as a gap."""
    points, indices = {}, []
    for axis, values in places.items():
        if np.isnan(values).any():
            raise ValueError(
                f"Some rows have no value of {quoted(axis)}. Give every row its place."
            )
        points[axis], index = np.unique(values.ravel(), return_inverse=True)
        indices.append(index)
    shape, rows = tuple(map(len, points.values())), len(indices[0])
    if rows < LEAST_FILLED * math.prod(shape):
        raise ValueError(
            f"The {rows:,} rows do not fill a grid: {listed(list(points))} take {shape} values. "
            "The points must be the same at every time, and be written with the same digits."
        )
    flat = np.ravel_multi_index(indices, shape)
    if (counts := np.bincount(flat)).max() > 1:
        row = np.argmax(flat == counts.argmax())
        place = ", ".join(f"{axis} = {values.flat[row]:.6g}" for axis, values in places.items())
        raise ValueError(
            f"{counts.max()} rows lie at {place}. Keep one, or name a further axis with --axes."
        )
    fields = {}
    for name, values in columns.items():
        fields[name] = np.full(shape, np.nan, np.result_type(values, float))
        fields[name].flat[flat] = values.ravel()
    return fields, points
