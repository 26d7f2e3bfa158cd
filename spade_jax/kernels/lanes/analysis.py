"""What can be read off a jaxpr before it is batched."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

LAPACK = {
    *("cholesky", "custom_linear_solve", "eig", "eigh", "geqp3", "geqrf", "lu", "qr", "schur"),
    *("svd", "triangular_solve"),
}
# Short sums are written out term by term, which XLA fuses and vectorises; it does neither for
# its own reductions. Longer sums and larger products are left to its library routines.
MOST_TERMS = 32
MOST_PRODUCTS = 10_000


def live_equations(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The equations that the outputs depend on, or that have effects."""
    needed, live = _variables(jaxpr.outvars), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed |= _variables(equation.invars)
            live.append(equation)
    return live[::-1]


def calls_lapack(equations: Sequence[JaxprEqn]) -> bool:
    """Whether any operation is one that can deadlock XLA's CPU thread pool when it is batched."""
    return _anywhere(equations, lambda equation: equation.primitive.name in LAPACK)


def has_long_product(equation: JaxprEqn) -> bool:
    """Whether the operation holds a matrix product that is too large to write out."""

    def is_long_product(inner: JaxprEqn) -> bool:
        if inner.primitive.name != "dot_general":
            return False
        return not is_short_sum(inner, inner.params["dimension_numbers"][0][0])

    return _anywhere([equation], is_long_product)


def is_short_sum(equation: JaxprEqn, axes: Sequence[int]) -> bool:
    """Whether a sum over these axes of the first operand is worth writing out."""
    count = math.prod(shape_of(equation.invars[0])[axis] for axis in axes)
    results = math.prod(shape_of(equation.outvars[0]))
    return 0 < count <= MOST_TERMS and count * results <= MOST_PRODUCTS


def is_long(variable: Any) -> bool:
    """Whether one problem's array has an axis long enough to be vectorised by itself."""
    return max(shape_of(variable), default=0) > MOST_TERMS


def feeding_long_products(equations: Sequence[JaxprEqn]) -> set[Any]:
    """The long arrays that end in a library product, which needs the batch axis first.

    Computing them that way from the start saves transposing them.
    """
    feeding: set[Any] = set()
    for equation in reversed(equations):
        if has_long_product(equation) or not feeding.isdisjoint(equation.outvars):
            feeding.update(filter(is_long, _variables(equation.invars)))
    return feeding


def batched_carry(body: Jaxpr, batched: list[bool], first: int, last: int) -> list[bool]:
    """Which of a loop's carried values come to depend on the batch. Counters must not."""
    while True:
        tainted = {v for v, flag in zip(body.invars, batched, strict=True) if flag}
        for equation in body.eqns:
            if not tainted.isdisjoint(_variables(equation.invars)):
                tainted.update(equation.outvars)
        outputs = [not isinstance(v, Literal) and v in tainted for v in body.outvars]
        carried = [old or new for old, new in zip(batched[first:last], outputs, strict=False)]
        if carried == batched[first:last]:
            return carried
        batched = [*batched[:first], *carried, *batched[last:]]


def shape_of(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def _anywhere(equations: Sequence[JaxprEqn], test: Callable[[JaxprEqn], bool]) -> bool:
    return any(
        test(equation) or any(_anywhere(j.eqns, test) for j in jaxprs_in_params(equation.params))
        for equation in equations
    )


def _variables(atoms: Sequence[Any]) -> set[Any]:
    return {atom for atom in atoms if not isinstance(atom, Literal)}
