"""The Hamiltonian of a fitted field, as a function and, where it has one, as a formula."""

import re
from collections.abc import Callable, Iterator
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from spade_jax.features import Basis, Expression, parse
from spade_jax.features.formulas import factor, formula
from spade_jax.features.parser import backticked
from spade_jax.priors.curved import jacobians
from spade_jax.priors.fields import hamiltonian
from spade_jax.priors.law import autonomous

NODES = 32
TOLERANCE = 1e-8
PRIMITIVES = {"sin": "cos", "cos": "sin", "sinh": "cosh", "cosh": "sinh"}
Points = Float[np.ndarray, "points states"]


class Hamiltonian:
    """``H(x)`` in JAX, for states on the last axis and no input. The first mass is taken as 1.

    ``formula`` is its text, or None if no sum of simple terms gives it.
    """

    def __init__(self, basis: Basis, theta: np.ndarray, form: np.ndarray, points: Points) -> None:
        gradient = _transformed(basis, theta, form)
        self.formula: str | None = None
        self._function = _line_integral(gradient, points.mean(axis=0))
        distinct = {term.key: term for term in _candidates(autonomous(basis))}
        candidates = Basis(basis.states, tuple(distinct.values()))
        if (weights := _match(candidates, gradient(points), points)) is not None:
            used = Basis(basis.states, tuple(compress(candidates.expressions, weights)))
            kept = weights[weights != 0]
            # Each is shown, however small its units make it beside the others.
            self.formula = formula(kept, used.expressions, 1 / abs(kept))
            self._function = lambda x: jnp.dot(used(x), kept, precision="highest")

    def __call__(self, x: ArrayLike) -> Array:
        return self._function(jnp.asarray(x, float))

    def __repr__(self) -> str:
        return f"H = {self.formula or 'the line integral of the field, from the mean state'}"


def hamiltonian_of(
    basis: Basis, theta: np.ndarray, errors: np.ndarray, points: Points
) -> Hamiltonian | None:
    """The field's Hamiltonian, if it has one to within a sliver of the standard ``errors``."""
    try:
        masses = _masses(basis, theta, points)
        rows = np.asarray(hamiltonian(basis, masses=masses.tolist()).constraints)
    except ValueError:  # the law cannot be stated on this basis, or with positive masses
        return None
    if np.any(abs(rows @ theta) > TOLERANCE * (abs(rows) @ (abs(theta) + errors))):
        return None
    return Hamiltonian(basis, theta, _canonical(masses), points)


def _canonical(masses: np.ndarray) -> np.ndarray:
    return np.kron([[0, -1], [1, 0]], np.diag(masses))


def _transformed(basis: Basis, theta: np.ndarray, form: np.ndarray) -> Callable[[Any], Any]:
    """The field without inputs, turned into what is the gradient of H if there is one."""
    rates = theta.reshape(len(basis.states), -1)[:, ~basis.uses_input]
    return autonomous(basis).field(form @ rates)


def _masses(basis: Basis, theta: np.ndarray, points: Points) -> np.ndarray:
    """The masses nearest to 1 among those that leave the least curl, which is linear in them."""
    half = len(basis.states) // 2
    if half < 2:
        return np.ones(half)
    slopes = np.array(
        [jacobians(_transformed(basis, theta, _canonical(own)), points) for own in np.eye(half)]
    )
    curls = np.nan_to_num(slopes - slopes.mT).reshape(half, -1).T
    curls[abs(curls) < TOLERANCE * np.nan_to_num(abs(slopes)).max()] = 0
    return np.append(1, 1 - np.linalg.lstsq(curls[:, 1:], curls.sum(axis=1), TOLERANCE)[0])


def _line_integral(gradient: Callable[[Any], Any], origin: np.ndarray) -> Callable[[Array], Array]:
    nodes, weights = np.polynomial.legendre.leggauss(NODES)

    def integral(x: Array) -> Array:
        start = jnp.broadcast_to(jnp.asarray(origin, x.dtype), x.shape)
        slopes = jax.vmap(lambda s: jnp.sum(gradient(start + s * (x - start)) * (x - start), -1))
        return jnp.tensordot(weights / 2, slopes(jnp.asarray(nodes + 1, x.dtype) / 2), 1)

    return integral


def _candidates(basis: Basis) -> Iterator[Expression]:
    """Terms whose derivatives may lie in the basis: a power more, or a sine for a cosine."""
    for term in basis.expressions:
        degrees: list[Any] = [term.degree_in(state) for state in basis.states]
        is_monomial = None not in degrees and parse(_monomial(basis, degrees)).key == term.key
        for raised, state in enumerate(basis.states):
            if is_monomial:
                yield parse(_monomial(basis, np.add(degrees, np.eye(len(degrees))[raised])))
            else:
                yield parse(f"{backticked(state)}*{factor(term)}")
        if not is_monomial:
            yield term
        for call in re.finditer(rf"\b({'|'.join(PRIMITIVES)})(?=\()", term.text):
            yield parse(term.text[: call.start()] + PRIMITIVES[call[0]] + term.text[call.end() :])


def _monomial(basis: Basis, degrees: Any) -> str:
    pairs = zip(map(backticked, basis.states), degrees, strict=True)
    return "*".join(name + f"**{d:g}" * bool(d != 1) for name, d in pairs if d) or "1"


def _match(candidates: Basis, gradient: Points, points: Points) -> np.ndarray | None:
    """The weights at which the candidates have this gradient, if any do."""
    slopes = jacobians(candidates, points).mT
    sizes = abs(gradient).max(axis=0)
    if not np.isfinite(slopes).all() or not sizes.all():
        return None
    design = (slopes / sizes[:, None]).reshape(gradient.size, -1)
    lengths, wanted = abs(design).max(axis=0) + np.finfo(float).tiny, (gradient / sizes).ravel()
    weights = np.linalg.lstsq(design / lengths, wanted)[0]
    weights[abs(weights) < TOLERANCE] = 0
    exact = abs(design / lengths @ weights - wanted).max() < 10 * TOLERANCE
    return weights / lengths if exact else None
