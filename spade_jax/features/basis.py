"""A basis: the named terms that every equation of a vector field is built from."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Bool

from spade_jax._text import listed, quoted, suggestion
from spade_jax.features.expression import Expression, find_term, parse_terms
from spade_jax.features.tree import backticked, namespace, split_list

MAX_TERMS = 5_000

Names = str | Iterable[str]


@dataclass(frozen=True, repr=False)
class Basis:
    """Terms in states and control inputs. It is hashable, so it can be a static jit argument.

    ``theta`` holds one equation after another: ``theta.reshape(len(states), len(terms))``.

    Attributes:
        states: The variables that have an equation.
        expressions: The terms, parsed.
        inputs: The variables that have none.

    >>> basis = from_terms(["q", "p"], ["p", "sin(q)"])
    >>> basis.names
    ('q[p]', 'q[sin(q)]', 'p[p]', 'p[sin(q)]')
    >>> basis.field([1, 0, 0, -9.81])([np.pi / 2, 3.0])
    array([ 3.  , -9.81])
    """

    states: tuple[str, ...]
    expressions: tuple[Expression, ...]
    inputs: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.states:
            raise ValueError("A basis needs at least one state.")
        for expression in self.expressions:
            expression.require_variables(self.variables)

    @property
    def variables(self) -> tuple[str, ...]:
        """States, then inputs: the last axis of the arrays that the basis takes."""
        return self.states + self.inputs

    @property
    def terms(self) -> tuple[str, ...]:
        """The name of each term."""
        return tuple(expression.text for expression in self.expressions)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each entry of theta, such as ``p[sin(q)]``."""
        return tuple(
            f"{backticked(state)}[{term}]" for state, term in product(self.states, self.terms)
        )

    @property
    def size(self) -> int:
        """The length of theta."""
        return len(self.states) * len(self.expressions)

    @property
    def uses_input(self) -> Bool[np.ndarray, " terms"]:
        """Which terms depend on a control input."""
        return np.array([not set(self.inputs).isdisjoint(e.variables) for e in self.expressions])

    def index(self, state: str, term: str) -> int:
        """The position in theta of a term in one state's equation."""
        if state not in self.states:
            raise ValueError(f"Unknown state {quoted(state)}. {suggestion(state, self.states)}")
        return self.states.index(state) * len(self.expressions) + find_term(term, self.expressions)

    def __call__(self, x: Any) -> Any:
        """The terms at points: (..., variables) to (..., terms), NumPy or JAX as ``x`` is."""
        xp = namespace(x)
        x = xp.asarray(x)
        if x.shape[-1:] != (len(self.variables),):
            raise ValueError(
                f"The points have shape {x.shape}, but their last axis must hold the "
                f"{len(self.variables)} variables {listed(self.variables)}."
            )
        if not xp.issubdtype(x.dtype, xp.inexact):
            x = x.astype(float)
        values = {name: x[..., column] for column, name in enumerate(self.variables)}
        terms = [xp.asarray(term(values), dtype=x.dtype) for term in self.expressions]
        return xp.stack([xp.broadcast_to(term, x.shape[:-1]) for term in terms], axis=-1)

    def field(self, theta: Any) -> Callable[[Any], Any]:
        """The vector field of ``theta``, as a function from (..., variables) to (..., states)."""
        theta = namespace(theta).asarray(theta)
        shape = (len(self.states), len(self.expressions))
        if theta.shape not in (shape, (self.size,)):
            raise ValueError(
                f"theta has shape {theta.shape}, but this basis has {self.size} coefficients: "
                f"{shape[1]} terms in each of {shape[0]} equations."
            )

        def vector_field(x: Any) -> Any:
            terms = self(x)
            xp = namespace(terms, theta)
            # Full precision: GPUs otherwise round float32 products to TF32.
            precision = {} if xp is np else {"precision": "highest"}
            return xp.matmul(terms, theta.reshape(shape).T, **precision)

        return vector_field

    def __repr__(self) -> str:
        inputs = f", inputs={list(self.inputs)}" if self.inputs else ""
        return f"Basis(states={list(self.states)}, terms={list(self.terms)}{inputs})"


