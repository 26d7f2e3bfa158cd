"""The coefficients by name, and the priors that give some of them values."""

import re
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from jaxtyping import Float

from spade_jax._checks import require_few_coefficients
from spade_jax._text import quoted
from spade_jax.features import Basis, Expression, parse, tree
from spade_jax.features.expression import find_term, parse_terms
from spade_jax.features.parser import (
    MAX_LENGTH,
    NAME,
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
        return [own.text for own in self.terms if own.family == wanted.key] or [term]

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
