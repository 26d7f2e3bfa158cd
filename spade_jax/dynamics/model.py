"""From trajectories to a verdict and a fitted system, in one call."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spade_jax._text import plain
from spade_jax.decisions.fit_table import Priors, decide
from spade_jax.dynamics import _summary
from spade_jax.dynamics._symbolic.energy import Hamiltonian, hamiltonian_of
from spade_jax.dynamics._symbolic.formulas import formula
from spade_jax.dynamics.accelerations import coefficient_names, first_order, hypothesis_of
from spade_jax.dynamics.recording import Recording, checked_recording
from spade_jax.dynamics.simulation import free_run
from spade_jax.dynamics.trajectories import Summary, weak_form
from spade_jax.features import Basis
from spade_jax.features.parser import backticked

MOST_SIMULATED = 20_000
POINTS = 256


@dataclass(frozen=True, eq=False, repr=False)
class TrajectoryFit:
    """The decision on measured trajectories, and the system that it gives. Prints as a report."""

    decision: Any  # the result of fit, select or discover
    summary: Summary
    basis: Basis
    order: int
    recording: Recording  # the longest unbroken run of samples
    _points: Float[np.ndarray, "points variables"]
    _couplings: set[str] = dataclasses.field(default_factory=set)

    @property
    def field(self) -> Callable[[Any], Array]:
        """The fitted vector field in JAX, from (..., states and inputs) to (..., states).

        For second order the states are the positions and then the velocities.
        """
        whole = first_order(self.basis, self.order)
        theta = whole.filled(self.decision.theta)
        return lambda x: whole.basis.field(jnp.asarray(theta))(jnp.asarray(x))

    @cached_property
    def equations(self) -> list[str]:
        """The fitted equations as text, one for each measured state."""
        sizes = np.nan_to_num(abs(self.basis(self._points))).max(axis=0)
        rows = self.decision.theta.reshape(-1, len(sizes))
        primes = "'" * self.order
        return [
            f"{backticked(state)}{primes} = {formula(row, self.basis.expressions, sizes)}"
            for state, row in zip(self.recording.names, rows, strict=True)
        ]

    @cached_property
    def hamiltonian(self) -> Hamiltonian | None:
        """``H(x)`` in JAX if the fitted field has one, as when that prior is kept, or else None."""
        whole = first_order(self.basis, self.order)
        errors = whole.filled(self.decision.se_free)
        points = self._points[:, : len(self.basis.states)]
        return hamiltonian_of(whole.basis, whole.filled(self.decision.theta), errors, points)

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the verdict."""
        return _summary.cautions(self.decision, self.summary, self._couplings)

    def simulate(self, theta: Any = None) -> Float[np.ndarray, "samples measured"]:
        """A free run at the times of ``recording``, with only its start fitted to the data."""
        whole = first_order(self.basis, self.order)
        theta = whole.filled(self.decision.theta if theta is None else theta)
        return free_run(whole.basis, theta, self.recording, self.summary.window)

    def to_dict(self) -> dict[str, Any]:
        """The decision's fields as JSON data, with coefficients by state and then by term."""
        record = self.decision.to_dict()
        for group in "coefficients", "standard_errors":
            record[group] = {kind: self._by_state(own) for kind, own in record[group].items()}
        return record | {
            "order": self.order,
            "fitted_equations": self.equations,
            "hamiltonian": self.hamiltonian and self.hamiltonian.formula,
            "summary": plain(self.summary),
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        system = self.equations + ([repr(self.hamiltonian)] if self.hamiltonian else [])
        return _summary.report(self.decision, system, self.summary, self.warnings)

    def _by_state(self, values: Mapping[str, float]) -> dict[str, dict[str, float]]:
        numbers = iter(values.values())
        return {s: {term: next(numbers) for term in self.basis.terms} for s in self.recording.names}


def fit_trajectories(
    basis: Basis,
    t: Any,
    x: Any,
    prior: Priors,
    *,
    order: int = 1,
    window: int | None = None,
    rate: float | None = None,
    **keywords: Any,
) -> TrajectoryFit:
    """``from_trajectories`` and then ``fit``, with the fitted system as text and as functions.

    The prior may be text. A dict of named priors runs ``select`` with ``nested=True``, or
    ``discover`` with ``q``. Other keywords are passed on.

    >>> from spade_jax.features import from_terms
    >>> t = np.arange(400) / 20
    >>> q = np.exp(-t / 20) * np.cos(2 * t) + np.random.default_rng(0).normal(0, 0.01, 400)
    >>> model = fit_trajectories(from_terms("q, v", "q, v"), t, q, "hamiltonian", order=2)
    >>> model.decision.rejected, model.decision.theta.round(1).tolist()
    (True, [-4.0, -0.1])
    """
    recording = checked_recording(basis, t, x, order, rate)
    laws: Any
    if isinstance(prior, Mapping):
        laws = {name: hypothesis_of(basis, own, order) for name, own in prior.items()}
    else:
        laws = hypothesis_of(basis, prior, order)
        if isinstance(prior, str) and (keywords.get("nested") or keywords.get("q")):
            laws = {prior: laws}
    Phi, z, summary, longest = weak_form(basis, recording, window)
    decision = decide(Phi, z, laws, names=coefficient_names(basis, order), **keywords)
    shown = longest.take(slice(MOST_SIMULATED))
    couplings = {
        text
        for law in (laws.values() if isinstance(laws, Mapping) else [laws])
        for text, row in zip(law.texts, law.rows, strict=True)
        if np.count_nonzero(row) > 1 and order == 2 and len(recording.names) > 1
    }
    points = _points(recording, order)
    return TrajectoryFit(decision, summary, basis, order, shown, points, couplings)


def _points(recording: Recording, order: int) -> Float[np.ndarray, "points variables"]:
    """Random states and inputs from the ranges that the recording covers."""
    within = np.diff(recording.trial) == 0
    velocities = np.diff(recording.x, axis=0)[within] / np.diff(recording.t)[within, None]
    parts = [recording.x, *[velocities] * (order - 1), recording.u]
    low, high = (np.concatenate([end(part, axis=0) for part in parts]) for end in (np.min, np.max))
    return np.random.default_rng(0).uniform(low, high, (POINTS, len(low)))
