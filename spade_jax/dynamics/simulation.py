"""Runge-Kutta runs: of a fitted system, and of the segments of multiple shooting.

One solution through a long or chaotic recording depends so wildly on the parameters that no search
finds them. Short segments, whose starting states are parameters too, do not.
"""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # it loads each of its slow parts at the first use
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from spade_jax._checks import real_array, require_finite
from spade_jax._compile import quick_jit
from spade_jax._text import listed, warn
from spade_jax.dynamics.recording import Recording, as_columns, named_numbers
from spade_jax.features import Basis

STEPS_PER_SAMPLE = 4
OPENING_WINDOWS = 3
MOST_STEPS = 10**7


# A start is guessed from a polynomial of this degree through so many of the nearest samples.
START_DEGREE, NEAREST = 4, 7


class Segments(NamedTuple):
    """A recording in segments of equal length. It is a pytree, so it can be a model's ``x``.

    Attributes:
        t: The times, with a row for each segment.
        y: The measurements at those times, with the variables on the last axis.
        starts: A guess at the state at each segment's first time.
    """

    t: Float[np.ndarray | jax.Array, "segments length"]
    y: Float[np.ndarray | jax.Array, "segments length variables"]
    starts: Float[np.ndarray | jax.Array, "segments states"]

    def solve(
        self, field: Callable[[Array, Array], Array], starts: ArrayLike, steps: int = 2
    ) -> Float[Array, "segments length states"]:
        """The states at each time, by the classical method of Runge and Kutta.

        Args:
            field: ``field(t, state)`` gives the state's derivative.
            starts: The state at each segment's first time.
            steps: How many steps to take between two samples. Double it to check the result.

        Returns:
            The states, on the last axis. A model returns those of them that were measured.
        """

        def interval(state: Array, span: Array) -> tuple[Array, Array]:
            h = (span[1] - span[0]) / steps

            def step(before: Array, now: Array) -> tuple[Array, None]:
                return runge_kutta(lambda half, y: field(now + half * h / 2, y), before, h), None

            state = lax.scan(step, state, span[0] + h * jnp.arange(steps))[0]
            return state, state

        def path(t: Array, start: Array) -> Array:
            later = lax.scan(interval, start, jnp.column_stack([t[:-1], t[1:]]))[1]
            return jnp.vstack([start, later])

        first = jnp.asarray(starts, float)
        return jax.vmap(path)(jnp.asarray(self.t, first.dtype), first)