def require_basis(basis: object) -> None:
    """Refuse a function, or another library's object, where the terms must be known by name."""
    if not isinstance(basis, Basis):
        raise ValueError(
            f"The basis is a {type(basis).__name__}, but it must be a Basis, whose terms have "
            "names.\nWrite them out, as in sj.features.from_terms('q, p', '1, p, sin(q)'), or "
            "use sj.features.polynomial."
        )


def from_terms(states: Names, terms: str | Iterable[str | Expression], inputs: Names = ()) -> Basis:
    """A basis of terms written as expressions. Physical priors leave terms with an input free.

    Args:
        states: Their names, as a list or as text with commas.
        terms: Expressions in the states and inputs, such as ``"1, p, sin(q)"``.
        inputs: The names of control inputs, which have no equation.

    Returns:
        The ``Basis``.

    >>> from_terms("q, p", "1, p, sin(q), u", inputs="u")
    Basis(states=['q', 'p'], terms=['1', 'p', 'sin(q)', 'u'], inputs=['u'])
    """
    states, inputs = _names(states), _names(inputs)
    if repeated := [name for name, count in Counter(states + inputs).items() if count > 1]:
        raise ValueError(f"{listed(repeated)} is given twice. Name each state and input once.")
    return Basis(states, parse_terms(terms), inputs)


def polynomial(states: Names, degree: int, inputs: Names = (), *, constant: bool = True) -> Basis:
    """Every monomial in the states and inputs up to a total degree, lowest degree first.

    Args:
        states: Their names, as a list or as text with commas.
        degree: The highest total degree.
        inputs: The names of control inputs, which have no equation.
        constant: Whether to include the term 1.

    Returns:
        The ``Basis``.

    >>> polynomial(["q", "p"], degree=2).terms
    ('1', 'q', 'p', 'q**2', 'q*p', 'p**2')
    """
    states, inputs = _names(states), _names(inputs)
    variables = [backticked(name) for name in states + inputs]
    _check_order("degree", degree, lambda: math.comb(len(variables) + degree, degree))
    monomials = (
        "*".join(name if n == 1 else f"{name}**{n}" for name, n in Counter(factors).items()) or "1"
        for total in range(0 if constant else 1, degree + 1)
        for factors in combinations_with_replacement(variables, total)
    )
    return from_terms(states, monomials, inputs)


def fourier(
    states: Names,
    order: int = 1,
    inputs: Names = (),
    *,
    constant: bool = True,
    interactions: bool = False,
) -> Basis:
    """Sines and cosines of each state, in radians. Inputs enter linearly.

    Args:
        states: Their names, as a list or as text with commas.
        order: The highest harmonic.
        inputs: The names of control inputs, which have no equation.
        constant: Whether to include the term 1.
        interactions: Whether to add the products of waves in different states.

    Returns:
        The ``Basis``.

    >>> fourier(["a"], order=2).terms
    ('1', 'sin(a)', 'cos(a)', 'sin(2*a)', 'cos(2*a)')
    """
    states, inputs = _names(states), _names(inputs)
    count = len(states)
    _check_order(
        "order", order, lambda: (2 * order + 1) ** count if interactions else 2 * order * count
    )
    multiples = [f"{k}*" if k > 1 else "" for k in range(1, order + 1)]
    waves = [
        [f"{wave}({k}{backticked(state)})" for k in multiples for wave in ("sin", "cos")]
        for state in states
    ]
    terms = [wave for of_state in waves for wave in of_state]
    if interactions:
        products = (
            [*filter(None, row)] for row in product(*(["", *of_state] for of_state in waves))
        )
        terms += ["*".join(factors) for factors in products if len(factors) > 1]
    if constant:
        terms.insert(0, "1")
    return from_terms(states, [*terms, *map(backticked, inputs)], inputs)


def _names(names: Names) -> tuple[str, ...]:
    given = split_list(names) if isinstance(names, str) else names
    return tuple(str(name).strip("`") for name in given)


def _check_order(name: str, order: object, count_terms: Callable[[], int]) -> None:
    if not isinstance(order, Integral) or int(order) < 0:
        raise ValueError(f"The {name} must be a whole number, zero or more, not {order!r}.")
    if int(order) > MAX_TERMS or count_terms() > MAX_TERMS:
        raise ValueError(
            f"A basis of {name} {order} has over {MAX_TERMS:,} terms. "
            f"Lower the {name}, or list the terms you need."
        )
