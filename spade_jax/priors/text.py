"""A prior from one line of text: equations, and laws of the catalogue by name."""

import operator
import re
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from spade_jax._text import listed, near_miss, paragraph, quoted
from spade_jax.features import Basis
from spade_jax.features.tree import backticked, split_list
from spade_jax.kernels import CurvedPrior, Prior
from spade_jax.kernels.priors.interface import AnyPrior
from spade_jax.kernels.priors.operators import MatrixPrior
from spade_jax.kernels.priors.prior import reduce_rows
from spade_jax.priors import fields, matrices
from spade_jax.priors.curved import (
    from_curves,
    inequalities,
    low_rank,
    orthogonal,
    require_feasible,
)
from spade_jax.priors.equations import RELATIONS, Coefficients, Curves, Statement, Terms, statements
from spade_jax.priors.lossless import lossless

Builder = Callable[[Basis, list[str]], Prior]


def _require_none(arguments: list[str]) -> None:
    if arguments:
        raise ValueError(f"This law takes no arguments: remove {quoted(', '.join(arguments))}.")


def _plain(law: Callable[[Basis], Prior]) -> Builder:
    def build(basis: Basis, arguments: list[str]) -> Prior:
        _require_none(arguments)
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
        if isinstance(prior, MatrixPrior) and positions == list(range(basis.size)):
            return prior.named(basis.names)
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
CURVED = ("lossless", "orthogonal", "low-rank")
# What people call a law, and the names that it has here.
HINTS = {
    "energy|friction|damp|dissipat|conservative": "To test that energy is conserved, use "
    "'hamiltonian' if the masses are equal or known, and 'lossless' if they are not.",
    "mass|momentum|total|population": "To test that a quantity is conserved, name it, as in "
    "'conserved(S + I + R)'.",
    "volume|incompressible": "Did you mean 'divergence-free'?",
}
_NAMED = re.compile(
    rf"(?P<name>[A-Za-z][\w -]*)(?:\((?P<arguments>(?:`[^`]*`|[^`{RELATIONS}])*)\))?"
)


def from_text(text: str, over: Terms) -> Any:
    """The prior that equations, inequalities and named laws, with commas between, state together.

    Args:
        text: Such as ``"hamiltonian, p[sin(q)] = -9.81"``, ``"[x] * [y] = 1"`` or ``"[x] >= 0"``.
        over: A basis, or the terms of one equation, whose coefficients are written ``[term]``.

    Returns:
        A linear, curved or one-sided prior, as the text requires.

    >>> from_text("[x] + [log(y)] = 1", ["1", "x", "log(y)"]).dimension
    2

    or a basis, whose coefficients are ``state[term]`` and which the catalogue's laws apply to:

    >>> from spade_jax.features import from_terms
    >>> from_text("hamiltonian, p[sin(q)] = -9.81", from_terms("q, p", "p, sin(q)")).dimension
    1
    """
    coefficients = Coefficients(over)
    return joined(read_parts(text, coefficients), coefficients)


def read_parts(text: str, coefficients: Coefficients) -> list[Statement | AnyPrior]:
    """The relations and the named laws of a list, in the order written."""
    parts: list[Statement | AnyPrior] = []
    for item in split_list(text):
        if named := _NAMED.fullmatch(item):
            arguments = split_list(named["arguments"] or "")
            parts.append(_named_law(named["name"], arguments, coefficients))
        else:
            parts += statements(item, coefficients)
    if not parts:
        raise ValueError("The prior is empty. Give an equation such as '[x] = 0', or a law's name.")
    return parts


