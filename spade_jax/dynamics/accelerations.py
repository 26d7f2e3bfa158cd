"""Second-order systems: ``q' = v`` is known, so only the accelerations have coefficients."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spade_jax.decisions.names import Names, checked_hypothesis
from spade_jax.dynamics.recording import measured_states
from spade_jax.features import Basis, parse
from spade_jax.features.parser import backticked, split_list
from spade_jax.kernels import Prior
from spade_jax.priors import from_text
from spade_jax.priors.equations import with_state
from spade_jax.priors.hypothesis import Hypothesis, PriorLike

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


def second_order(basis: Basis, prior: Prior | str) -> Prior:
    """What a prior says of the accelerations, for the rows of ``from_trajectories(order=2)``.

    The prior is text, or is built on the basis, whose states are positions and then velocities. In
    text, ``q[term]`` and ``v[term]`` both mean the coefficient of the term in ``q''``. With one
    position, so does ``[term]``.

    >>> from spade_jax.features import from_terms
    >>> second_order(from_terms("q, v", "sin(q), v"), "hamiltonian").equations()
    ['q[v] = 0']
    """
    return hypothesis_of(basis, prior, order=2).prior


def coefficient_names(basis: Basis, order: int) -> Names:
    """Each equation goes by the state that was measured."""
    return Names.of(basis.terms, measured_states(basis, order))


def hypothesis_of(basis: Basis, prior: PriorLike, order: int) -> Hypothesis:
    """A prior as a law on the fitted coefficients, with written equations kept as they are."""
    names = coefficient_names(basis, order).coefficients
    if not isinstance(prior, str):
        if order == 2 and isinstance(prior, Prior) and prior.size == basis.size:
            return _given_kinematics(prior, first_order(basis, order), names)
        return checked_hypothesis(prior, coefficient_names(basis, order))
    if order == 1 or not split_list(prior):
        return Hypothesis.from_text(prior, basis)
    whole, laws = first_order(basis, order), []
    for item in split_list(prior):
        if "=" in item or item.lower().startswith("absent"):
            laws.append(_on_accelerations(item, basis, names))
        else:
            laws.append(_given_kinematics(from_text(item, whole.basis), whole, names))
    _, rows, targets, texts = zip(*laws, strict=True)
    return _law(np.vstack(rows), np.concatenate(targets), sum(texts, ()), names)


def _on_accelerations(text: str, basis: Basis, names: Sequence[str]) -> Hypothesis:
    if len(basis.states) == 2 and "=" in text:
        text = with_state(text, basis.states[0])
    written = Hypothesis.from_text(text, basis)
    rows = np.add(*np.hsplit(written.rows, 2))
    law = _law(rows, written.target, written.texts, names)
    return law if "=" in text else Hypothesis.from_prior(law.prior)


def _given_kinematics(prior: Prior, whole: FirstOrder, names: Sequence[str]) -> Hypothesis:
    if prior.size != whole.basis.size:
        raise ValueError(
            "The prior is built on a basis that cannot state q' = v, since a velocity is not among "
            "its terms.\nAdd the velocities to the terms, or give the prior as text."
        )
    rows, target = np.asarray(prior.constraints), np.asarray(prior.target)
    rest = target - rows @ whole.known
    rest[abs(rest) < ROUNDING * abs(target)] = 0
    try:
        return Hypothesis.from_prior(
            Prior.from_constraints(rows[:, whole.places], rest, names=names)
        )
    except ValueError:
        raise ValueError(
            "No second-order system in these terms obeys the prior, given that each position "
            "changes at its velocity.\nAdd terms, or choose another prior."
        ) from None


def _law(
    rows: np.ndarray, target: np.ndarray, texts: tuple[str, ...], names: Sequence[str]
) -> Hypothesis:
    return Hypothesis(Prior.from_constraints(rows, target, names=names), rows, target, texts)
