"""The law that some energy is conserved, whatever the order of the states and the masses.

In a system of second order ``q' = v`` is known, so only the accelerations have coefficients.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spade_jax._checks import require_memory
from spade_jax._text import listed
from spade_jax.features import Basis, parse
from spade_jax.features.basis import require_basis
from spade_jax.features.tree import backticked
from spade_jax.kernels import CurvedPrior, Prior
from spade_jax.kernels.priors.curved import STARTS
from spade_jax.kernels.priors.manifolds import Lossless
from spade_jax.priors.curved import generic_rank
from spade_jax.priors.equations import Coefficients
from spade_jax.priors.fields import Origin, Points, degrees_of_freedom, gradient_flow, hamiltonian

ROUNDING = 1e-12

Matrices = Float[np.ndarray, "count side side"]


def lossless(basis: Basis, *, order: int = 1, points: Points = None) -> Prior | CurvedPrior:
    """``x' = J grad H`` for some energy H and some constant skew matrix J.

    That covers any order of the states, unknown masses and a uniform magnetic force, but not a
    mass that depends on position. Terms that use an input are left free.

    Args:
        basis: The terms of the field, with an even number of states.
        order: With 2, the states are positions and then velocities, and the prior is on the
            accelerations alone: ``M q'' = -grad V + B q'``, with M symmetric and B skew.
        points: States to try the law at, in place of random ones.

    Returns:
        A curved prior. With two states the law is ``hamiltonian``, and so a linear ``Prior``.

    >>> from spade_jax.features import polynomial
    >>> lossless(polynomial("x1, v1, x2, v2", degree=1)).codimension
    2
    """
    half, coefficients = degrees_of_freedom(basis), coefficients_of(basis, order)
    origin, names = Origin("lossless", basis, order), coefficients.names
    require_memory(
        30 * STARTS * len(names) ** 2, "The prior lossless", "Use fewer terms, or hamiltonian."
    )
    if half == 1 or order == 2:
        forces = coefficients.law(lambda whole: hamiltonian(whole, points=points))
    else:
        forces = gradient_flow(basis, points=points)
    if half == 1:
        return replace(forces, origin=origin)
    side = 2 * half // order
    spanning = np.asarray(forces.basis).T
    if isinstance(coefficients, Accelerations):
        spanning = np.vstack([spanning, _gyroscopic(coefficients)])
    curls = Prior.from_basis(spanning.T).constraints if len(spanning) else forces.constraints
    driven = np.tile(basis.uses_input, side)
    fields, free, curls = (
        rows.reshape(len(rows), side, len(basis.terms))
        for rows in (spanning[~spanning[:, driven].any(axis=1)], np.eye(len(names))[driven], curls)
    )
    matrices = skew_matrices(side) if order == 1 else _symmetric_matrices(side)
    dimension = _dimension(matrices, fields) + len(free)
    if dimension == len(names) or not len(fields):
        return replace(forces if dimension < len(names) else coefficients.prior([]), origin=origin)
    return Lossless(len(names), dimension, names, matrices, fields, free, curls, origin)


class FirstOrder(NamedTuple):
    """The system as one of first order: ``known``, with the fitted coefficients at ``places``."""

    basis: Basis
    known: Float[np.ndarray, " size"]
    places: Int[np.ndarray, " p"]

    def filled(self, theta: Float[np.ndarray, " p"]) -> Float[np.ndarray, " size"]:
        """Every coefficient of ``basis``."""
        whole = self.known.copy()
        whole[self.places] = theta
        return whole


def measured_states(basis: Basis, order: int) -> tuple[str, ...]:
    """The states that the data hold: all of them, or for second order the first half."""
    require_basis(basis)
    if order not in (1, 2):
        raise ValueError(f"order is {order!r}. It must be 1, or 2 for positions alone.")
    if len(basis.states) % order:
        raise ValueError(
            "With order=2 the states of the basis are the positions and then their velocities, "
            f"but there are {len(basis.states)}: {listed(basis.states)}."
        )
    return basis.states[: len(basis.states) // order]


def first_order(basis: Basis, order: int) -> FirstOrder:
    """For second order, the basis gains any velocity that is not among its terms."""
    count = len(measured_states(basis, order))
    velocities = [parse(backticked(name)) for name in basis.states[count:]]
    present = {term.key for term in basis.expressions}
    added = tuple(term for term in velocities if term.key not in present)
    whole = Basis(basis.states, basis.expressions + added, basis.inputs)
    known = np.zeros(whole.size)
    for position, velocity in zip(basis.states, velocities, strict=False):
        known[whole.index(position, velocity.text)] = 1
    grid = np.arange(whole.size).reshape(len(basis.states), -1)
    return FirstOrder(whole, known, grid[-count:, : len(basis.terms)].ravel())


class Accelerations(Coefficients):
    """The coefficients of the accelerations. Each goes by its position, or by its velocity."""

    order = 2

    def __init__(self, basis: Basis) -> None:
        positions = measured_states(basis, 2)
        super().__init__(Basis(positions, basis.expressions, basis.variables[len(positions) :]))
        self.system, self.whole = basis, first_order(basis, 2)

    def position(self, state: str | None, term: str) -> int:
        if not state:
            return super().position(state, term)
        assert self.system is not None
        return self.system.index(state.strip("`"), term) % len(self.names)

    def law(self, build: Callable[[Basis], Prior]) -> Prior:
        return self.given_kinematics(build(self.whole.basis))

    def given_kinematics(self, prior: Prior) -> Prior:
        """What is left of a prior on the whole system, once ``q' = v`` is put in."""
        if prior.size != self.whole.basis.size:
            raise ValueError(
                "The prior is built on a basis that cannot state q' = v, since a velocity is not "
                "among its terms.\nAdd the velocities to the terms, or give the prior as text."
            )
        rows, target = np.asarray(prior.constraints), np.asarray(prior.target)
        rest = target - rows @ self.whole.known
        rest[abs(rest) < ROUNDING * abs(target)] = 0
        try:
            left = Prior.from_constraints(rows[:, self.whole.places], rest, names=self.names)
        except ValueError:
            raise ValueError(
                "No second-order system in these terms obeys the prior, given that each position "
                "changes at its velocity.\nAdd terms, or choose another prior."
            ) from None
        origin = prior.origin and prior.origin._replace(basis=self.system, order=2)
        return replace(left, origin=origin, law=prior.law)


