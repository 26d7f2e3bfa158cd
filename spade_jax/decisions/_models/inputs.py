"""Check a model, its data and its start."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from spade_jax._checks import real_array, require_memory
from spade_jax._text import listed, quoted, require_known, suggestion
from spade_jax.decisions._models import compiled
from spade_jax.decisions._models.formulas import Formula, Rows
from spade_jax.decisions._models.problem import ModelProblem
from spade_jax.decisions._models.results import Description
from spade_jax.decisions._regression.least_squares import root_weights
from spade_jax.decisions._regression.problem import Options
from spade_jax.kernels.covariances.keywords import checked_whole
from spade_jax.kernels.models.curve import flat_keywords, flat_values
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
    options = flat_keywords(options, y.shape)
    observed = flat_values(y)
    roots = root_weights(options.get("weights"), options.get("errors"), y.size)
    roots = np.where(np.isfinite(observed), 1.0 if roots is None else roots, 0)
    if (count := np.count_nonzero(roots)) + ("errors" in options) <= len(theta):
        raise ValueError(
            f"There are {count} usable values for {len(theta)} parameters, which leaves none to "
            "estimate the noise.\nAdd data, or use a model with fewer parameters."
        )
    curve, shape = compiled.curve_of(model, x, layout, theta)
    require_same_shape(shape, y.shape)
    places = flat_values(np.arange(y.size).reshape(y.shape))
    return ModelProblem(
        replace(curve, observed=np.where(roots > 0, observed, 0), roots=roots),
        layout.names,
        theta,
        options,
        roots > 0,
        lambda at: locate(tuple(map(int, np.unravel_index(places[at], y.shape)))),
        checked_whole(max_steps, "max_steps", 1, 10**6),
    )


def as_arrays(x: object) -> PyTree:
    """Lists of numbers and pandas' columns as arrays, and a data frame as a dict of them."""
    if hasattr(x, "columns") and is_table(x):
        x = dict(as_frame(x).items())
    if type(x) is dict:
        return {name: as_arrays(own) for name, own in x.items()}
    if type(x) is tuple:
        return tuple(map(as_arrays, x))
    if hasattr(x, "to_numpy") or isinstance(x, range):
        return np.asarray(x)
    if isinstance(x, list):
        is_regular = len({np.shape(own) for own in x}) == 1 and np.asarray(x).dtype.kind in "biuf"
        return np.asarray(x) if is_regular else list(map(as_arrays, x))
    return x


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
    if len({own.shape for own in columns}) > 1 or columns[0].ndim > 1:
        shapes = ", ".join(str(own.shape) for own in columns)
        raise ValueError(f"The inputs have shapes {shapes}. Give each one value for each row.")
    return np.column_stack(columns).astype(float), None
