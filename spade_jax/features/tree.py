"""The tree of an expression: its nodes, its value, and its parser.

Only arithmetic has a grammar here, so no text can run code.
"""

import math
import operator
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from importlib import import_module
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from spade_jax._text import quoted, suggestion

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
    **dict.fromkeys(("exp", "expm1", "log", "log2", "log10", "log1p", "erf", "erfc"), 1),
    **dict.fromkeys(("sqrt", "cbrt", "square", "abs", "sign", "floor", "ceil"), 1),
    **dict.fromkeys(("arctan2", "hypot", "minimum", "maximum"), 2),
}

MAX_LENGTH = 2_000
MAX_LIST_LENGTH = 100_000
MAX_NESTING = 30
MAX_OPERATIONS = 200
MAX_POWER = 100

NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<quoted>`[^`]+`)|(?P<symbol>\*\*|\S)"
)
_SYMBOLS = {"^": "**", "\u2212": "-", "\u00d7": "*", "\u00b7": "*"}
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "**": 4}
_SIGN_PRECEDENCE = 3
_SERIES = {"lag": 1.0, "unwrap": 2 * math.pi}  # and the default of the second argument
_QUOTING = "A name with spaces or signs goes in backticks, as in `dry mass`."
_ALIASES = {
    "ln": "log",
    "min": "minimum",
    "max": "maximum",
    "radians": "deg2rad",
    "degrees": "rad2deg",
    **{"a" + name[3:]: name for name in FUNCTIONS if name.startswith("arc")},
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
        return Call(node.function, tuple(mapped(argument, change) for argument in node.arguments))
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
    function = functions.get(node.function) or _function(node.function, namespace(*arguments))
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


def parse_tree(text: str, shown_as: str | None = None) -> Node:
    """The tree of one expression, or a ValueError that says where it goes wrong."""
    shown = quoted(shown_as or text)
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"The expression {shown} is too long: {len(text):,} characters, and the limit "
            f"is {MAX_LENGTH:,}. Compute part of it as a column."
        )
    return _Parser(text, shown).whole()


def split_list(text: str) -> list[str]:
    """Split at the commas that lie outside brackets and backticks. Empty items are dropped.

    >>> split_list("1, max(x, 0), `mass, dry`")
    ['1', 'max(x, 0)', '`mass, dry`']
    """
    if len(text) > MAX_LIST_LENGTH:
        raise ValueError(
            f"The list {quoted(text)} is too long: the limit is {MAX_LIST_LENGTH:,} characters."
        )
    commas = [-1, *(at for at, char in outside_brackets(text) if char == ","), len(text)]
    items = (text[start + 1 : stop].strip() for start, stop in pairwise(commas))
    return [item for item in items if item]


def outside_brackets(text: str) -> Iterator[tuple[int, str]]:
    """Positions and characters that no brackets or backticks enclose."""
    depth = 0
    for match in re.finditer(r"`[^`]*`|.", text, re.DOTALL):
        depth += (match[0] in "([") - (match[0] in ")]")
        if depth <= 0:
            yield match.start(), match[0]


def backticked(name: str) -> str:
    """A variable's name as an expression must spell it.

    >>> backticked("mass"), backticked("dry mass")
    ('mass', '`dry mass`')
    """
    return name if re.fullmatch(NAME, name) and name != "pi" else f"`{name}`"


def level(column: str, label: str | None = None) -> Level:
    """A factor or one of its levels, named as an expression spells it.

    >>> level("site").name, level("site", "2").name, level("site", "far east").name
    ('C(site)', 'C(site, 2)', 'C(site, `far east`)')
    """
    if label is None:
        return Level(f"C({backticked(column)})", column, None)
    spelled = label if re.fullmatch(r"[0-9]+(\.[0-9]+)?", label) else backticked(label)
    return Level(f"C({backticked(column)}, {spelled})", column, label)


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


class _Parser:
    """Precedence climbing over the tokens of one expression."""

    def __init__(self, text: str, shown: str) -> None:
        self.shown = shown
        tokens = [(m.lastgroup, _SYMBOLS.get(m[0], m[0])) for m in _TOKEN.finditer(text)]
        self.unread = [("end", ""), *reversed(tokens)]
        self.operations = 0

    def whole(self) -> Node:
        node = self.binary(0, 0)
        self.expect("")
        return node

    def peek(self) -> str:
        return self.unread[-1][1]

    def accept(self, symbol: str) -> bool:
        found = self.peek() == symbol
        if found:
            self.unread.pop()
        return found

    def expect(self, symbol: str) -> None:
        kind, token = self.unread[-1]
        if self.accept(symbol):
            return
        if kind == "end":
            self.fail("a parenthesis is never closed", "Add the missing one.")
        if kind != "symbol" or token == "(":
            self.fail(
                f"an operator is missing before {quoted(token)}",
                f"Write products with *. {_QUOTING}",
            )
        self.fail(f"{quoted(token)} is out of place", f"Use + - * / ** and parentheses. {_QUOTING}")

    def binary(self, weakest: int, depth: int) -> Node:
        left = self.operand(depth)
        while _PRECEDENCE.get(symbol := self.peek(), 0) > weakest:
            self.unread.pop()
            if symbol == "**":  # groups from the right
                right = self.binary(_SIGN_PRECEDENCE, depth + 1)
            else:
                right = self.binary(_PRECEDENCE[symbol], depth)
            left = self.call(symbol, left, right)
        return left

    def operand(self, depth: int) -> Node:
        if depth > MAX_NESTING:
            self.fail(f"it is nested more than {MAX_NESTING} deep", "Simplify it.")
        kind, token = self.unread.pop()
        if kind == "number":
            return self.finite(Number(float(token)))
        if kind == "quoted":
            return Variable(token[1:-1])
        if kind == "name" and self.accept("("):
            return self.function(token, depth + 1)
        if kind == "name":
            return Number(math.pi, token) if token == "pi" else Variable(token)
        if token in ("+", "-"):
            node = self.binary(_SIGN_PRECEDENCE, depth + 1)
            return self.call("negative", node) if token == "-" else node
        if token != "(":
            place = quoted(token) if token else "the end"
            self.fail(f"a number or a name is missing at {place}")
        node = self.binary(0, depth + 1)
        self.expect(")")
        return node

    def function(self, name: str, depth: int) -> Node:
        function = _ALIASES.get(name, name)
        if function == "C":
            return self.factor()
        if function in _SERIES:
            return self.series(function, depth)
        if function not in FUNCTIONS:
            remedy = suggestion(name, [*FUNCTIONS, *_ALIASES, *_SERIES, "C"])
            if f"{name} (" in self.shown:  # as in a header such as "Time (s)"
                remedy = f"If it is a column, write its name without the unit. {remedy}"
            self.fail(f"{quoted(name)} is not a function", remedy)
        arguments = [self.binary(0, depth)]
        while self.accept(","):
            arguments.append(self.binary(0, depth))
        self.expect(")")
        if len(arguments) != FUNCTIONS[function]:
            wanted = "one argument" if FUNCTIONS[function] == 1 else "two arguments"
            self.fail(f"{name} takes {wanted}", "Decimals are written with a point.")
        return self.call(function, *arguments)

    def word(self, example: str) -> str:
        kind, token = self.unread.pop()
        if kind not in ("name", "quoted", "number"):
            self.fail(f"a name is missing in {example}")
        return token.strip("`")

    def factor(self) -> Node:
        column = self.word("C(column)")
        label = self.word("C(column, label)") if self.accept(",") else None
        self.expect(")")
        return level(column, label)

    def series(self, function: str, depth: int) -> Node:
        argument = self.binary(0, depth)
        amount = constant_value(self.binary(0, depth)) if self.accept(",") else _SERIES[function]
        group = self.word(f"{function}(x, 1, group)") if self.accept(",") else None
        self.expect(")")
        if function == "lag" and (amount is None or amount % 1):
            self.fail("lag takes a whole number of steps", "Write lag(x, 1).")
        if amount is None or (function == "unwrap" and amount <= 0):
            self.fail("unwrap takes a positive period", "Write unwrap(angle, 360) for degrees.")
        source = argument.name if isinstance(argument, Variable) else canonical(argument)
        name = f"{function}({source}, {amount:.16g}{f', {group}' if group else ''})"
        return Series(name, function, argument, amount, group)

    def call(self, function: str, *arguments: Node) -> Node:
        # The count also bounds the tree's height, and with it every recursion over the tree.
        self.operations += 1
        if self.operations > MAX_OPERATIONS:
            self.fail(f"it is too long, with over {MAX_OPERATIONS} operations", "Simplify it.")
        if function == "**" and abs(constant_value(arguments[1]) or 0) > MAX_POWER:
            self.fail(f"a power is beyond the limit of {MAX_POWER}", "Use a smaller one.")
        return self.finite(Call(function, arguments))

    def finite(self, node: Node) -> Node:
        if not math.isfinite(constant_value(node) or 0):
            self.fail("a constant in it is infinite or undefined", "Check its numbers.")
        return node

    def fail(self, cause: str, remedy: str = _QUOTING) -> NoReturn:
        raise ValueError(f"Cannot read the expression {self.shown}: {cause}. {remedy}")


def _function(name: str, xp: Any) -> Callable[..., Any]:
    """NumPy's or JAX's function of this name, which for the error functions is in their SciPy."""
    if name in ("erf", "erfc"):
        xp = import_module("scipy.special" if xp.__name__ == "numpy" else "jax.scipy.special")
    return getattr(xp, name)
