"""Second-order systems: ``q' = v`` is known, so only the accelerations have coefficients."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spade_jax._text import listed
from spade_jax.features import Basis, parse
from spade_jax.features.basis import require_basis
from spade_jax.features.parser import backticked
from spade_jax.kernels import Prior
from spade_jax.priors.coefficients import Coefficients

ROUNDING = 1e-12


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
