"""Check a model, its data and its start."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from datetime import date, time, timedelta
from numbers import Number
from typing import Any

import jax
import numpy as np
from jax.tree_util import keystr
from jaxtyping import Bool, PyTree

from spade_jax._checks import mask_of, real_array, require_memory
from spade_jax._text import listed, option, quoted, require_known, suggestion
from spade_jax.decisions._models import compiled
from spade_jax.decisions._models.formulas import Formula, Rows
from spade_jax.decisions._models.problem import ModelProblem
from spade_jax.decisions._models.results import Description
from spade_jax.decisions._regression.least_squares import root_weights
from spade_jax.decisions._regression.problem import Options
from spade_jax.kernels.covariances.keywords import checked_whole, require_one_per_row
from spade_jax.kernels.internals.integers import require_no_overflow, widened
from spade_jax.kernels.internals.tracing import ModelFunction, TracedModel, traced_model
from spade_jax.kernels.models.curve import Layout, flat_keywords, flat_values, shaped_values
from spade_jax.kernels.models.families import Family
from spade_jax.kernels.models.spade_model import require_same_shape
from spade_jax.tables.frames import as_frame, is_table

# The Jacobian is dense, and each step of the search costs the cube of this.
MOST_PARAMETERS = 1000
MAX_STEPS = 1000


def model_problem(
    described: Description,
    start: PyTree,
    options: Mapping[str, Any],
    max_steps: int,
    locate: Callable[[tuple[int, ...]], str],
) -> ModelProblem:
    """The problem of fitting the values of ``described.y`` that are finite and have a weight."""
    require_known(options, Options.__annotations__)
    model, layout, x, y, *_ = described
    with jax.enable_x64(True):
        theta = np.asarray(layout.flat(start), float)
    if (bad := np.flatnonzero(~np.isfinite(theta))).size:
        raise ValueError(
            f"The start of {quoted(layout.names[bad[0]])} is not finite. Give it a number."
        )
    if len(theta) > MOST_PARAMETERS:
        raise ValueError(
            f"The model has {len(theta):,} parameters, and the limit is {MOST_PARAMETERS:,}.\n"
            "Fit fewer groups at a time, or use a simpler model."
        )
    require_memory(12 * y.size * len(theta), "The model's Jacobian", "Fit fewer rows or groups.")
    options = flat_keywords({**options, "trials": described.trials}, y.shape)
    trials = options.pop("trials", 1.0)
    observed = flat_values(y)
    roots = root_weights(options.get("weights"), options.get("errors"), y.size)
    roots = np.where(np.isfinite(observed), np.sqrt(trials) if roots is None else roots, 0)
    is_known = "errors" in options or described.family != "normal"
    if (count := np.count_nonzero(roots)) + is_known <= len(theta):
        raise ValueError(
            f"There are {count} usable values for {len(theta)} parameters, which leaves none to "
            "estimate the noise.\nAdd data, or use a model with fewer parameters."
        )
    curve, shape = compiled.curve_of(model, x, layout, theta)
    require_same_shape(shape, y.shape)
    places = flat_values(np.arange(y.size).reshape(y.shape))
    return ModelProblem(
        replace(
            curve, observed=np.where(roots > 0, observed, 0), roots=roots, family=described.family
        ),
        layout.names,
        theta,
        options,
        lambda at: locate(tuple(map(int, np.unravel_index(places[at], y.shape)))),
        checked_whole(max_steps, "max_steps", 1, 10**6),
    )


def shares_of(
    y: np.ndarray, family: Family, trials: Any, locate: Callable[[tuple[int, ...]], str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Counts as the values to fit, and their trials. One of no trials is left out, as NaN."""
    if family == "normal":
        return y, None
    flat = flat_keywords({"trials": real_array(1 if trials is None else trials, "trials")}, y.shape)
    require_one_per_row(flat["trials"], "trials", y.size)
    tries = np.where(np.isnan(y), 1, shaped_values(flat["trials"].astype(float), y.shape))
    rates = (
        "Give the raw counts, not rates or shares, and put any exposure or background in the model."
    )
    faults = [
        (y < 0, y, "The count", "is negative", rates),
        (y % 1 > 0, y, "The count", "is not whole", rates),
        (~(tries >= 0) | (tries % 1 > 0), tries, "The number of trials", "is no count", "Mend it."),
    ]
    if family == "binomial":
        remedy = f"Give how many trials each count is out of, with {option('trials')}."
        faults.append((y > tries, y, "The count", "exceeds its trials", remedy))
    for is_wrong, values, subject, fault, remedy in faults:
        if is_wrong.any():
            at = tuple(map(int, np.argwhere(is_wrong)[0]))
            shown = str(float(values[at])).removesuffix(".0")
            raise ValueError(f"{subject} at {locate(at)} {fault}: it is {shown}.\n{remedy}")
    return y / np.where(tries > 0, tries, np.nan), tries if family == "binomial" else None


