"""Reading a traced trial, and replacing single operations in it."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

# Gives a function to stand in for an operation, or nothing to leave it alone.
Rule = Callable[[JaxprEqn], Callable[..., Any] | None]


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


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The bodies of a loop, a branch or a call."""
    return jaxprs_in_params(equation.params)


def rewritten(value: Any, rule: Rule) -> Any:
    """A jaxpr, or a parameter that holds some, with the rule applied at every depth."""
    if isinstance(value, Jaxpr):
        return value.replace(eqns=[_rewritten_equation(equation, rule) for equation in value.eqns])
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=rewritten(value.jaxpr, rule))
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(rewritten(item, rule) for item in value)
    return value


def _rewritten_equation(equation: JaxprEqn, rule: Rule) -> JaxprEqn:
    if function := rule(equation):
        (call,) = jax.jit(jax.jit(function)).trace(*(x.aval for x in equation.invars)).jaxpr.eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    if not any(rule(inner) for body in inner_jaxprs(equation) for inner in every_equation(body)):
        return equation
    params = {name: rewritten(value, rule) for name, value in equation.params.items()}
    return equation.replace(params=params)


def _takes_a_ref(equation: JaxprEqn) -> bool:
    return any(hasattr(atom.aval, "inner_aval") for atom in equation.invars)
