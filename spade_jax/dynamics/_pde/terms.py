"""Terms such as ``u*u_x``, as derivatives of functions of the fields, which go by parts."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from spade_jax._text import listed, quoted, suggestion
from spade_jax.dynamics._pde.grid import Grid
from spade_jax.dynamics._weak_form.terms import antiderivative
from spade_jax.features import Expression, parse, tree
from spade_jax.features.expression import parse_terms

# How often to differentiate along each axis, with time first.
Orders = tuple[int, ...]
Function = Callable[[Mapping[str, np.ndarray]], np.ndarray]

HIGHEST_ORDER = 6
MOST_COEFFICIENTS = 200
_OF_BRACKET = re.compile(r"(?<![\w`])\w*\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)_[^\W\d_]+")


class Piece(NamedTuple):
    """A derivative of a function of the fields and coordinates. A term is a sum of these."""

    function: Function
    orders: Orders


class Library(NamedTuple):
    """The terms of every field's equation, whose left side is the ``order``-th rate of change."""

    fields: tuple[str, ...]
    axes: tuple[str, ...]
    order: int
    medians: dict[str, float]  # of the fields, where the integral of a term starts
    expressions: tuple[Expression, ...] = ()
    pieces: tuple[tuple[Piece, ...], ...] = ()

    @property
    def terms(self) -> tuple[str, ...]:
        """The name of each term."""
        return tuple(expression.text for expression in self.expressions)

    @property
    def rate(self) -> Orders:
        """The derivative on the left side."""
        return (self.order,) + (0,) * (len(self.axes) - 1)

    def with_terms(self, terms: str | Iterable[str]) -> "Library":
        """The library of these terms. One that the weak form cannot carry is refused."""
        texts = tree.split_list(terms) if isinstance(terms, str) else map(str, terms)
        expressions = parse_terms(map(parse_term, texts))
        if (size := len(expressions) * len(self.fields)) > MOST_COEFFICIENTS:
            raise ValueError(
                f"The model is too large: it has {size:,} coefficients, and the limit is "
                f"{MOST_COEFFICIENTS}. List the terms that you need."
            )
        pieces = tuple(tuple(self._pieces(term.tree, 1, term.text)) for term in expressions)
        return self._replace(expressions=expressions, pieces=pieces)

    def derivative(self, name: str) -> tuple[Expression, Orders] | None:
        """What a name such as ``u_xx`` or ``(u*v)_x`` differentiates, and how. None for a field."""
        if name in (*self.fields, *self.axes):
            return None
        inner, _, letters = name.rpartition("_")
        is_known = inner in self.fields or inner.endswith(")")
        if not is_known or not letters or set(letters) - set(self.axes):
            examples = [f"{field}_{axis}" for field in self.fields for axis in self.axes[1:]]
            raise ValueError(
                f"{quoted(name)} is not a field, or a derivative along the axes "
                f"{listed(self.axes)}. {suggestion(name, [*self.fields, *examples])}"
            )
        function = parse(inner)
        if any(map(self.derivative, function.variables)):
            raise _not_carried(name)
        return function, tuple(map(letters.count, self.axes))

    def _pieces(self, node: tree.Node, factor: float, term: str) -> Iterator[Piece]:
        """Those of a multiple of one part of a term."""
        variables = tree.variables_of(node)
        derivatives = {name: found for name in variables if (found := self.derivative(name))}
        if not derivatives:
            yield Piece(partial(_scaled, factor, Expression(term, node)), (0,) * len(self.axes))
            return
        match node:
            case tree.Call("+" | "-" as sign, (left, right)):
                yield from self._pieces(left, factor, term)
                yield from self._pieces(right, factor if sign == "+" else -factor, term)
                return
            case tree.Call("negative", (operand,)):
                yield from self._pieces(operand, -factor, term)
                return
            case tree.Call("*", (left, right)) if number := tree.constant_value(left):
                yield from self._pieces(right, factor * number, term)
                return
            case tree.Call("*" | "/" as sign, (left, right)) if number := tree.constant_value(
                right
            ):
                yield from self._pieces(
                    left, factor * (number if sign == "*" else 1 / number), term
                )
                return
        name, (inner, orders) = next(iter(derivatives.items()))
        self._require_orders(orders, term)
        is_of_one_field = inner.text in self.fields and {*variables} <= {name, inner.text}
        if isinstance(node, tree.Variable):
            yield Piece(partial(_scaled, factor, inner), orders)
        elif sum(orders) == tree.degree_in(node, name) == 1 and is_of_one_field:
            start = self.medians[inner.text]
            yield Piece(partial(_integral, factor, Expression(term, node), name, start), orders)
        else:
            raise _not_carried(term)

    def _require_orders(self, orders: Orders, term: str) -> None:
        if orders[0] >= self.order:
            raise ValueError(
                f"The term {quoted(term)} has a derivative in time as high as that on the left "
                "side. Leave it out, or for an equation in u_tt give the order 2."
            )
        if sum(orders) > HIGHEST_ORDER:
            raise ValueError(
                f"The term {quoted(term)} has {sum(orders)} derivatives, and the limit is "
                f"{HIGHEST_ORDER}. Leave it out."
            )


def library_for(grid: Grid, terms: str | Iterable[str], order: int) -> Library:
    """The library of these terms, in a grid's fields and axes."""
    if order not in (1, 2):
        raise ValueError(f"order is {order!r}. It must be 1 for u_t, or 2 for u_tt.")
    medians = dict(zip(grid.fields, map(np.median, grid.values), strict=True))
    return Library(grid.fields, grid.axes, int(order), medians).with_terms(terms)


def parse_term(text: str) -> Expression:
    """Parse arithmetic in which a derivative of a bracket, such as ``(u*v)_x``, is one name."""
    term = parse(with_brackets_named(text))
    return Expression(term.text.replace("`", ""), term.tree)


def with_brackets_named(text: str) -> str:
    """The text with each derivative of a bracket in backticks, and spelt in one way.

    >>> with_brackets_named("[(u ** 2)_xx] = [sin(u)]")
    '[`(u^2)_xx`] = [sin(u)]'
    """
    return _OF_BRACKET.sub(lambda match: f"`{match[0].replace(' ', '').replace('**', '^')}`", text)


def _not_carried(term: str) -> ValueError:
    return ValueError(
        f"The weak form cannot carry the term {quoted(term)}. It is not written as a "
        "derivative of a function of the fields, so the noisy data would have to be "
        "differentiated, and the test would lose its level.\nTerms such as u*u_x, u_xy and "
        "sin(u) work. Write others as one derivative if they are one: (u*v)_x for "
        "u*v_x + v*u_x, or (u^2)_xx for 2*u*u_xx + 2*u_x^2."
    )


def _scaled(factor: float, function: Expression, values: Mapping[str, np.ndarray]) -> np.ndarray:
    return factor * function(values)


def _integral(
    factor: float, term: Expression, derivative: str, start: float, values: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The G for which the term ``g(u) * u_x`` is the derivative of ``G(u)``."""
    field = derivative.rpartition("_")[0]
    u = values[field]

    def height(points: np.ndarray) -> np.ndarray:
        return factor * term({field: points, derivative: 1.0})

    power = term.degree_in(field)
    if power is not None and power >= 0:
        return height(u) * u / (power + 1)
    integral = antiderivative(height, np.append(u, start))
    return np.where(np.isfinite(height(u)), (integral[:-1] - integral[-1]).reshape(u.shape), np.nan)
