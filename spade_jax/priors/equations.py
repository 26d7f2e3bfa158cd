"""Coefficients by name, and relations between them as text: ``[x] + [log(y)] = 1``."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spade_jax._checks import require_few_coefficients
from spade_jax._text import Relation, printable, quoted
from spade_jax.features import Basis, Expression, parse, tree
from spade_jax.features.expression import find_term, parse_terms
from spade_jax.features.tree import (
    MAX_LENGTH,
    NAME,
    outside_brackets,
    parse_tree,
    split_list,
)
from spade_jax.kernels import Prior

Terms = Basis | str | Iterable[str | Expression]
# The weight of each coefficient, then a constant.
Form = Float[np.ndarray, " columns"]

# The look-behind keeps a long word from being scanned again at each of its letters.
COEFFICIENT = re.compile(
    rf"(?:(?P<state>`[^`]+`|(?<![\w.]){NAME})\s*)?\[(?P<term>(?:`[^`]*`|[^][`])*)\]"
)

# A strict inequality has the same nearest point as the other kind.
SYMBOLS = {0: "=", 1: ">=", -1: "<="}
SIGNS = {"=": 0, "==": 0, ">": 1, ">=": 1, "\u2265": 1, "<": -1, "<=": -1, "\u2264": -1}
RELATIONS = "=<>!\u2264\u2265"


class Coefficients:
    """The named entries of theta: those of a basis, or of one equation's terms."""

    order = 1

    def __init__(self, over: Terms) -> None:
        self.basis = over if isinstance(over, Basis) else None
        self.terms = over.expressions if isinstance(over, Basis) else parse_terms(over)
        self.names = self.basis.names if self.basis else tuple(map(str, self.terms))
        self.system = self.basis  # with any states that have no equation to fit
        require_few_coefficients(len(self.names))

    def levels(self, term: str) -> list[str]:
        """The terms that a factor's term stands for. Any other term stands for itself."""
        wanted = parse(term)
        if wanted.key != wanted.family or not tree.levels_of(wanted.tree):
            return [term]
        return [other.text for other in self.terms if other.family == wanted.key] or [term]

    def position(self, state: str | None, term: str) -> int:
        """Where ``state[term]`` is. With a single equation the state may be left out."""
        if self.basis is None:
            if state:
                raise ValueError(
                    f"{quoted(state)} stands before a bracket, but there is only one equation. "
                    "Write a coefficient as [term], and products with *."
                )
            return find_term(term, self.terms)
        if not state and len(self.basis.states) > 1:
            raise ValueError(
                f"Say which equation {quoted(f'[{term}]')} is in: put a state before it, as in "
                f"{quoted(self.names[-1])}."
            )
        return self.basis.index((state or self.basis.states[0]).strip("`"), term)

    def positions(self, name: str) -> list[int]:
        """The one position of ``state[term]``, or those of a bare term in every equation."""
        match = COEFFICIENT.fullmatch(name.strip()[:MAX_LENGTH])
        terms = self.levels(match["term"] if match else name)
        if match and match["state"]:
            return [self.position(match["state"], term) for term in terms]
        firsts = [find_term(term, self.terms) for term in terms]
        return [at for first in firsts for at in range(first, len(self.names), len(self.terms))]

    def law(self, build: Callable[[Basis], Prior]) -> Prior:
        """What a law of vector fields says of these coefficients."""
        assert self.basis is not None
        return build(self.basis)

    def known(self, values: Mapping[str, float]) -> Prior:
        """The prior that gives these coefficients these values."""
        return self.prior(
            np.append(np.arange(len(self.names)) == position, -float(value))
            for name, value in values.items()
            for position in self.positions(name)
        )

    def prior(self, forms: Iterable[Form]) -> Prior:
        """The prior on which every form is zero."""
        rows = np.reshape(list(forms), (-1, len(self.names) + 1))
        return Prior.from_constraints(rows[:, :-1], 0.0 - rows[:, -1], names=self.names)