def segments(t: ArrayLike, y: ArrayLike, length: int, order: int = 1) -> Segments:
    """Cut a recording into segments for ``fit_model``, and guess the state at the start of each.

    Args:
        t: The times, which must increase. They need not be evenly spaced.
        y: The measurements, with a row for each time. Angles must be unwrapped. Given the times as
            a NumPy array, this may be traced.
        length: The samples in a segment. About one cycle of the motion works well. The samples
            that fill no segment are left out, with a warning.
        order: With 2, a state is the measured variables and then their velocities.

    Returns:
        The ``Segments``.

    >>> t = np.arange(20) / 10
    >>> segments(t, t**2, length=10, order=2).starts.round(3) + 0
    array([[0., 0.],
           [1., 2.]])
    """
    times = real_array(t, "t").astype(float)
    values = y if isinstance(y, jax.core.Tracer) else real_array(y, "y").astype(float)
    if times.ndim != 1 or values.ndim not in (1, 2) or len(values) != len(times):
        raise ValueError(
            f"t has shape {times.shape} and y has shape {values.shape}. Give y a row for each time."
        )
    if isinstance(values, np.ndarray):
        require_finite(values, "y")
    if not (np.diff(times) > 0).all():
        raise ValueError("The times do not increase. Sort the rows, and drop any repeated time.")
    if order not in (1, 2):
        raise ValueError(f"order is {order!r}. It must be 1, or 2 to add the velocities.")
    if not isinstance(length, Integral) or not order < length <= len(times):
        raise ValueError(
            f"length is {length!r}. It must be a whole number from {order + 1} to {len(times)}."
        )
    count, spare = divmod(len(times), length)
    if spare:
        warn(f"The last {spare} of {len(times):,} samples fill no segment, and are left out.")
    values, width = values.reshape(len(times), -1), min(NEAREST, len(times))
    firsts = np.arange(count) * length
    nearest = np.clip(firsts - width // 2, 0, len(times) - width)[:, None] + np.arange(width)
    spans = np.ptp(times[nearest], axis=1)[:, None, None]
    offsets = (times[nearest] - times[firsts, None])[..., None] / spans
    filters = np.linalg.pinv(offsets ** np.arange(min(START_DEGREE + 1, width)))[:, :order]
    starts = (filters / spans ** np.arange(order)[:, None]) @ values[nearest]
    return Segments(
        times[: count * length].reshape(count, length),
        values[: count * length].reshape(count, length, -1),
        starts.reshape(count, -1),
    )


def runge_kutta(field: Callable[[int, Array], Array], x: Array, h: Array) -> Array:
    """One step of the classical method. The field is told how many half steps have passed."""
    a = field(0, x)
    b = field(1, x + h / 2 * a)
    c = field(1, x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + field(2, x + h * c))


class Steps(NamedTuple):
    """The steps of a run."""

    lengths: Float[np.ndarray, " steps"]
    inputs: Float[np.ndarray, "steps 3 inputs"]  # at the start, the middle and the end
    ends: Int[np.ndarray, " times"]  # how many steps lead to each time


class FittedSystem(NamedTuple):
    """A field of first order, and the recording that sets its step and its defaults."""

    basis: Basis
    theta: Float[np.ndarray, " size"]
    held: Bool[np.ndarray, " inputs"]
    recording: Recording

    def run(self, start: Any, t: Any, inputs: Any) -> Float[np.ndarray, "times measured"]:
        """The measured states from a start, with the recording's times and inputs for None."""
        start, states = np.ravel(named_numbers(start, self.basis.states)), self.basis.states
        if len(start) != len(states) or not np.isfinite(start).all():
            raise ValueError(f"start must hold a finite value for each of {listed(states)}.")
        if t is not None and inputs is None and self.basis.inputs:
            raise ValueError(
                f"At new times the run needs inputs: give {listed(self.basis.inputs)}."
            )
        t = self.recording.t if t is None else real_array(t, "t").astype(float)
        if t.ndim != 1 or len(t) < 2 or not np.all(np.diff(t) > 0) or not np.isfinite(t).all():
            raise ValueError("t must be two or more increasing times, the first being the start's.")
        path = self._path(start, self._steps(t, inputs))
        return np.where(np.isfinite(path), path, np.nan)

    def fitted_start(self, window: int) -> Float[np.ndarray, " states"]:
        """The start whose run best follows the first windows of the recording."""
        opening = self.recording.take(slice(OPENING_WINDOWS * window))
        t, x = opening.t - opening.t[0], opening.x
        steps = self._replace(recording=opening)._steps(opening.t, None)
        guess = x[0]
        moves = np.ptp(self.recording.x, axis=0) > 0
        units = spread = np.where(moves, self.recording.x.std(axis=0), 1)
        if len(guess) < len(self.basis.states):
            guess = np.append(guess, (x[2] - x[0]) / t[2])
            units = np.append(spread, spread / t[window // 4])

        def misfit(shift: np.ndarray) -> np.ndarray:
            errors = (self._path(guess + shift * units, steps) - x) / spread
            return np.fmax(np.fmin(errors, 1e3), -1e3).ravel()

        search = scipy.optimize.least_squares(misfit, np.zeros(len(guess)), max_nfev=20)
        return guess + units * search.x

    def _steps(self, t: np.ndarray, inputs: Any) -> Steps:
        longest = np.median(np.diff(self.recording.t)) / STEPS_PER_SAMPLE
        counts = np.ceil(np.diff(t) / longest * (1 - 1e-6))
        if counts.sum() > MOST_STEPS:
            raise ValueError(
                f"The run would take {counts.sum():.3g} steps of {longest:.3g}, and the limit is "
                f"{MOST_STEPS:,}.\nCheck that t is in the recording's units, or run it in parts."
            )
        ends = np.cumsum([0, *counts]).astype(int)
        halves = np.arange(ends[-1])[:, None] + np.array([0, 0.5, 1])
        times, names = np.interp(halves, ends, t), self.basis.inputs
        if not names:
            if inputs is not None:
                raise ValueError("The model has no inputs. Leave them out.")
            return Steps(times[:, 2] - times[:, 0], np.zeros((*times.shape, 0)), ends)
        if callable(inputs):
            # Just inside each step, so that a jump at its edge falls on the right side.
            inside = np.interp(halves + np.array([1e-9, 0, -1e-9]), ends, t).ravel()
            values = _per_time([inputs(time) for time in inside], len(inside), names)
            drive = values.reshape(*times.shape, -1)
        else:
            u = self.recording.u if inputs is None else _per_time(inputs, len(t), names)
            # A spline is the more accurate on fine samples, but may overshoot on those of a user.
            if inputs is None:
                smooth = scipy.interpolate.make_interp_spline(t, u, 5)
            else:
                smooth = scipy.interpolate.PchipInterpolator(t, u)
            staircase = np.repeat(u[:-1], np.diff(ends), axis=0)[:, None]
            drive = np.where(self.held, staircase, smooth(times))
        return Steps(times[:, 2] - times[:, 0], drive, ends)

    def _path(self, start: np.ndarray, steps: Steps) -> Float[np.ndarray, "times measured"]:
        path = _integrate(self.theta, start, steps.lengths, steps.inputs, basis=self.basis)
        return np.vstack([start, path])[steps.ends, : len(self.recording.names)]


def _per_time(inputs: Any, times: int, names: tuple[str, ...]) -> Float[np.ndarray, "times inputs"]:
    values = named_numbers(inputs, names)
    if values.size == len(names):
        values = np.tile(values.ravel(), (times, 1))
    values = as_columns(values, names, "inputs")
    if len(values) != times or not np.isfinite(values).all():
        raise ValueError(
            f"inputs must be finite, with one row or one for each of the {times} times."
        )
    return values


def _scanned(theta: Array, start: Array, lengths: Array, inputs: Array, basis: Basis) -> Array:
    field = basis.field(theta)

    def step(state: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        h, drive = stage
        after = runge_kutta(lambda half, y: field(jnp.append(y, drive[half])), state, h)
        return after, after

    return lax.scan(step, start, (lengths, inputs))[1]


_integrate = quick_jit(_scanned, "basis", loops=True)
