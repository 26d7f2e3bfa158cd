"""Multiple shooting: cut a recording into segments, whose starting states are parameters too.

One solution through a long or chaotic recording depends so wildly on the parameters that no search
finds them. Short segments do not.
"""

from collections.abc import Callable
from numbers import Integral
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from spade_jax._checks import real_array, require_finite
from spade_jax._text import warn
from spade_jax.dynamics.simulation import runge_kutta

# A start is guessed from a polynomial of this degree through so many of the nearest samples.
DEGREE, NEAREST = 4, 7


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

            def step(own: Array, now: Array) -> tuple[Array, None]:
                return runge_kutta(lambda half, y: field(now + half * h / 2, y), own, h), None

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
    filters = np.linalg.pinv(offsets ** np.arange(min(DEGREE + 1, width)))[:, :order]
    starts = (filters / spans ** np.arange(order)[:, None]) @ values[nearest]
    return Segments(
        times[: count * length].reshape(count, length),
        values[: count * length].reshape(count, length, -1),
        starts.reshape(count, -1),
    )
