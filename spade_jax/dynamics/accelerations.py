"""Priors on a system, as laws on the coefficients that a recording leaves to fit."""

from typing import Any

from spade_jax.decisions.names import Names, checked_hypothesis
from spade_jax.features import Basis
from spade_jax.features.basis import require_basis
from spade_jax.kernels import Prior
from spade_jax.kernels.priors.interface import AnyPrior
from spade_jax.kernels.priors.manifolds import Lossless
from spade_jax.priors.hypothesis import Hypothesis, PriorLike
from spade_jax.priors.lossless import Accelerations, coefficients_of, measured_states


def second_order(basis: Basis, prior: AnyPrior | str) -> Any:
    """What a prior says of the accelerations, for the rows of ``from_trajectories(order=2)``.

    Args:
        basis: The terms, whose states are positions and then velocities.
        prior: One built on the basis, or text, where ``q[term]`` and ``v[term]`` both mean the
            coefficient of the term in ``q''``. With one position, so does ``[term]``.

    Returns:
        The prior on the accelerations' coefficients.

    >>> from spade_jax.features import from_terms
    >>> second_order(from_terms("q, v", "sin(q), v"), "hamiltonian").equations()
    ['q[v] = 0']
    """
    require_basis(basis)
    return hypothesis_of(basis, prior, order=2).prior


def coefficient_names(basis: Basis, order: int) -> Names:
    """Each equation goes by the state that was measured."""
    return Names.of(basis.terms, measured_states(basis, order))


def hypothesis_of(basis: Basis, prior: PriorLike, order: int) -> Hypothesis:
    """A prior as a law on the fitted coefficients, with written equations kept as they are."""
    if isinstance(prior, Lossless) and prior.origin.basis == basis:
        prior = "lossless"
    if isinstance(prior, str):
        return Hypothesis.from_text(prior, coefficients_of(basis, order))
    if order == 2 and isinstance(prior, Prior) and prior.size == basis.size:
        whole = checked_hypothesis(prior, coefficient_names(basis, 1)).prior
        prior = Accelerations(basis).given_kinematics(whole.linear("A law of second order"))
    return checked_hypothesis(prior, coefficient_names(basis, order))
