"""Laws of vector fields. Each takes a basis, and leaves free the terms that use an input.

``points`` is as in ``from_law``: states to try the law at, in place of random ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from spade_jax._text import listed
from spade_jax.features import Basis, Expression
from spade_jax.features.basis import require_basis
from spade_jax.features.expression import parse_terms
from spade_jax.kernels import Prior
from spade_jax.priors.derivation import sample_points
from spade_jax.priors.law import Field, Point, autonomous, derived
from spade_jax.priors.matrices import square_matrices

Points = ArrayLike | None


class Origin(NamedTuple):
    """Which law of energy a prior states, and on what system, so that a report can say more."""

    law: str
    basis: Basis
    order: int = 1


def hamiltonian(
    basis: Basis, *, masses: Sequence[float] | None = None, points: Points = None
) -> Prior:
    """``q' = dH/dp`` and ``p' = -dH/dq`` for some H. States are the positions, then the momenta.

    Args:
        basis: The terms of the field.
        masses: One for each position, if the second half of the states are velocities.
        points: States to try the law at, in place of random ones.

    Returns:
        The linear ``Prior``.

    >>> from spade_jax.features import polynomial
    >>> hamiltonian(polynomial(["q", "p"], degree=3)).dimension
    14
    """
    form = _symplectic_form(basis, masses)
    prior = derived(lambda field, x: _upper(_curl(form, field, x)), basis, points=points)
    return replace(prior, origin=Origin("hamiltonian", basis))


def port_hamiltonian(
    basis: Basis, *, masses: Sequence[float] | None = None, points: Points = None
) -> Prior:
    """Hamiltonian apart from linear damping, ``p' = -dH/dq - D p``, for any constant matrix D.

    Args:
        basis: The terms of the field.
        masses: One for each position, if the second half of the states are velocities.
        points: States to try the law at, in place of random ones.

    Returns:
        The linear ``Prior``.

    >>> from spade_jax.features import polynomial
    >>> port_hamiltonian(polynomial(["q", "p"], degree=3)).dimension
    15
    """
    form = _symplectic_form(basis, masses)
    unforced, half = autonomous(basis), len(form) // 2
    anchors = (
        sample_points(unforced, 256, seed=1000) if points is None else np.asarray(points, float)
    )
    # Small terms at the anchor cannot drown those at the point that is compared with it.
    anchor = anchors[np.nanargmin(np.abs(unforced(anchors)).max(axis=1))]
    damped = np.zeros_like(form)
    damped[:half, half:] = 1

    def law(field: Field, x: Point) -> Array:
        # Damping adds a constant to the block that pairs positions with momenta.
        return _upper(_curl(form, field, x) - damped * _curl(form, field, jnp.asarray(anchor)))

    return replace(derived(law, basis, points=points), origin=Origin("port-hamiltonian", basis))


def divergence_free(basis: Basis, *, points: Points = None) -> Prior:
    """The flow keeps volumes. Beyond two states this is weaker than being Hamiltonian.

    Args:
        basis: The terms of the field.
        points: States to try the law at, in place of random ones.

    Returns:
        The linear ``Prior``.

    >>> from spade_jax.features import polynomial
    >>> divergence_free(polynomial(["x", "y", "z"], degree=1)).codimension
    1
    """
    prior = derived(lambda field, x: jnp.trace(jax.jacfwd(field)(x)), basis, points=points)
    return replace(prior, law="divergence-free")


def gradient_flow(basis: Basis, *, points: Points = None) -> Prior:
    """``x' = -grad V`` for some potential V.

    Args:
        basis: The terms of the field.
        points: States to try the law at, in place of random ones.

    Returns:
        The linear ``Prior``.

    >>> from spade_jax.features import polynomial
    >>> print(gradient_flow(polynomial(["x", "y"], degree=1)).equations()[0])
    x[y] - y[x] = 0
    """
    require_basis(basis)
    identity = np.eye(len(basis.states))
    prior = derived(lambda field, x: _upper(_curl(identity, field, x)), basis, points=points)
    return replace(prior, law="gradient-flow")


def conserved(basis: Basis, quantity: Any = None, *, points: Points = None) -> Prior:
    """A given quantity never changes: by default, the total of the states.

    Args:
        basis: The terms of the field.
        quantity: A weight for each state, an expression, or a JAX function of the state vector.
            Rows of weights, a list of expressions or a vector function conserve several at once.
        points: States to try the law at, in place of random ones.

    Returns:
        The linear ``Prior``.

    >>> from spade_jax.features import polynomial
    >>> conserved(polynomial(["q", "p"], degree=1), "q**2 + p**2").dimension
    1
    """
    require_basis(basis)
    function = _as_function(np.ones(len(basis.states)) if quantity is None else quantity, basis)
    prior = derived(lambda field, x: jax.jvp(function, (x,), (field(x),))[1], basis, points=points)
    named = quantity if isinstance(quantity, str) else "given"
    return replace(prior, law="conserved" if quantity is None else f"conserved({named})")


def equivariant(
    basis: Basis,
    matrices: ArrayLike | Sequence[ArrayLike] = (),
    *,
    generators: ArrayLike | Sequence[ArrayLike] = (),
    points: Points = None,
) -> Prior:
    """Symmetry: ``f(M x) = M f(x)`` for each matrix, and for ``exp(t G)`` of each Lie generator.

    Args:
        basis: The terms of the field.
        matrices: One matrix M that acts on the states, or several.
        generators: One generator G, or several.
        points: States to try the law at, in place of random ones.

    Returns:
        The linear ``Prior``.

    >>> from spade_jax.features import polynomial
    >>> equivariant(polynomial(["x", "y"], degree=3), generators=[[0, -1], [1, 0]]).dimension
    4
    """
    require_basis(basis)
    maps = square_matrices(matrices, len(basis.states))
    flows = square_matrices(generators, len(basis.states))
    if not maps and not flows:
        raise ValueError("A symmetry needs at least one matrix or generator.")

    def law(field: Field, x: Point) -> list[Array]:
        finite = [field(matrix @ x) - matrix @ field(x) for matrix in maps]
        return finite + [jax.jvp(field, (x,), (flow @ x,))[1] - flow @ field(x) for flow in flows]

    return replace(derived(law, basis, points=points), law="equivariant")


def time_reversible(basis: Basis, reversal: Any = None, *, points: Points = None) -> Prior:
    """Motion played backwards is a motion too: ``f(R x) = -R f(x)``.

    Args:
        basis: The terms of the field.
        reversal: R, or the names of the states that change sign: by default the second half.
        points: States to try the law at, in place of random ones.

    Returns:
        The linear ``Prior``.

    >>> from spade_jax.features import from_terms
    >>> print(*time_reversible(from_terms(["q", "p"], ["q", "p"])).equations(), sep=", ")
    q[q] = 0, p[p] = 0
    """
    require_basis(basis)
    if reversal is None:
        reversal = basis.states[degrees_of_freedom(basis) :]
    if _is_text(reversal):
        flipped = [reversal] if isinstance(reversal, str) else list(reversal)
        if not set(flipped) <= set(basis.states):
            raise ValueError(f"Only states can change sign: choose from {listed(basis.states)}.")
        reversal = np.diag([-1 if state in flipped else 1 for state in basis.states])
    maps = square_matrices(reversal, len(basis.states))
    prior = derived(lambda f, x: [f(m @ x) + m @ f(x) for m in maps], basis, points=points)
    return replace(prior, law="time-reversible")


def degrees_of_freedom(basis: Basis) -> int:
    """Half the number of states, which must be even."""
    require_basis(basis)
    if len(basis.states) % 2:
        raise ValueError(
            "This law needs an even number of states, the positions and then their momenta, "
            f"but there are {len(basis.states)}: {listed(basis.states)}."
        )
    return len(basis.states) // 2


def _symplectic_form(basis: Basis, masses: Sequence[float] | None) -> np.ndarray:
    """The matrix that turns a Hamiltonian field into the gradient of its H."""
    half = degrees_of_freedom(basis)
    diagonal = np.ones(half) if masses is None else np.atleast_1d(np.asarray(masses, dtype=float))
    if diagonal.shape != (half,) or not np.all(np.isfinite(diagonal) & (diagonal > 0)):
        raise ValueError(f"Give one positive mass for each of the {half} positions, not {masses}.")
    return np.kron([[0, -1], [1, 0]], np.diag(diagonal))


def _curl(form: np.ndarray, field: Field, x: Point) -> Float[Array, "states states"]:
    """Zero where ``form @ field`` is a gradient."""
    jacobian = form @ jax.jacfwd(field)(x)
    return jacobian - jacobian.T


def _upper(matrix: Array) -> Array:
    return matrix[np.triu_indices(len(matrix), 1)]


def _is_text(value: object) -> bool:
    items = value if isinstance(value, list | tuple) else [value]
    return bool(items) and all(isinstance(item, str | Expression) for item in items)


def _as_function(quantity: Any, basis: Basis) -> Callable[[Point], Any]:
    if _is_text(quantity):
        expressions = parse_terms([quantity] if isinstance(quantity, Expression) else quantity)
        for expression in expressions:
            expression.require_variables(basis.states, "state")
        return lambda x: [e(dict(zip(basis.states, x, strict=True))) for e in expressions]
    if callable(quantity):
        return quantity
    weights = np.asarray(quantity, dtype=float)
    if weights.shape[-1:] != (len(basis.states),) or not np.isfinite(weights).all():
        raise ValueError(f"Give one finite weight for each of the states {listed(basis.states)}.")
    return lambda x: weights @ x