def _each_part(change: Callable[[str, Any], Any], x: Any, name: str = "x") -> Any:
    """``x`` with ``change(name, part)`` for each part of a table, a mapping or a pytree."""
    if hasattr(x, "columns") and is_table(x):
        x = dict(as_frame(x).items())
    if isinstance(x, Mapping):
        changed = copy(x) if isinstance(x, dict) else {}
        for key, part in x.items():
            changed[key] = _each_part(change, part, f"{name}[{key!r}]")
        return changed
    if isinstance(x, list | tuple) and x and all(map(_is_date, x)):
        return change(name, np.array(x))
    if isinstance(x, list) and x and all(isinstance(entry, Number | np.bool_) for entry in x):
        return change(name, np.array(x))
    parts, structure = jax.tree.flatten_with_path(x, lambda node: node is not x)
    if parts and parts[0][1] is x:
        return change(name, x)
    children = [_each_part(change, part, name + keystr(at)) for at, part in parts]
    return jax.tree.unflatten(structure, children)


def _is_date(value: object) -> bool:
    return isinstance(value, date | time | timedelta | np.datetime64 | np.timedelta64)


def _as_array(name: str, part: Any) -> Any:
    dtype = str(getattr(part, "dtype", ""))
    if hasattr(part, "to_numpy") and dtype.startswith(("Int", "UInt", "Float")):
        return real_array(part, name)  # pandas' own numbers, which may hold NA
    if mask_of(part) is None and (hasattr(part, "to_numpy") or isinstance(part, range)):
        return np.asarray(part)
    return part


def _stacked(x: PyTree) -> PyTree:
    """Each list of like arrays as one array, as NumPy would read it."""
    if type(x) is dict:
        return {key: _stacked(part) for key, part in x.items()}
    if type(x) not in (list, tuple):
        return x
    parts = type(x)(map(_stacked, x))
    is_numeric = all(isinstance(part, np.ndarray | jax.Array | Number) for part in parts)
    is_regular = type(x) is list and is_numeric and len(set(map(np.shape, parts))) == 1
    return np.asarray(parts) if is_regular else parts


def as_arrays(x: object) -> PyTree:
    """Lists of numbers and pandas' columns as arrays, and a data frame as a dict of them."""
    return _stacked(_each_part(_as_array, x))


def labelled_parts(x: object) -> dict[str, Any]:
    """Each array or column within the inputs, by where it is."""
    parts: dict[str, Any] = {}
    _each_part(parts.setdefault, x)
    return parts


def masked_values(
    model: ModelFunction, layout: Layout, start: PyTree, x: object, shape: tuple[int, ...]
) -> Bool[np.ndarray, "*shape"]:
    """Which values of y rest on an input that is masked."""
    masks = {
        name: mask
        for name, part in labelled_parts(x).items()
        if (mask := mask_of(part)) is not None and mask.any() and _uses(model, layout, x, name)
    }
    hidden = np.zeros(shape, bool)
    for name, mask in masks.items():
        # Those of the input's leading axes that run along y's, or are broadcast along them.
        matches = [length in (1, full) for length, full in zip(mask.shape, shape, strict=False)]
        if not (shared := [*matches, False].index(False)):
            raise ValueError(
                f"{name} has masked entries, but no row for each row of y, so none can be left "
                "out for them.\nFill them in, or mask y where it depends on them."
            )
        found = mask.reshape(*mask.shape[:shared], -1).any(axis=-1)
        hidden |= found.reshape(found.shape + (1,) * (len(shape) - shared))
    if masks and len(shape) > 1 and not isinstance(model, Formula):
        # An input in the shape of y may be a grid, or columns that each serve all the responses.
        with jax.enable_x64(True):
            theta = np.asarray(layout.flat(start), float)
        low, high = (_filled_in(model, layout, theta, x, end, shape) for end in (np.min, np.max))
        hidden |= ~np.isclose(low, high, rtol=0, atol=0, equal_nan=True)
    return hidden