def joined(parts: list[Statement | AnyPrior], coefficients: Coefficients) -> AnyPrior:
    """The prior that all the parts state together."""
    stated = [part for part in parts if isinstance(part, Statement)]
    laws: list[Any] = [part for part in parts if not isinstance(part, Statement)]
    if len(parts) > 1 and any(isinstance(law, CurvedPrior) for law in laws):
        raise ValueError(
            f"The laws {listed(CURVED)} cannot be joined with others. Test each alone."
        )
    if stated:
        laws.append(
            _linear(
                [part for part in stated if part.form is not None and not part.sign], coefficients
            )
        )
    prior = reduce(operator.and_, laws)
    curved = [part for part in stated if part.form is None]
    bounds = np.array(
        [part.sign * part.form for part in stated if part.sign and part.form is not None]
    )
    if curved and len(bounds):
        raise ValueError(
            f"{quoted(curved[0].text)} is not linear, and so cannot be joined with an inequality."
            "\nTest them apart, or build both into the parameters of priors.from_function."
        )
    if curved:
        texts, _, _, differences = zip(*curved, strict=True)
        return from_curves(Curves(texts, differences), prior)
    if len(bounds):
        prior &= inequalities(bounds[:, :-1], 0.0 - bounds[:, -1], coefficients.names)
        require_feasible(prior)
    return prior


def _linear(equations: list[Statement], coefficients: Coefficients) -> Prior:
    """The prior of written equations. A contradiction is reported in their own words."""
    rows = np.array([equation.form for equation in equations]).reshape(
        -1, len(coefficients.names) + 1
    )
    if (clashes := reduce_rows(rows[:, :-1], -rows[:, -1]).contradictions).size:
        raise ValueError(
            f"The equations contradict each other: {quoted(equations[clashes[0]].text)} cannot "
            "hold with the rest. Correct it, or drop it."
        )
    return coefficients.prior(rows)


def _named_law(name: str, arguments: list[str], coefficients: Coefficients) -> AnyPrior:
    name = re.sub("[ _]+", "-", name.strip().lower())
    if name == "absent":
        if not arguments:
            raise ValueError("Say which terms are absent, as in 'absent(x, log(y))'.")
        return coefficients.known(dict.fromkeys(arguments, 0.0))
    if coefficients.system is None:
        raise ValueError(
            f"{quoted(name)} is not an equation. On a table with one response, write the prior "
            "between coefficients, as in '[x] + [log(y)] = 1', or as 'absent(x)'.\nNamed laws "
            "apply only to dynamics: see 'spade-jax dynamics', where hamiltonian and lossless "
            "state that energy is conserved."
        )
    if name in CURVED:
        return _curved_law(name, arguments, coefficients.system, coefficients)
    if name not in CATALOGUE:
        raise ValueError(_unknown_law(name))
    return coefficients.law(lambda basis: CATALOGUE[name](basis, arguments))


def _unknown_law(name: str) -> str:
    """What the user may have meant, and every law that there is."""
    laws = [*CATALOGUE, *CURVED, "absent"]
    of_matrices = laws[laws.index("skew-symmetric") : len(CATALOGUE)] + list(CURVED[1:])
    of_motion = [law for law in laws if law not in of_matrices]
    hints = (f" {hint}" for words, hint in HINTS.items() if re.search(words, name))
    return "\n".join(
        [
            paragraph(f"No law is called {quoted(name)}.{next(hints, near_miss(name, laws))}"),
            paragraph(f"Laws of motion: {', '.join(of_motion)}."),
            paragraph(f"Laws of a matrix: {', '.join(of_matrices)}."),
            "A prior can also be an equation between coefficients, such as 'p[sin(q)] = -9.81'.",
        ]
    )


def _curved_law(
    name: str, arguments: list[str], basis: Basis, coefficients: Coefficients
) -> AnyPrior:
    """The laws of matrices here are on all the coefficients, with a row for each equation."""
    rows, columns = len(coefficients.names) // len(basis.terms), len(basis.terms)
    if name == "low-rank":
        if len(arguments) != 1 or not arguments[0].isdecimal():
            raise ValueError("Give the rank as a whole number, as in 'low-rank(1)'.")
        return replace(low_rank((rows, columns), int(arguments[0])), names=coefficients.names)
    _require_none(arguments)
    if name == "lossless":
        return lossless(basis, order=coefficients.order)
    if rows != columns:
        raise ValueError(
            f"An orthogonal matrix is square, but there are {rows} equations of {columns} terms. "
            "Give as many terms as equations."
        )
    return replace(orthogonal(rows), names=coefficients.names)
