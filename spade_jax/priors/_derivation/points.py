"""Where to try a law: points at which every term is defined and shows its character."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from spade_jax._text import quoted
from spade_jax.features import Basis, Expression, tree

CANDIDATES_PER_POINT = 16
# Products of two values, as in a derivative or a norm, must not overflow.
LARGEST_VALUE = 1e100


def sample_points(basis: Basis, count: int, seed: int) -> Float[np.ndarray, "count states"]:
    """Random points of both signs and many sizes, inside the domain of every term."""
    rng = np.random.default_rng(seed)
    pool = CANDIDATES_PER_POINT * count
    points = np.column_stack([_draws(basis.expressions, s, pool, rng) for s in basis.states])
    # A law may have a domain of its own, most often the positive orthant.
    points[::4] = np.abs(points[::4])
    usable = np.abs(basis(points)) < LARGEST_VALUE
    points = points[usable.all(axis=1)][:count]
    if len(points) < count:
        raise _out_of_reach(basis.terms[usable.sum(axis=0).argmin()], "is undefined")
    for term, values in zip(basis.terms, basis(points).T, strict=True):
        if not values.any():
            raise _out_of_reach(term, "is zero")
    return points


def _draws(
    terms: Sequence[Expression], state: str, count: int, rng: np.random.Generator
) -> Float[np.ndarray, " count"]:
    """Values of one state. Its own terms sift them, or ten logarithms would pass one in 1,024."""
    centres = rng.choice(_landmarks(terms, state), count) * rng.choice([-1, 1], count)
    values = centres * np.exp(rng.normal(size=count) * rng.choice([1, 1, 1, 0.1, 0.003], count))
    usable = np.ones(count, dtype=bool)
    for term in terms:
        if term.variables == (state,):
            usable &= np.abs(term({state: values})) < LARGEST_VALUE
    return values[usable][rng.integers(usable.sum(), size=count)] if usable.any() else values


def _landmarks(terms: Sequence[Expression], state: str) -> list[float]:
    """Sizes at which something happens: ``log(T - 273)`` needs 273, ``tanh(1000*v)`` 1/1000."""
    constants = {
        abs(argument.value)
        for term in terms
        for node in tree.walk(term.tree)
        if isinstance(node, tree.Call) and state in tree.variables_of(node)
        for argument in node.arguments[: 1 if node.function == "**" else None]
        if isinstance(argument, tree.Number) and argument.value != 0
    }
    return sorted({1.0, *constants, *(1 / constant for constant in constants)})


def _out_of_reach(term: str, fault: str) -> ValueError:
    return ValueError(
        f"The term {quoted(term)} {fault} nearly everywhere that the law was tried. "
        "Shift or rescale the states, or pass typical states as points=."
    )