def _filled_in(
    model: ModelFunction,
    layout: Layout,
    theta: np.ndarray,
    x: object,
    choose: Callable[[np.ndarray], Any],
    shape: tuple[int, ...],
) -> np.ndarray:
    """The model's values if each masked entry is one that is chosen from the rest of its array."""

    def filled(_: str, part: Any) -> Any:
        if (mask := mask_of(part)) is None or mask.all():
            return part
        entries = np.asarray(getattr(part, "unmasked", part))
        return np.where(mask, choose(entries[~mask]), entries)

    inputs = function_inputs(model, layout, _each_part(filled, x))
    curve, found = compiled.curve_of(model, inputs, layout, theta)
    require_same_shape(found, shape)
    return shaped_values(compiled.values_at(curve, theta[None])[0], shape)


def _uses(model: ModelFunction, layout: Layout, x: object, name: str) -> bool:
    """Whether the model needs this part of its inputs."""
    if isinstance(model, Formula):
        return name == "x" or name in [f"x[{leaf.name!r}]" for leaf in model.inputs]
    without = function_inputs(model, layout, _with_part(x, name, object()))
    return _traced(model, layout, without) is None


def _traced(model: ModelFunction, layout: Layout, x: PyTree) -> TracedModel | None:
    """The model at these inputs, unless it fails. A fault of its own shows again later."""
    with jax.enable_x64(True), suppress(Exception):
        return traced_model(model, x, layout, np.ones(len(layout.names)))
    return None


def function_inputs(model: ModelFunction, layout: Layout, x: object) -> PyTree:
    """A function's inputs in float64, but for the integers that it needs as such.

    A masked entry becomes NaN, or among integers a valid one.
    """
    x = _stacked(_each_part(_checked_input, x))
    has_integers = False
    for name, part in labelled_parts(x).items():
        if not (isinstance(part, np.ndarray) and part.dtype == np.int64 and part.ndim):
            continue
        # Beyond 2**53, floats would lose digits that subtracting an origin keeps.
        if abs(part).max(initial=0) <= 2**53:
            tried = _with_part(x, name, part.astype(float))
            if _traced(model, layout, tried) is not None:
                x = tried
                continue
        x, has_integers = _with_part(x, name, widened(part)), True
    if has_integers and (traced := _traced(model, layout, x)) is not None:
        with jax.enable_x64(True):
            require_no_overflow(traced.function, np.ones(len(layout.names)), traced.arrays)
    return x


def _with_part(x: object, name: str, new: object) -> PyTree:
    return _each_part(lambda place, part: new if place == name else part, x)


def _checked_input(name: str, part: Any) -> Any:
    part = _as_array(name, part)
    is_array = isinstance(part, np.ndarray | np.generic | jax.Array)
    if not is_array or not isinstance(part.dtype, np.dtype):
        return part
    if part.dtype.kind in "mM" or (part.dtype == object and any(map(_is_date, part.ravel()))):
        raise ValueError(
            f"{name} holds dates or durations, which a model cannot compute with.\nGive the times "
            "as numbers, such as (t - t.min()) / numpy.timedelta64(1, 'D') for days."
        )
    if (mask := mask_of(part)) is not None:
        part = np.asarray(getattr(part, "unmasked", part))
        filler = np.nan if part.dtype.kind in "fc" else next(iter(part[~mask]), part.dtype.type())
        part = np.where(mask, filler, part)
    if part.dtype.kind not in "iuf":
        return part
    is_whole = part.dtype.kind != "f" and np.asarray(part).max(initial=0) < 2**63
    return np.asarray(part, np.int64 if is_whole else float)


def formula_rows(formula: Formula, x: object) -> Rows:
    """A formula's inputs from named columns, or from one array if it has only one."""
    names = [leaf.name for leaf in formula.inputs]
    x = _each_part(_as_array, x)
    if not isinstance(x, Mapping):
        if len(names) > 1:
            raise ValueError(
                f"The formula uses {listed(names)} besides its parameters, but x is one array.\n"
                "Give each parameter a start, and give x as a dict with a column for each input."
            )
        x = {(names or ["x"])[0]: x}
    if absent := [name for name in names if name not in x]:
        raise ValueError(
            f"{quoted(absent[0])} is neither in the start nor in x. "
            + suggestion(absent[0], map(str, x))
        )
    columns = [np.atleast_1d(real_array(x[name], name)) for name in names or list(x)[:1]]
    if len({column.shape for column in columns}) > 1 or columns[0].ndim > 1:
        shapes = ", ".join(str(column.shape) for column in columns)
        raise ValueError(f"The inputs have shapes {shapes}. Give each one value for each row.")
    return np.column_stack(columns).astype(float), None
