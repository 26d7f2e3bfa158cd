"""The arrays that a traced trial holds: usable on any device, and quick to compile."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

from spade_jax.montecarlo._runner.jaxprs import StandIn, every_equation, rewritten

SHORT = 256


def portable(traced: ClosedJaxpr) -> ClosedJaxpr:
    """The same computation, with a copy on the host of each constant that cannot be shared."""
    if any(map(_holds_a_tied_constant, every_equation(traced.jaxpr))):
        traced = rewritten(traced, _portable_call)
    if not any(map(_is_tied, traced.consts)):
        return traced
    is_ref = [isinstance(x, jax.Ref) for x in traced.consts]
    held = [jax.device_get(x[...]) if _is_tied(x) else x for x in traced.consts]

    def computation(*inputs: Array) -> list[Array]:
        constants = [jax.new_ref(x) if ref else x for x, ref in zip(held, is_ref, strict=True)]
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *inputs)

    return jax.make_jaxpr(computation)(*traced.in_avals)


def patterned_constants(traced: ClosedJaxpr) -> dict[int, np.ndarray]:
    """The short vectors with even steps among the constants, by their places.

    XLA replaces such a constant by code that fills it in, and each takes as long to compile as a
    real step of the trial. So a program that should compile quickly gets them as arguments.
    """
    vectors = {
        place: np.asarray(constant)
        for place, (constant, held) in enumerate(
            zip(traced.consts, traced.jaxpr.constvars, strict=True)
        )
        if _is_short_vector(held.aval)
    }
    return {
        place: x
        for place, x in vectors.items()
        if np.array_equal(x, np.linspace(x[0], x[-1], len(x)))
    }


def _is_short_vector(aval: Any) -> bool:
    return aval.ndim == 1 and 1 < aval.size <= SHORT and jnp.issubdtype(aval.dtype, jnp.number)


def _is_tied(constant: object) -> bool:
    """Workers cannot share a ``Ref``, and an array that is committed serves only its devices."""
    return isinstance(constant, jax.Ref) or getattr(constant, "committed", False)


def _holds_a_tied_constant(equation: JaxprEqn) -> bool:
    """A jitted function holds its own constants. Loops and branches get theirs as operands."""
    return equation.primitive.name == "jit" and any(map(_is_tied, equation.params["jaxpr"].consts))


def _portable_call(equation: JaxprEqn) -> StandIn | None:
    if not _holds_a_tied_constant(equation):
        return None
    return jaxpr_as_fun(portable(equation.params["jaxpr"]))
