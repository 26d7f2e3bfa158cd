"""From trajectories to a verdict and a fitted system, in one call."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spade_jax._text import plain, quoted
from spade_jax.decisions.names import Title
from spade_jax.decisions.request import Priors, Request
from spade_jax.dynamics import _summary
from spade_jax.dynamics.accelerations import coefficient_names, hypothesis_of
from spade_jax.dynamics.recording import Recording, as_columns, named_numbers
from spade_jax.dynamics.simulation import FittedSystem
from spade_jax.dynamics.trajectories import Hold, Summary, usable_recording, weak_form
from spade_jax.features import Basis
from spade_jax.features.expression import formula
from spade_jax.features.tree import backticked
from spade_jax.priors.energy import Hamiltonian, hamiltonian_of
from spade_jax.priors.hypothesis import Hypothesis, PriorLike
from spade_jax.priors.lossless import first_order

MOST_SIMULATED = 20_000
POINTS = 256
# A velocity runs one way if the other direction has less than this share of its mean square.
LEAST_RETURN = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class TrajectoryFit:
    """The decision on measured trajectories, and the system that it gives. Prints as a report.

    Attributes:
        decision: The result of ``fit``, ``select`` or ``discover``.
        summary: The windows that were used, and the noise that was found.
        recording: The longest unbroken run of samples, with its ``t``, ``x`` and ``u``.

    >>> from spade_jax.features import from_terms
    >>> t = np.arange(400) / 20
    >>> fit_trajectories(from_terms("q, v", "q"), t, np.cos(t), "[q] = -1", order=2).equations
    ["q'' = -q"]
    """

    decision: Any  # the result of fit, select or discover
    summary: Summary
    basis: Basis
    order: int
    recording: Recording  # the longest unbroken run of samples
    _points: Float[np.ndarray, "points variables"]
    _times: Float[np.ndarray, " windows"] = dataclasses.field(default_factory=lambda: np.zeros(0))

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
        return _summary.cautions(self.decision, self.summary, self._times)

    @property
    def energy(self) -> Hamiltonian | None:
        """A conserved energy in JAX: that of a kept ``lossless``, or else ``hamiltonian``."""
        return getattr(self.decision, "energy", None) or self.hamiltonian

    @property
    def mass_ratios(self) -> dict[str, tuple[float, float]]:
        """Under ``lossless``, if they are identified: each mass over the first, with its error."""
        return getattr(self.decision, "mass_ratios", {})

    def predict(self, x: Any, estimate: str = "spade") -> Float[np.ndarray, "points measured"]:
        """The highest derivative at points or a table of the basis's states and inputs."""
        points = as_columns(
            np.atleast_2d(named_numbers(x, self.basis.variables)), self.basis.variables, "x"
        )
        theta = self.decision.estimate(estimate)
        return self.basis(points) @ theta.reshape(len(self.recording.names), -1).T

    def conf_int(self, alpha: float = 0.05, estimate: str = "free") -> Any:
        """The decision's ``conf_int``."""
        return self.decision.conf_int(alpha, estimate)

    def cov_params(self, estimate: str = "free") -> Any:
        """The decision's ``cov_params``."""
        return self.decision.cov_params(estimate)

    def tidy(self, alpha: float = 0.05) -> Any:
        """The decision's ``tidy``."""
        return self.decision.tidy(alpha)

    def simulate(
        self, theta: Any = None, *, start: Any = None, t: Any = None, inputs: Any = None
    ) -> Float[np.ndarray, "samples measured"]:
        """A free run of the fitted system. One that diverges ends in NaN.

        Args:
            theta: The coefficients, by default SPADE's.
            start: Every state of the basis at ``t[0]``: at second order the positions and then
                the velocities. By default it is fitted to the first samples of ``recording``.
            t: Increasing times, by default those of ``recording``.
            inputs: A row for each time, one row for all, or a function of time. They are held
                between times if the recording's were. By default they are the recording's.

        Returns:
            The measured states, with a row for each time.

        >>> from spade_jax.features import from_terms
        >>> t = np.arange(400) / 20
        >>> model = fit_trajectories(from_terms("q, v", "q"), t, np.cos(t), "[q] = -1", order=2)
        >>> model.simulate(start=[2, 0], t=[0, np.pi]).round(2).ravel().tolist()
        [2.0, -2.0]
        """
        theta = self.decision.theta if theta is None else np.ravel(theta)
        if len(theta) != len(self.decision.theta):
            raise ValueError(
                f"theta has {len(theta)} values, but the model has {len(self.decision.theta)} "
                "coefficients.\nTo run from a given state, write simulate(start=...)."
            )
        whole = first_order(self.basis, self.order)
        held = np.isin(self.basis.inputs, self.summary.held_inputs)
        system = FittedSystem(whole.basis, whole.filled(theta), held, self.recording)
        if start is None:
            start = system.fitted_start(self.summary.window)
        return system.run(start, t, inputs)

    def to_dict(self) -> dict[str, Any]:
        """The decision's fields as JSON data, with coefficients by state and then by term."""
        record = self.decision.to_dict()
        for group in "coefficients", "standard_errors":
            record[group] = {kind: self._by_state(values) for kind, values in record[group].items()}
        return record | {
            "order": self.order,
            "fitted_equations": self.equations,
            "hamiltonian": self.hamiltonian and self.hamiltonian.formula,
            "summary": plain(self.summary),
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        system = list(self.equations)
        if self.hamiltonian and not getattr(self.decision, "energy", None):
            system.append(repr(self.hamiltonian))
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
    hold: Hold = None,
    time_unit: str = "unit of time",
    **keywords: Any,
) -> TrajectoryFit:
    """``from_trajectories`` and then ``fit``, with the fitted system as text and as functions.

    Args:
        basis: The terms, in the states and any inputs.
        t: The times, as numbers or dates, or a list with those of each trajectory. It is None
            beside a ``rate``.
        x: A column for each state and then each input, with NaN for a missing value, or a table
            with those columns. A list holds several trajectories.
        prior: A prior or its text. A dict of named ones runs ``select`` with ``nested=True``, or
            ``discover`` with ``q``.
        order: With 2, the states of the basis are positions and then velocities, and ``x`` holds no
            velocities.
        window: The samples in a window, chosen from the data by default.
        rate: The samples in a unit of time, for even sampling.
        hold: Whether the inputs are held from each sample to the next, or the names of those that
            are. The data decide by default.
        time_unit: What the report calls one unit of ``t``, such as ``"second"``.
        **keywords: Those of the decision, such as ``alpha``, ``covariance`` and ``rule``.

    Returns:
        The decision and the fitted system. It prints as a report.

    >>> from spade_jax.features import from_terms
    >>> t = np.arange(400) / 20
    >>> q = np.exp(-t / 20) * np.cos(2 * t) + np.random.default_rng(0).normal(0, 0.01, 400)
    >>> model = fit_trajectories(from_terms("q, v", "q, v"), t, q, "hamiltonian", order=2)
    >>> model.decision.rejected, model.decision.theta.round(1).tolist()
    (True, [-4.0, -0.1])
    """
    recording = usable_recording(basis, t, x, order, rate)
    for name in ("weights", "clusters", "errors"):
        if keywords.get(name) is not None:
            raise ValueError(
                f"{name} are for a table's rows. Trajectories estimate their own noise: leave "
                "them out."
            )
    laws: Any
    if isinstance(prior, Mapping):
        laws = {name: _named_law(basis, name, law, order) for name, law in prior.items()}
    else:
        laws = hypothesis_of(basis, prior, order)
        if isinstance(prior, str) and (keywords.get("nested") or keywords.get("q")):
            laws = {prior: laws}
    Phi, z, summary, longest, times = weak_form(basis, recording, window, hold)
    request, keywords = Request.of(laws, keywords)
    decision = request.on(
        request.regression(Phi, z, names=coefficient_names(basis, order), **keywords),
        title=Title.of(prior),
        meanings=partial(_summary.meanings, basis=basis, order=order, time_unit=time_unit),
        one_way=_runs_one_way(recording, order, summary.window),
    )
    shown = longest.take(slice(MOST_SIMULATED))
    points = _points(recording, order)
    return TrajectoryFit(decision, summary, basis, order, shown, points, times)