def known(over: Terms, values: Mapping[str, float]) -> Prior:
    """Chosen coefficients have given values. A bare term means that term in every equation.

    Args:
        over: A basis, or the terms of one equation.
        values: Such as ``{"p[sin(q)]": -9.81}``.

    Returns:
        The linear ``Prior``.

    >>> from spade_jax.features import from_terms
    >>> print(known(from_terms("q, p", "p, sin(q)"), {"p[sin(q)]": -9.81}).equations()[0])
    p[sin(q)] = -9.81
    """
    return Coefficients(over).known(values)


def absent(over: Terms, terms: str | Iterable[str]) -> Prior:
    """Chosen coefficients are zero. A bare term is absent from every equation.

    Args:
        over: A basis, or the terms of one equation.
        terms: Such as ``"1, p[p]"``.

    Returns:
        The linear ``Prior``.

    >>> from spade_jax.features import polynomial
    >>> absent(polynomial("q, p", degree=1), ["1", "p[p]"]).codimension
    3
    """
    return known(over, dict.fromkeys(split_list(terms) if isinstance(terms, str) else terms, 0.0))


class Statement(NamedTuple):
    """One relation: its left side less its right is zero, or has the given sign."""

    text: str
    sign: int
    form: Form | None  # None if it is not linear
    difference: tree.Node  # whose variables are named by their positions in theta


@dataclass(frozen=True)
class Curves:
    """Equations that are not linear, as a JAX function that is zero where they hold."""

    texts: tuple[str, ...]
    differences: tuple[tree.Node, ...]

    def __call__(self, theta: Float[Array, " p"]) -> Float[Array, " equations"]:
        used = {name for node in self.differences for name in tree.variables_of(node)}
        values = {name: theta[int(name)] for name in sorted(used)}
        return jnp.stack([tree.evaluate(node, values) for node in self.differences])


def statements(text: str, coefficients: Coefficients) -> list[Statement]:
    """Each relation that the text states. A factor or a chain, ``a = b = c``, gives several."""
    return [
        statement
        for one in for_each_level(text, coefficients)
        for statement in _chain(one, coefficients)
    ]


def for_each_level(equation: str, coefficients: Coefficients) -> list[str]:
    """An equation on a factor's term, as one for each of its levels.

    >>> for_each_level("[C(g)*x] = 0", Coefficients("x, C(g, b)*x, C(g, c)*x"))
    ['[C(g, b)*x] = 0', '[C(g, c)*x] = 0']
    """
    if len(equation) > 10 * MAX_LENGTH:
        raise ValueError(f"The equation {quoted(equation)} is too long. Split it.")
    levels = {m["term"]: coefficients.levels(m["term"]) for m in COEFFICIENT.finditer(equation)}
    if len(counts := {len(names) for names in levels.values()} - {1}) > 1:
        raise ValueError(
            f"The factors in {quoted(equation)} have different numbers of levels. Give each its "
            "own equation, or name single levels, as in [C(site, north)]."
        )

    def at(index: int, match: re.Match[str]) -> str:
        names = levels[match["term"]]
        return f"{match[0][: match.start('term') - match.start()]}{names[index % len(names)]}]"

    return [COEFFICIENT.sub(partial(at, i), equation) for i in range(max(counts, default=1))]


