"""Fields as users hold them, checked and put on one even grid with time as its first axis."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spade_jax._checks import real_array
from spade_jax._text import listed, quoted
from spade_jax.dynamics._weak_form.tuning import NARROWEST
from spade_jax.dynamics.recording import times_in_numbers

MOST_VALUES = 5_000_000
# Coordinates that were rounded may stray from an even grid by this share of a step.
ROUNDING_SHARE = 0.03
# Spectral solvers leave an imaginary part, which is rounding below this share of the field.
IMAGINARY_SHARE = 1e-6


class Grid(NamedTuple):
    """Measured fields. Their axes are time, and then those of space."""

    values: Float[np.ndarray, "fields *grid"]
    fields: tuple[str, ...]
    coordinates: dict[str, Float[np.ndarray, " points"]]

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(self.coordinates)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    @property
    def steps(self) -> list[float]:
        return [_even_step(points) for points in self.coordinates.values()]

    def locate(self, index: Any) -> str:
        """A point of the grid in words, from its flat index."""
        places = zip(self.coordinates.items(), np.unravel_index(index, self.shape), strict=True)
        return ", ".join(f"{axis} = {points[place]:.6g}" for (axis, points), place in places)


def checked_grid(u: Any, coordinates: Mapping[str, Any] | None) -> Grid:
    """The grid of an array, a dict of arrays or an xarray. Gaps and uneven steps are refused."""
    arrays = dict(u) if isinstance(u, Mapping) else {_name_of(u): u}
    if not arrays:
        raise ValueError("There are no fields. Give an array, or a dict of named arrays.")
    if coordinates is None:
        coordinates = _labelled_coordinates(next(iter(arrays.values())))
    if not isinstance(coordinates, Mapping):
        raise ValueError("Give the coordinates as a dict, such as {'x': x, 't': t}.")
    axes = list(map(_axis_name, coordinates))
    _require_names(list(arrays), axes)
    points = dict(zip(axes, map(_checked_axis, axes, coordinates.values()), strict=True))
    lengths = {axis: len(points[axis]) for axis in axes}
    _require_small(len(arrays) * math.prod(lengths.values()))
    ordered = ["t", *sorted(set(axes) - {"t"})]
    for name, array in arrays.items():
        if hasattr(array, "dims"):
            arrays[name] = _aligned(name, array, dict(zip(axes, coordinates.values(), strict=True)))
    values = [
        _checked_field(name, array, lengths).transpose(*map(axes.index, ordered))
        for name, array in arrays.items()
    ]
    grid = Grid(np.array(values, float), tuple(arrays), {axis: points[axis] for axis in ordered})
    for name, field in zip(grid.fields, grid.values, strict=True):
        if (gaps := np.flatnonzero(~np.isfinite(field))).size:
            raise ValueError(
                f"The field {quoted(name)} has gaps: it is missing or infinite at {gaps.size:,} of "
                f"its points, first at {grid.locate(gaps[0])}.\nUse a part of the grid that is "
                "complete. Filled gaps would make the noise look smaller than it is."
            )
        if not np.ptp(field):
            raise ValueError(f"{quoted(name)} is {field.flat[0]:g} throughout. Leave it out.")
    return grid


def _require_small(count: int) -> None:
    if count > MOST_VALUES:
        raise ValueError(
            f"The grid is too large: its fields have {count:,} values, and the limit is "
            f"{MOST_VALUES:,}.\nUse a part of it, or every second point."
        )


def _name_of(field: Any) -> str:
    name = getattr(field, "name", None)
    return name if isinstance(name, str) else "u"


def _axis_name(label: Any) -> str:
    return "t" if label == "time" else str(label)


def _labelled_coordinates(field: Any) -> dict[str, Any]:
    if not hasattr(field, "dims"):
        raise ValueError(
            "The coordinates are missing. Give them as a dict in the order of the field's axes, "
            "such as {'x': x, 't': t}."
        )
    if bare := [str(axis) for axis in field.dims if axis not in field.coords]:
        raise ValueError(f"The xarray has no coordinates for {listed(bare)}. Use assign_coords.")
    return {axis: field[axis].to_numpy() for axis in field.dims}


def _require_names(fields: list[str], axes: list[str]) -> None:
    if axes.count("t") != 1 or len(axes) not in (2, 3):
        raise ValueError(
            f"The axes are {listed(axes)}. Give time, as 't', and one or two axes of space."
        )
    if long := [axis for axis in axes if not re.fullmatch(r"[^\W\d_]", axis)]:
        raise ValueError(
            f"The axis {quoted(long[0])} needs a name of one letter, such as x, so that a "
            "derivative can be written u_x. Rename it."
        )
    for name in fields:
        if not isinstance(name, str) or not name.isidentifier() or name in (*axes, "pi"):
            raise ValueError(f"A field cannot be called {quoted(str(name))}. Use a name such as u.")


def _checked_axis(axis: str, given: Any) -> Float[np.ndarray, " points"]:
    points = np.squeeze(given)
    if points.ndim != 1:
        raise ValueError(
            f"The coordinate {quoted(axis)} has shape {np.shape(given)}. Give a vector with a "
            "value for each point of that axis, and not a mesh or a step."
        )
    points = times_in_numbers(points) if axis == "t" else real_array(points, axis).astype(float)
    if len(points) < NARROWEST:
        raise ValueError(
            f"The grid is too small for a verdict: {quoted(axis)} has {len(points)} points, and "
            f"one window takes {NARROWEST}. Measure at more points."
        )
    if not np.isfinite(points).all():
        raise ValueError(f"The coordinate {quoted(axis)} is missing or infinite at some points.")
    step, steps = _even_step(points), np.diff(points)
    strays = points - step * np.arange(len(points))
    if not np.ptp(points) or np.ptp(strays) > 2 * ROUNDING_SHARE * abs(step):
        worst = np.argmax(abs(steps - np.median(steps)))
        raise ValueError(
            f"The grid is uneven in {quoted(axis)}: the usual step is {np.median(steps):.6g}, but "
            f"that from {points[worst]:.6g} is {steps[worst]:.6g}.\nUse a part that is evenly "
            "spaced, or give the exact coordinates if these were rounded. Interpolating would "
            "correlate the noise."
        )
    return points


def _even_step(points: Float[np.ndarray, " points"]) -> float:
    """The slope of a line through the points, which their rounding barely moves."""
    return float(np.polyfit(np.arange(len(points)), points - points[0], 1)[0])


def _aligned(name: str, field: Any, coordinates: dict[str, Any]) -> Any:
    """An xarray with its axes, and the points along them, in the order of these coordinates."""
    if field.ndim != len(coordinates):
        return field  # the check of its shape says what does not match
    labels = {_axis_name(label): label for label in (*field.coords, *field.dims)}
    named = {axis: labels[axis] for axis in coordinates if axis in labels}
    vectors = {axis: field[label] for axis, label in named.items() if field[label].ndim == 1}
    # Axes that have other names in the xarray go by their order.
    taken = {vector.dims[0] for vector in vectors.values()}
    others = (field[dim] for dim in field.dims if dim not in taken)
    places = {}
    for axis, given in coordinates.items():
        vector = vectors[axis] if axis in vectors else next(others)
        place = slice(None)
        if vector.name in field.coords:
            place = _places(name, axis, vector.to_numpy(), np.squeeze(np.asarray(given)))
        places[vector.dims[0]] = place
    return field.isel(places).transpose(*places, ...)


def _places(name: str, axis: str, labels: np.ndarray, points: np.ndarray) -> Any:
    """Where each point of an axis lies among a field's own labels."""
    if len(labels) == len(points):
        places = np.argsort(labels)[np.argsort(np.argsort(points))]
        if labels.dtype.kind in "iuf" and points.dtype.kind in "iuf":
            tolerance = 2 * ROUNDING_SHARE * abs(_even_step(points.astype(float)))
            if np.allclose(labels[places], points, rtol=0, atol=tolerance):
                return places
        elif np.array_equal(labels[places], points):
            return places
    raise ValueError(
        f"The axes of {quoted(name)} do not match the coordinates: its own labels for "
        f"{quoted(axis)} are other points than the grid's {len(points)} from {points[0]} to "
        f"{points[-1]}.\nSelect the same points in every field, or relabel it with assign_coords."
    )


def _checked_field(name: str, given: Any, lengths: dict[str, int]) -> np.ndarray:
    if np.shape(given) != tuple(lengths.values()):
        remedy = "Give one coordinate for each axis, with a value for each of its points."
        if sorted(np.shape(given)) == sorted(lengths.values()):
            remedy = "List the coordinates in the order of the field's axes, or transpose it."
        raise ValueError(
            f"The axes of {quoted(name)} do not match the coordinates: it has shape "
            f"{np.shape(given)}, but {listed(list(lengths))} have {tuple(lengths.values())} "
            f"points.\n{remedy}"
        )
    if np.iscomplexobj(given):
        if np.nanmax(abs(np.imag(given))) > IMAGINARY_SHARE * np.nanmax(np.abs(given)):
            raise ValueError(
                f"{quoted(name)} is complex. Give its real and imaginary parts as two fields."
            )
        given = np.real(given)
    return real_array(given, name)
