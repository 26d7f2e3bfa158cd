"""The calls of the kernels that fit a model. A model that is fitted again is not compiled again."""

import gc
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from spade_jax._compile import quick_jit
from spade_jax.decisions._regression.problem import padded
from spade_jax.kernels.deciding.assembly import Solver
from spade_jax.kernels.internals.tracing import ModelFunction, TracedModel, copied, traced_model
from spade_jax.kernels.models.curve import Curve, Layout, has_forward_mode, is_astray
from spade_jax.kernels.models.fits import Fit, Limits, both_fits, fit_of, free_search

# Beyond this many operations in a factorisation, QR is too slow to take at every step.
MOST_FOR_QR = 10**8
# A formula's Jacobian of up to so many numbers is not worth the wait for optimised code.
MOST_UNOPTIMISED = 20_000


@dataclass(frozen=True)
class _Program:
    """A traced model, which equals any other that has the same source and computes the same."""

    function: Callable[..., Array] = field(compare=False)
    source: object
    digest: bytes
    is_light: bool
    #: Where the real values stand among those that it computes, if its rows are padded.
    places: np.ndarray | slice = field(compare=False)
    length: int

    def __call__(self, theta: Array, *arrays: Array) -> Array:
        return self.function(theta, *arrays)


def curve_of(
    model: ModelFunction, x: PyTree, layout: Layout, theta: np.ndarray
) -> tuple[Curve, tuple[int, ...]]:
    """The model at these inputs, as yet without data, and the shape of its values.

    A model that works row by row gets more rows, so that similar lengths share their programs.
    """
    rows = len(x[0]) if getattr(model, "is_row_by_row", False) else 0
    if rows:
        x = jax.tree.map(partial(padded, mode="edge"), x)
    with jax.enable_x64(True):
        # JAX remembers the precision in which it converted a NumPy array, for as long as a trace
        # holds the result. A float32 trace of the user's can so spoil this one, until it is gone.
        if (lowered := _lowered(model, x, layout, theta)) is None:
            jax.clear_caches()
            gc.collect()
            lowered = _lowered(model, x, layout, theta)
        if lowered is None:
            raise ValueError(
                "The model uses a NumPy array that JAX still holds in float32.\nPass that array in "
                "x, or begin the program with jax.config.update('jax_enable_x64', True)."
            )
        (function, arrays, shape), text = lowered
        length = int(np.prod(shape))
        places: np.ndarray | slice = slice(None)
        if rows:
            places = np.flatnonzero(np.arange(length) % shape[0] < rows)
            shape = (rows, *shape[1:])
        # The program's text does not show what a callback does, or a rule for derivatives.
        source = function if _calls_back(text) else getattr(model, "__code__", type(model))
        is_light = "while" not in text and length * len(theta) <= MOST_UNOPTIMISED
        digest = hashlib.sha256(text.encode()).digest()
        program = _Program(function, source, digest, is_light, places, length)
        solver: Solver = "qr" if length * len(theta) ** 2 <= MOST_FOR_QR else "cholesky"
        curve = Curve(program, arrays, np.zeros(np.prod(shape, dtype=int)), None, solver, "mended")
        if not rows and not has_forward_mode(curve, theta):
            curve = replace(curve, derivatives="reverse")
    return curve, shape


def _lowered(
    model: ModelFunction, x: PyTree, layout: Layout, theta: np.ndarray
) -> tuple[TracedModel, str] | None:
    """The traced model and its program's text, or None if it mixes precisions."""
    traced = traced_model(model, x, layout, theta)
    # With copies, this trace does not spoil the user's either.
    traced = traced._replace(arrays=list(map(copied, traced.arrays)))
    try:
        lowered = jax.jit(traced.function, keep_unused=True).lower(theta, *traced.arrays)
    except (TypeError, ValueError):
        if any(array.dtype == np.float32 for array in traced.arrays):
            return None
        raise
    return traced, lowered.as_text()


def _calls_back(text: str) -> bool:
    """Whether a program calls Python for any purpose but to raise an error of Equinox's."""
    return any(
        "callback" in function and not function.startswith(" private @branched_error_if")
        for function in text.split("func.func")
    )


def _places(curve: Curve) -> np.ndarray | slice:
    return getattr(curve.function, "places", slice(None))


def _with_padding(curve: Curve) -> Curve:
    """The curve with an observation of no weight for each value that only pads it."""
    if not isinstance(curve.function, _Program) or isinstance(curve.function.places, slice):
        return curve
    observed, roots = np.zeros((2, curve.function.length))
    observed[curve.function.places] = curve.observed
    roots[curve.function.places] = 1 if curve.roots is None else curve.roots
    return replace(curve, observed=observed, roots=roots)


def _compiled(function: Callable[..., object]) -> Callable[..., Any]:
    """A function of a curve, compiled as suits that curve. Its results are NumPy's."""
    quick, optimised = quick_jit(function), quick_jit(function, loops=True)

    def call(curve: Curve, *others: Any) -> object:
        is_light = getattr(curve.function, "is_light", None)
        if is_light is None:  # a formula for each of several groups
            is_light = curve.observed.size * np.shape(others[0])[-1] <= MOST_UNOPTIMISED
        try:
            return (quick if is_light else optimised)(_with_padding(curve), *others)
        except jax.errors.JaxRuntimeError as error:
            if "max_steps" not in str(error) and "throw=False" not in str(error):
                raise
            raise ValueError(
                "The model's solver failed at parameters that the search tried, and raised an "
                "error.\nGive diffeqsolve throw=False, so that the search can step back from there."
            ) from error

    return call


fit_both = _compiled(both_fits)
strays = _compiled(is_astray)
separates = _compiled(lambda curve, theta: curve.is_separated(theta, curve.linearise(theta)))
_linearised = _compiled(Curve.linearise)
_values_at = _compiled(lambda curve, points: lax.map(curve, points))


def linearise(curve: Curve, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The model's values, and its Jacobian."""
    fitted, jacobian = _linearised(curve, theta)
    return fitted[_places(curve)], jacobian[_places(curve)]


def values_at(curve: Curve, points: Float[np.ndarray, "points p"]) -> Float[np.ndarray, "points n"]:
    """The model's values at each of these parameters."""
    return _values_at(curve, points)[:, _places(curve)]


@_compiled
def fit_each(curves: Curve, starts: Float[Array, "groups k"], limits: Limits) -> Fit:
    """The free fit of each of a stack of problems."""
    return lax.map(lambda group: fit_of(free_search(group[0], group[1], limits)), (curves, starts))