def _named_law(basis: Basis, name: str, prior: PriorLike, order: int) -> Hypothesis:
    try:
        return hypothesis_of(basis, prior, order)
    except ValueError as error:
        if isinstance(prior, str) and name == prior.strip():
            raise
        raise ValueError(f"In the prior {quoted(str(name))}: {error}") from None


def _runs_one_way(recording: Recording, order: int, window: int) -> bool:
    """Whether a velocity keeps its sign. Those of first order are the second half of the states."""
    velocities = recording.x[:, len(recording.names) // 2 :]
    if order == 2:  # single steps could be mostly noise
        within = recording.trial[window - 1 :] == recording.trial[: 1 - window]
        velocities = (recording.x[window - 1 :] - recording.x[: 1 - window])[within]
    forth = np.sum(np.maximum(velocities, 0) ** 2, axis=0)
    back = np.sum(np.minimum(velocities, 0) ** 2, axis=0)
    return bool(np.any(np.minimum(forth, back) < LEAST_RETURN * (forth + back)))


def _points(recording: Recording, order: int) -> Float[np.ndarray, "points variables"]:
    """Random states and inputs from the ranges that the recording covers."""
    within = np.diff(recording.trial) == 0
    velocities = np.diff(recording.x, axis=0)[within] / np.diff(recording.t)[within, None]
    parts = [recording.x, velocities, recording.u] if order == 2 else [recording.x, recording.u]
    low, high = (np.concatenate([end(part, axis=0) for part in parts]) for end in (np.min, np.max))
    return np.random.default_rng(0).uniform(low, high, (POINTS, len(low)))
