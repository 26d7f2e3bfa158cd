"""Reading a traced trial: its work, memory and constants, and replacing single operations in it."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import (
    ClosedJaxpr,
    DropVar,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    jaxpr_as_fun,
    jaxprs_in_params,
    primitives,
)
from jax.interpreters import partial_eval
from jaxtyping import Array

from spade_jax.kernels.internals.routine import definitions_in

StandIn = Callable[..., Any]
# Gives a function to stand in for an operation, or nothing to leave it alone.
Rule = Callable[[JaxprEqn], StandIn | None]
PUBLIC_PRIMITIVES = {
    getattr(module, name)
    for module in (primitives, lax, lax.linalg)
    for name in dir(module)
    if name.endswith("_p")
}
OTHER_PRIMITIVES = {
    *("spade_jax_routine", "platform_index", "random_wrap", "random_unwrap", "random_clone"),
}

# XLA writes the results of these over an operand that is needed no more.
IN_PLACE = ("reshape", "add", "sub", "mul", "div")

LONGEST_SHORT_VECTOR = 256


def shapes(equation: JaxprEqn) -> list[tuple[int, ...]]:
    """The shape of each operand."""
    return [getattr(atom.aval, "shape", ()) for atom in equation.invars]


def dtypes(equation: JaxprEqn) -> list[np.dtype]:
    """The type of each operand, and then of the first result."""
    return [getattr(atom.aval, "dtype", None) for atom in (*equation.invars, equation.outvars[0])]  # type: ignore[misc]


def is_unused(result: Var) -> bool:
    """Whether nothing reads this result, in a jaxpr that has been ``pruned``."""
    return isinstance(result, DropVar)


def pruned(traced: ClosedJaxpr) -> ClosedJaxpr:
    """The same computation, without the work inside its calls that nothing reads."""
    if (dce_jaxpr := getattr(partial_eval, "dce_jaxpr", None)) is None:
        return traced  # XLA removes that work too, only later
    jaxpr, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)
    return traced.replace(jaxpr=jaxpr)


def variables(atoms: Any) -> list[Any]:
    """The atoms that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def live_equations(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The equations that the outputs depend on, or that have effects."""
    needed, live = set(variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars) or _takes_a_ref(equation):
            needed.update(variables(equation.invars))
            live.append(equation)
    return live[::-1]


def every_equation(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The live equations, with those inside loops, branches and calls."""
    for equation in live_equations(jaxpr):
        yield equation
        for inner in inner_jaxprs(equation):
            yield from every_equation(inner)


def is_self_contained(jaxpr: Jaxpr) -> bool:
    """Whether every operation is one whose meaning the versions of JAX and of this package fix."""
    return all(
        equation.primitive in PUBLIC_PRIMITIVES or equation.primitive.name in OTHER_PRIMITIVES
        for equation in every_equation(jaxpr)
    )


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The bodies of a loop, a branch or a call."""
    return jaxprs_in_params(equation.params)


def rewritten(value: Any, rule: Rule) -> Any:
    """A jaxpr, or a parameter that holds some, with the rule applied at every depth."""
    if isinstance(value, Jaxpr):
        return value.replace(eqns=[_rewritten_equation(e, rule) for e in _simplified(value)])
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=rewritten(value.jaxpr, rule))
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(rewritten(item, rule) for item in value)
    return value


def work_of(jaxpr: Jaxpr, turns: int = 1) -> tuple[float, int]:
    """A rough count of the elements computed, and the bytes of the largest array."""
    work, largest = 1.0, 1
    for equation in live_equations(jaxpr):
        largest = max([largest, *map(bytes_of, equation.outvars)])
        elements = sum(getattr(variable.aval, "size", 0) for variable in equation.outvars)
        if equation.primitive.name == "dot_general":
            left: Any = equation.invars[0].aval
            depth = math.prod(left.shape[a] for a in equation.params["dimension_numbers"][0][0])
            elements *= 1 + depth / 8
        work += elements
        for inner in inner_jaxprs(equation):
            inner_work, inner_largest = work_of(inner, turns)
            is_loop = equation.primitive.name == "while"
            work += inner_work * equation.params.get("length", turns if is_loop else 1)
            largest = max(largest, inner_largest)
    return work, largest


def peak_bytes(jaxpr: Jaxpr, on_cpu: bool) -> int:
    """The most that is alive at once, beyond the inputs."""
    equations = live_equations(jaxpr)
    last_use = {v: step for step, e in enumerate(equations) for v in variables(e.invars)}
    last_use |= dict.fromkeys(variables(jaxpr.outvars), len(equations))
    alive: dict[Any, int] = {}
    peak = 0
    for step, equation in enumerate(equations):
        bodies = [*inner_jaxprs(equation), *([] if on_cpu else definitions_in(equation))]
        inside = max((peak_bytes(body, on_cpu) for body in bodies), default=0)
        made = {v: bytes_of(v) for v in equation.outvars if v in last_use}
        before = sum(alive.values())
        alive = {v: size for v, size in (alive | made).items() if last_use[v] > step}
        if equation.primitive.name in IN_PLACE:
            peak = max(peak, sum(alive.values()))
        else:
            peak = max(peak, before + max(inside, sum(made.values())))
    return peak


def bytes_of(atom: Any) -> int:
    """The size of an operand or a result."""
    return atom.aval.size * atom.aval.dtype.itemsize if hasattr(atom.aval, "dtype") else 0


def power_of_two(limit: float) -> int:
    """The largest one within the limit, and at least 1."""
    return 1 << max(int(limit).bit_length() - 1, 0)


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


def _simplified(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations, with unread results marked, and with transposes folded into products.

    XLA does both for its own operations, but cannot for their stand-ins.
    """
    read = {*variables(jaxpr.outvars), *(v for e in jaxpr.eqns for v in variables(e.invars))}
    transposes = {e.outvars[0]: e for e in jaxpr.eqns if e.primitive.name == "transpose"}
    for original in jaxpr.eqns:
        equation = original
        if not all(v in read or is_unused(v) for v in original.outvars):
            results = [v if v in read else DropVar(v.aval) for v in original.outvars]
            equation = original.replace(outvars=results)
        for side in (0, 1) if equation.primitive.name == "dot_general" else ():
            for factor in variables([equation.invars[side]]):
                if factor in transposes:
                    equation = _folded(equation, side, transposes[factor])
        yield equation


def _folded(product: JaxprEqn, side: int, transpose: JaxprEqn) -> JaxprEqn:
    """The product with one factor read from before its transpose, if the result's axes allow."""
    sources = transpose.params["permutation"]
    summed, batched = map(list, product.params["dimension_numbers"])
    free = [at for axis, at in enumerate(sources) if axis not in (*summed[side], *batched[side])]
    if free != sorted(free):
        return product
    for axes in summed, batched:
        axes[side] = tuple(sources[axis] for axis in axes[side])
    factors = [transpose.invars[0] if i == side else x for i, x in enumerate(product.invars)]
    params = product.params | {"dimension_numbers": (tuple(summed), tuple(batched))}
    return product.replace(invars=factors, params=params)


def _rewritten_equation(equation: JaxprEqn, rule: Rule) -> JaxprEqn:
    if function := rule(equation):
        (call,) = jax.jit(jax.jit(function)).trace(*(x.aval for x in equation.invars)).jaxpr.eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    if not _applies_within(equation, rule):
        return equation
    params = {name: rewritten(value, rule) for name, value in equation.params.items()}
    return equation.replace(params=params)


def _applies_within(equation: JaxprEqn, rule: Rule) -> bool:
    inside = (inner for body in inner_jaxprs(equation) for inner in _simplified(body))
    return any(rule(inner) or _applies_within(inner, rule) for inner in inside)


def _takes_a_ref(equation: JaxprEqn) -> bool:
    return any(hasattr(atom.aval, "inner_aval") for atom in equation.invars)


def _is_short_vector(aval: Any) -> bool:
    return (
        aval.ndim == 1
        and 1 < aval.size <= LONGEST_SHORT_VECTOR
        and jnp.issubdtype(aval.dtype, jnp.number)
    )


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
