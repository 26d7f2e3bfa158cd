"""Check a model, its data and its start."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np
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
from spade_jax.kernels.internals.tracing import ModelFunction, traced_model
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
            raise ValueError(f"{subject} at {locate(at)} {fault}: it is {values[at]:g}.\n{remedy}")
    return y / np.where(tries > 0, tries, np.nan), tries if family == "binomial" else None


def as_arrays(x: object) -> PyTree:
    """Lists of numbers and pandas' columns as arrays, and a data frame as a dict of them."""
    if hasattr(x, "columns") and is_table(x):
        x = dict(as_frame(x).items())
    if type(x) is dict:
        return {name: as_arrays(part) for name, part in x.items()}
    if type(x) is tuple:
        return tuple(map(as_arrays, x))
    if hasattr(x, "to_numpy") and str(getattr(x, "dtype", "")).startswith(("Int", "UInt", "Float")):
        return real_array(x, "x")  # pandas' own numbers, which may hold NA
    if mask_of(x) is None and (hasattr(x, "to_numpy") or isinstance(x, range)):
        return np.asarray(x)
    if isinstance(x, list):
        is_regular = len({np.shape(part) for part in x}) == 1 and np.asarray(x).dtype.kind in "biuf"
        return np.asarray(x) if is_regular else list(map(as_arrays, x))
    return x


def labelled_parts(x: Any, name: str = "x") -> dict[str, Any]:
    """Each array or table within the inputs, by where it is."""
    if type(x) is dict:
        parts = {f"{name}[{key!r}]": part for key, part in x.items()}
    elif type(x) in (tuple, list) and any(hasattr(part, "shape") and part.shape for part in x):
        parts = {f"{name}[{place}]": part for place, part in enumerate(x)}
    else:
        return {name: x}
    return {k: v for place, part in parts.items() for k, v in labelled_parts(part, place).items()}


def masked_rows(x: object, rows: int) -> Bool[np.ndarray, " rows"]:
    """Which rows have an input that is masked."""
    hidden = np.zeros(rows, bool)
    for name, part in labelled_parts(as_arrays(x)).items():
        if (mask := mask_of(part)) is None or not mask.any():
            continue
        if mask.shape[:1] != (rows,):
            raise ValueError(
                f"{name} has masked entries, but no row for each row of y, so none can be left "
                "out for them.\nFill them in, or mask y where it depends on them."
            )
        hidden |= mask.reshape(rows, -1).any(axis=1)
    return hidden


def function_inputs(model: ModelFunction, layout: Layout, x: object) -> PyTree:
    """A function's inputs in float64, but for the integers that it needs as such.

    A masked entry becomes NaN, or among integers a valid one.
    """
    leaves, structure = jax.tree.flatten(as_arrays(x))
    leaves = list(map(_checked_input, leaves))

    def works(tried: list[Any]) -> bool:
        with jax.enable_x64(True), suppress(Exception):  # a fault of its own shows again later
            traced_model(
                model, jax.tree.unflatten(structure, tried), layout, np.ones(len(layout.names))
            )
            return True
        return False

    for place, leaf in enumerate(leaves):
        # Powers of integers overflow in silence. Beyond 2**53, floats would lose their digits.
        is_integers = isinstance(leaf, np.ndarray) and leaf.dtype == np.int64 and leaf.ndim
        if is_integers and abs(leaf).max(initial=0) <= 2**53:
            tried = [*leaves[:place], leaf.astype(float), *leaves[place + 1 :]]
            leaves = tried if works(tried) else leaves
    return jax.tree.unflatten(structure, leaves)


def _checked_input(leaf: Any) -> Any:
    if not isinstance(leaf, np.ndarray | np.generic | jax.Array) or not isinstance(
        leaf.dtype, np.dtype
    ):
        return leaf
    if leaf.dtype.kind in "mM" or (
        leaf.dtype == object and any(hasattr(x, "isoformat") for x in leaf.ravel()[:1])
    ):
        raise ValueError(
            "x holds dates or durations, which a model cannot compute with.\nGive the times as "
            "numbers, such as (t - t.min()) / numpy.timedelta64(1, 'D') for days."
        )
    if (mask := mask_of(leaf)) is not None:
        leaf = np.asarray(getattr(leaf, "unmasked", leaf))
        leaf = np.where(mask, np.nan if leaf.dtype.kind in "fc" else leaf[~mask].flat[0], leaf)
    if leaf.dtype.kind == "f":
        return np.asarray(leaf, float)
    return (
        np.asarray(leaf, np.int64)
        if np.can_cast(leaf.dtype, np.int64) and leaf.dtype != bool
        else leaf
    )


def formula_rows(formula: Formula, x: object) -> Rows:
    """A formula's inputs from named columns, or from one array if it has only one."""
    names, x = [leaf.name for leaf in formula.inputs], as_arrays(x)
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
