"""Reading a traced trial, and replacing single operations in it."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import (
    ClosedJaxpr,
    DropVar,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    jaxprs_in_params,
    primitives,
)
from jax.interpreters.partial_eval import dce_jaxpr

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
