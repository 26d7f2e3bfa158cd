"""The tree of an expression: its nodes, its value, and what its shape alone can tell."""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "negative": operator.neg,
}
# Functions and their numbers of arguments, under the names that NumPy and JAX share.
FUNCTIONS = {
    **dict.fromkeys(("sin", "cos", "tan", "arcsin", "arccos", "arctan", "deg2rad", "rad2deg"), 1),
    **dict.fromkeys(("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"), 1),
    **dict.fromkeys(("exp", "expm1", "log", "log2", "log10", "log1p"), 1),
    **dict.fromkeys(("sqrt", "cbrt", "square", "abs", "sign", "floor", "ceil"), 1),
    **dict.fromkeys(("arctan2", "hypot", "minimum", "maximum"), 2),
}


@dataclass(frozen=True)
class Number:
    value: float
    symbol: str = ""


@dataclass(frozen=True)
class Variable:
    name: str


@dataclass(frozen=True)
class Level(Variable):
    """``C(column)``, a factor; or ``C(column, label)``, which is 1 on the rows with that label."""

    column: str
    label: str | None


@dataclass(frozen=True)
class Series(Variable):
    """``lag`` or ``unwrap``, which need a table's other rows, within each group of them."""

    function: str
    argument: "Node"
    amount: float  # the rows to lag by, or the period
    group: str | None


@dataclass(frozen=True)
class Call:
    """One of ``OPERATORS`` or ``FUNCTIONS``, applied to its arguments."""

    function: str
    arguments: tuple["Node", ...]


Node = Number | Variable | Call


def walk(node: Node) -> Iterator[Node]:
    """Every node, left to right, arguments before the call that takes them."""
    if isinstance(node, Call):
        for argument in node.arguments:
            yield from walk(argument)
    yield node


def levels_of(node: Node) -> list[Level]:
    return list(dict.fromkeys(leaf for leaf in walk(node) if isinstance(leaf, Level)))


def mapped(node: Node, change: Callable[[Node], Node]) -> Node:
    """The tree with ``change`` applied to each leaf."""
    if isinstance(node, Call):
        return Call(node.function, tuple(mapped(own, change) for own in node.arguments))
    return change(node)


def variables_of(node: Node) -> tuple[str, ...]:
    return tuple(dict.fromkeys(leaf.name for leaf in walk(node) if isinstance(leaf, Variable)))


def namespace(*values: Any) -> Any:
    """``jax.numpy`` if any value is a JAX array or tracer, otherwise NumPy."""
    modules = (x.__array_namespace__() for x in values if hasattr(x, "__array_namespace__"))
    return next((module for module in modules if module is not np), np)


def evaluate(
    node: Node, values: Mapping[str, Any], functions: Mapping[str, Any] = OPERATORS
) -> Any:
    """The node's value. Constants stay Python floats, which never widen an array's dtype.

    A function that ``functions`` lacks comes from NumPy or JAX, as its arguments do.
    """
    if isinstance(node, Number):
        return node.value
    if isinstance(node, Variable):
        return values[node.name]
    arguments = [evaluate(argument, values, functions) for argument in node.arguments]
    function = functions.get(node.function) or getattr(namespace(*arguments), node.function)
    if all(type(argument) is float for argument in arguments):
        return float(function(*map(np.float64, arguments)))
    if node.function == "**" and type(arguments[1]) is float and arguments[1].is_integer():
        # JAX multiplies out an integer power: faster, and differentiable at zero.
        arguments[1] = int(arguments[1])
    return function(*arguments)


def constant_value(node: Node) -> float | None:
    """The value of a node that has no variables, otherwise None."""
    if variables_of(node):
        return None
    with np.errstate(all="ignore"):
        return evaluate(node, {})


def degree_in(node: Node, name: str) -> float | None:
    """The d for which the node is ``name**d`` times something without ``name``, if any."""
    if not isinstance(node, Call):
        return float(isinstance(node, Variable) and node.name == name)
    degrees = [degree_in(argument, name) for argument in node.arguments]
    match node.function, degrees:
        case _ if all(degree == 0 for degree in degrees):
            return 0.0
        case "*", [float(left), float(right)]:
            return left + right
        case "/", [float(left), float(right)]:
            return left - right
        case "+" | "-" | "negative", _ if degrees[0] == degrees[-1]:
            return degrees[0]
        case "**", [float(base), _] if (power := _whole_exponent(node)) is not None:
            return base * power
    return None


def canonical(node: Node) -> str:
    """A key that ignores the order within sums and products, and equates ``q*q`` to ``q**2``."""
    powers: dict[str, int] = defaultdict(int)
    for factor, power in _factors(node, 1):
        powers[factor] += power
    powers.pop(repr(1.0), None)
    return "*".join(f"{factor}^{power}" for factor, power in sorted(powers.items()) if power)


def _whole_exponent(power: Call) -> int | None:
    exponent = constant_value(power.arguments[1])
    return int(exponent) if exponent is not None and exponent.is_integer() else None


def _factors(node: Node, power: int) -> Iterator[tuple[str, int]]:
    match node:
        case Number(value):
            yield repr(value), power
        case Variable(name):
            yield f"`{name}`", power
        case Call("*" | "/" as function, (left, right)):
            yield from _factors(left, power)
            yield from _factors(right, power if function == "*" else -power)
        case Call("negative", (argument,)):
            yield repr(-1.0), power
            yield from _factors(argument, power)
        case Call("**", (base, _)) if (exponent := _whole_exponent(node)) is not None:
            yield from _factors(base, power * exponent)
        case Call("+" | "-"):
            yield f"({''.join(sorted(_summands(node, 1)))})", power
        case Call(function, arguments):
            yield f"{function}({','.join(map(canonical, arguments))})", power


def _summands(node: Node, sign: int) -> Iterator[str]:
    if isinstance(node, Call) and node.function in ("+", "-"):
        yield from _summands(node.arguments[0], sign)
        yield from _summands(node.arguments[1], sign if node.function == "+" else -sign)
    else:
        yield ("+" if sign > 0 else "-") + canonical(node)
