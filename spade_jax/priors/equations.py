"""Linear equations between named coefficients, as text: ``[x] + [log(y)] = 1``."""

import re
from collections.abc import Iterable, Mapping
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from spade_jax._text import quoted
from spade_jax.features import Basis, Expression, tree
from spade_jax.features.expression import find_term, parse_terms
from spade_jax.features.parser import (
    MAX_LENGTH,
    NAME,
    backticked,
    outside_brackets,
    parse_tree,
    split_list,
)
from spade_jax.kernels import Prior

Terms = Basis | str | Iterable[str | Expression]
# The weight of each coefficient, then a constant.
Form = Float[np.ndarray, " columns"]

# The look-behind keeps a long word from being scanned again at each of its letters.
_COEFFICIENT = re.compile(
    rf"(?:(?P<state>`[^`]+`|(?<![\w.]){NAME})\s*)?\[(?P<term>(?:`[^`]*`|[^][`])*)\]"
)


class Coefficients:
    """The named entries of theta: those of a basis, or of one equation's terms."""

    def __init__(self, over: Terms) -> None:
        self.basis = over if isinstance(over, Basis) else None
        self.terms = over.expressions if isinstance(over, Basis) else parse_terms(over)
        self.names = self.basis.names if self.basis else tuple(map(str, self.terms))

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
        match = _COEFFICIENT.fullmatch(name.strip()[:MAX_LENGTH])
        if match and match["state"]:
            return [self.position(match["state"], match["term"])]
        first = find_term(match["term"] if match else name, self.terms)
        return list(range(first, len(self.names), len(self.terms)))

    def prior(self, forms: Iterable[Form]) -> Prior:
        """The prior on which every form is zero."""
        rows = np.reshape(list(forms), (-1, len(self.names) + 1))
        return Prior.from_constraints(rows[:, :-1], 0.0 - rows[:, -1], names=self.names)


def known(over: Terms, values: Mapping[str, float]) -> Prior:
    """Chosen coefficients have given values. A bare term means that term in every equation.

    >>> from spade_jax.features import from_terms
    >>> print(known(from_terms("q, p", "p, sin(q)"), {"p[sin(q)]": -9.81}).equations()[0])
    p[sin(q)] = -9.81
    """
    coefficients = Coefficients(over)
    size = len(coefficients.names)
    return coefficients.prior(
        np.append(np.arange(size) == position, -float(value))
        for name, value in values.items()
        for position in coefficients.positions(name)
    )


def absent(over: Terms, terms: str | Iterable[str]) -> Prior:
    """Chosen coefficients are zero. A bare term is absent from every equation.

    >>> from spade_jax.features import polynomial
    >>> absent(polynomial("q, p", degree=1), ["1", "p[p]"]).codimension
    3
    """
    return known(over, dict.fromkeys(split_list(terms) if isinstance(terms, str) else terms, 0.0))


def with_state(equation: str, state: str) -> str:
    """The equation with a state before each coefficient that has none.

    >>> with_state("[q] = 2 * v[v]", "q")
    'q[q] = 2 * v[v]'
    """
    prefix = backticked(state)
    return _COEFFICIENT.sub(
        lambda match: match[0] if match["state"] else prefix + match[0], equation
    )


def equation_forms(equation: str, coefficients: Coefficients) -> list[tuple[str, Form]]:
    """An equation's text, and what is zero if it holds. A chain, ``a = b = c``, gives several."""
    if len(equation) > 10 * MAX_LENGTH:
        raise ValueError(f"The equation {quoted(equation)} is too long. Split it.")
    positions: dict[str, int] = {}

    def as_variable(match: re.Match[str]) -> str:
        position = coefficients.position(match["state"], match["term"])
        label = match[0].replace("`", "'")
        positions[label] = position
        return f" `{label}` "

    masked = _COEFFICIENT.sub(as_variable, equation)
    if any(char in "<>!\u2264\u2265" for _, char in outside_brackets(masked)):
        raise ValueError(f"{quoted(equation)} is an inequality. A prior is made of equations.")
    sides, written = _sides(masked), _sides(equation)
    if len(sides) < 2 or not positions or not all(sides):
        raise ValueError(
            f"{quoted(equation)} is not an equation between coefficients. Put each term in square "
            "brackets and give both sides, as in '[x] + [log(y)] = 1'."
        )
    reader = _FormReader(equation, positions, len(coefficients.names))
    with np.errstate(all="ignore"):
        first, *others = (reader.read(parse_tree(side, shown_as=equation)) for side in sides)
        forms = [_add(first, -other) for other in others]
    if not np.isfinite(forms).all():
        raise ValueError(f"The numbers in {quoted(equation)} overflow. Scale the equation down.")
    if not all(form[:-1].any() for form in forms):
        raise ValueError(f"The coefficients cancel out of {quoted(equation)}. Check its terms.")
    texts = [f"{written[0]} = {other}" for other in written[1:]] if len(forms) > 1 else [equation]
    return list(zip(texts, forms, strict=True))


def _sides(equation: str) -> list[str]:
    cuts = [-1, *(at for at, char in outside_brackets(equation) if char == "="), len(equation)]
    sides = [equation[start + 1 : stop] for start, stop in pairwise(cuts)]
    sides[1:-1] = filter(None, sides[1:-1])  # == leaves nothing between its signs
    return [side.strip() for side in sides]


class _FormReader:
    """Turns the tree of one side of an equation into a form, if it is linear."""

    def __init__(self, equation: str, positions: Mapping[str, int], size: int) -> None:
        self.equation, self.positions, self.size = quoted(equation), positions, size

    def read(self, node: tree.Node) -> Form:
        if (value := tree.constant_value(node)) is not None:
            return np.append(np.zeros(self.size), value)
        match node:
            case tree.Variable(name) if name in self.positions:
                return np.append(np.arange(self.size) == self.positions[name], 0.0)
            case tree.Variable(name):
                raise ValueError(
                    f"{quoted(name)} in {self.equation} is not a coefficient. Put the term in "
                    f"square brackets, as in {quoted(f'[{name}]')}."
                )
            case tree.Call(function, arguments):
                forms = [self.read(argument) for argument in arguments]
                if (form := _combine(function, forms)) is not None:
                    return form
        raise ValueError(
            f"{self.equation} is not linear in the coefficients. They can be added, and multiplied "
            "or divided by numbers other than zero: write [a] / [b] = 2 as [a] = 2 * [b]."
        )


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
        case "/", [left, right] if not right[:-1].any() and right[-1]:
            return left / right[-1]
    return None


def _add(left: Form, right: Form) -> Form:
    """The sum, in which 0.1 + 0.2 - 0.3 is zero: a prior takes any other weight as real."""
    total = left + right
    return np.where(np.abs(total) < 1e-15 * np.abs(left), 0.0, total)
