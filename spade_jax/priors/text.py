"""A prior from one line of text: equations, and laws of the catalogue by name."""

import operator
import re
from collections.abc import Callable
from functools import reduce

import numpy as np

from spade_jax._text import quoted, suggestion
from spade_jax.features import Basis
from spade_jax.features.parser import backticked, split_list
from spade_jax.kernels import Prior
from spade_jax.kernels.echelon import reduce_rows
from spade_jax.priors import fields, matrices
from spade_jax.priors.equations import Coefficients, Form, Terms, absent, equation_forms

Builder = Callable[[Basis, list[str]], Prior]


def _plain(law: Callable[[Basis], Prior]) -> Builder:
    def build(basis: Basis, arguments: list[str]) -> Prior:
        if arguments:
            raise ValueError(f"This law takes no arguments: remove {quoted(', '.join(arguments))}.")
        return law(basis)

    return build


def _with_masses(law: Callable[..., Prior]) -> Builder:
    def build(basis: Basis, arguments: list[str]) -> Prior:
        try:
            masses = [float(mass) for mass in arguments]
        except ValueError:
            raise ValueError(
                f"This law takes no arguments but masses: remove {quoted(', '.join(arguments))}."
            ) from None
        return law(basis, masses=masses or None)

    return build


def _linear_part(law: Callable[[int], Prior]) -> Builder:
    """A law of matrices, applied to the A of ``x' = A x + other terms``."""

    def embedded(basis: Basis) -> Prior:
        states = basis.states
        positions = [basis.index(row, backticked(column)) for row in states for column in states]
        prior = law(len(states))
        rows = np.zeros((prior.codimension, basis.size))
        rows[:, positions] = prior.constraints
        return Prior.from_constraints(rows, prior.target, names=basis.names)

    return _plain(embedded)


CATALOGUE: dict[str, Builder] = {
    "hamiltonian": _with_masses(fields.hamiltonian),
    "port-hamiltonian": _with_masses(fields.port_hamiltonian),
    "divergence-free": _plain(fields.divergence_free),
    "gradient-flow": _plain(fields.gradient_flow),
    "conserved": lambda basis, quantities: fields.conserved(basis, quantities or None),
    "time-reversible": lambda basis, flipped: fields.time_reversible(
        basis, [name.strip("`") for name in flipped] or None
    ),
    "odd": _plain(lambda basis: fields.equivariant(basis, -np.eye(len(basis.states)))),
    "skew-symmetric": _linear_part(matrices.skew_symmetric),
    "symmetric": _linear_part(matrices.symmetric),
    "diagonal": _linear_part(matrices.diagonal),
    "tridiagonal": _linear_part(matrices.banded),
    "upper-triangular": _linear_part(matrices.triangular),
    "lower-triangular": _linear_part(lambda n: matrices.triangular(n, lower=True)),
    "toeplitz": _linear_part(matrices.toeplitz),
    "hankel": _linear_part(matrices.hankel),
    "circulant": _linear_part(matrices.circulant),
    "traceless": _linear_part(matrices.traceless),
    "zero-row-sums": _linear_part(matrices.row_sums),
    "zero-column-sums": _linear_part(matrices.column_sums),
}
_NAMED = re.compile(r"(?P<name>[A-Za-z][\w -]*)(?:\((?P<arguments>[^=]*)\))?")


def from_text(text: str, over: Terms) -> Prior:
    """The prior that a list of equations and named laws, separated by commas, states together.

    ``over`` is the terms of one equation, whose coefficients are written ``[term]``:

    >>> from_text("[x] + [log(y)] = 1", ["1", "x", "log(y)"]).dimension
    2

    or a basis, whose coefficients are ``state[term]`` and which the catalogue's laws apply to:

    >>> from spade_jax.features import from_terms
    >>> from_text("hamiltonian, p[sin(q)] = -9.81", from_terms("q, p", "p, sin(q)")).dimension
    1
    """
    coefficients = Coefficients(over)
    equations, laws = [], []
    for item in split_list(text):
        if named := _NAMED.fullmatch(item):
            laws.append(
                _named_law(named["name"], split_list(named["arguments"] or ""), coefficients)
            )
        else:
            equations += [(item, form) for _, form in equation_forms(item, coefficients)]
    if not equations and not laws:
        raise ValueError("The prior is empty. Give an equation such as '[x] = 0', or a law's name.")
    if equations:
        laws.append(_stated(equations, coefficients))
    return reduce(operator.and_, laws)


def _stated(equations: list[tuple[str, Form]], coefficients: Coefficients) -> Prior:
    """The prior of written equations. A contradiction is reported in their own words."""
    texts, forms = zip(*equations, strict=True)
    rows = np.array(forms)
    if (clashes := reduce_rows(rows[:, :-1], -rows[:, -1]).contradictions).size:
        raise ValueError(
            f"The equations contradict each other: {quoted(texts[clashes[0]])} cannot hold with "
            "the rest. Correct it, or drop it."
        )
    return coefficients.prior(forms)


def _named_law(name: str, arguments: list[str], coefficients: Coefficients) -> Prior:
    name = re.sub("[ _]+", "-", name.strip().lower())
    if name == "absent":
        if not arguments:
            raise ValueError("Say which terms are absent, as in 'absent(x, log(y))'.")
        return absent(coefficients.basis or coefficients.terms, arguments)
    if coefficients.basis is None:
        raise ValueError(
            f"{quoted(name)} is not an equation, and named laws apply only to dynamics. Write the "
            "prior between coefficients, as in '[x] + [log(y)] = 1'."
        )
    if name not in CATALOGUE:
        raise ValueError(f"No law is called {quoted(name)}. {suggestion(name, CATALOGUE)}")
    return CATALOGUE[name](coefficients.basis, arguments)