def _chain(equation: str, coefficients: Coefficients) -> list[Statement]:
    positions: dict[str, int] = {}

    def as_variable(match: re.Match[str]) -> str:
        position = coefficients.position(match["state"], match["term"])
        label = match[0].replace("`", "'")
        positions[label] = position
        return f" `{label}` "

    sides, relations = _sides(COEFFICIENT.sub(as_variable, equation))
    if unknown := [relation for relation in relations if relation not in SIGNS]:
        raise ValueError(f"{quoted(equation)} has the sign {quoted(unknown[0])}. Use =, <= or >=.")
    if not relations or not positions or not all(sides):
        raise ValueError(
            f"{quoted(equation)} is not an equation between coefficients. Put each term in square "
            "brackets and give both sides, as in '[x] + [log(y)] = 1'."
        )
    trees = [_numbered(side, equation, positions) for side in sides]
    written, found = _sides(equation)[0], []
    for right, relation in enumerate(relations, 1):
        left = right - 1 if any(map(SIGNS.get, relations)) else 0
        text = f"{written[left]} {relation} {written[right]}" if len(relations) > 1 else equation
        stated = Relation(written[left], SYMBOLS[SIGNS[relation]], written[right], text)
        difference = tree.Call("-", (trees[left], trees[right]))
        with np.errstate(all="ignore"):
            form = _form(difference, len(coefficients.names))
        _require_usable(form, SIGNS[relation], quoted(equation))
        found.append(
            Statement(
                stated.mapped(lambda side: printable(" ".join(side.split()))),
                SIGNS[relation],
                form,
                difference,
            )
        )
    return found


def _sides(equation: str) -> tuple[list[str], list[str]]:
    """The sides, and the signs between them."""
    exposed = dict(outside_brackets(equation))
    masked = "".join(exposed.get(at, " ")[0] for at in range(len(equation)))
    signs = list(re.finditer(f"[{RELATIONS}]+", masked))
    edges = [(0, 0), *(sign.span() for sign in signs), (len(equation), 0)]
    sides = [equation[start:stop].strip() for (_, start), (stop, _) in pairwise(edges)]
    return sides, [sign[0] for sign in signs]


def _numbered(side: str, equation: str, positions: Mapping[str, int]) -> tree.Node:
    def by_position(leaf: tree.Node) -> tree.Node:
        if not isinstance(leaf, tree.Variable):
            return leaf
        if leaf.name not in positions:
            raise ValueError(
                f"{quoted(leaf.name)} in {quoted(equation)} is not a coefficient. Put the term in "
                f"square brackets, as in {quoted(f'[{leaf.name}]')}."
            )
        return tree.Variable(str(positions[leaf.name]))

    return tree.mapped(parse_tree(side, shown_as=equation), by_position)


def _require_usable(form: Form | None, sign: int, equation: str) -> None:
    if form is None:
        if sign:
            raise ValueError(
                f"The inequality {equation} is not linear in the coefficients. Write it with sums "
                "and multiples: abs([x]) <= 1 is -1 <= [x] <= 1."
            )
    elif not np.isfinite(form).all():
        raise ValueError(f"The numbers in {equation} overflow or divide by zero. Check them.")
    elif not form[:-1].any():
        raise ValueError(f"The coefficients cancel out of {equation}. Check its terms.")


def _form(node: tree.Node, size: int) -> Form | None:
    """The node's weights and constant, if it is linear."""
    if (value := tree.constant_value(node)) is not None:
        return np.append(np.zeros(size), value)
    if isinstance(node, tree.Variable):
        return np.append(np.arange(size) == int(node.name), 0.0)
    assert isinstance(node, tree.Call)
    forms = [form for argument in node.arguments if (form := _form(argument, size)) is not None]
    return _combine(node.function, forms) if len(forms) == len(node.arguments) else None


def _combine(function: str, forms: list[Form]) -> Form | None:
    match function, forms:
        case "negative", [form]:
            return -form
        case "+", [left, right]:
            return _add(left, right)
        case "-", [left, right]:
            return _add(left, -right)
        case "*", [left, right] if not left[:-1].any():
            return left[-1] * right
        case "*", [left, right] if not right[:-1].any():
            return left * right[-1]
        case "/", [left, right] if not right[:-1].any():
            return left / right[-1]
    return None


def _add(left: Form, right: Form) -> Form:
    """The sum, in which 0.1 + 0.2 - 0.3 is zero: a prior takes any other weight as real."""
    total = left + right
    return np.where(np.abs(total) < 1e-15 * np.abs(left), 0.0, total)