def coefficients_of(basis: Basis, order: int) -> Coefficients:
    """The coefficients that a system of this order leaves to fit."""
    return Accelerations(basis) if order == 2 else Coefficients(basis)


def skew_matrices(side: int) -> Matrices:
    """A basis of the skew matrices, one for each pair of states."""
    units = np.eye(side)
    return np.array([np.outer(b, a) - np.outer(a, b) for a, b in combinations(units, 2)])


def _symmetric_matrices(side: int) -> Matrices:
    pairs = combinations_with_replacement(np.eye(side), 2)
    return np.array([np.outer(a, b) + np.outer(b, a) for a, b in pairs])


def _gyroscopic(coefficients: Accelerations) -> Float[np.ndarray, "forces p"]:
    """The forces ``B @ v`` that do no work, for the velocities that are among the terms."""
    states, keys = coefficients.whole.basis.states, [term.key for term in coefficients.terms]
    velocities = [parse(backticked(name)).key for name in states[len(states) // 2 :]]
    places = np.equal.outer(velocities, keys)
    forces = (skew_matrices(len(velocities)) @ places).reshape(-1, len(coefficients.names))
    return forces[np.count_nonzero(forces, axis=1) == 2]


def _dimension(matrices: Matrices, fields: Float[np.ndarray, "count side terms"]) -> int:
    """The rank of the slopes of ``matrix @ field`` at a random point."""
    if not len(fields):
        return 0
    rng = np.random.default_rng(0)
    fields = fields / abs(fields).max(axis=(1, 2), keepdims=True)
    matrix, field = (
        np.tensordot(rng.normal(size=len(stack)), stack, 1) for stack in (matrices, fields)
    )
    slopes = np.concatenate([matrices @ field, matrix @ fields])
    return generic_rank(slopes.reshape(1, len(slopes), -1))
