"""A free run of a field beside a recording, from the start that suits its first samples."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import interpolate, optimize

from spade_jax.dynamics.recording import Recording
from spade_jax.features import Basis

STEPS_PER_SAMPLE = 4
OPENING_WINDOWS = 3


def runge_kutta(field: Callable[[int, Array], Array], x: Array, h: Array) -> Array:
    """One step of the classical method. The field is told how many half steps have passed."""
    a = field(0, x)
    b = field(1, x + h / 2 * a)
    c = field(1, x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + field(2, x + h * c))


def free_run(
    basis: Basis, theta: np.ndarray, recording: Recording, window: int
) -> Float[np.ndarray, "samples measured"]:
    """The measured states as the field predicts them. A run that diverges ends in NaN."""
    t, x = recording.t - recording.t[0], recording.x
    count, opening = x.shape[1], slice(OPENING_WINDOWS * window)
    halves = 2 * STEPS_PER_SAMPLE
    times = np.interp(np.arange(halves * (len(t) - 1) + 1) / halves, np.arange(len(t)), t)
    u = interpolate.make_interp_spline(t, recording.u, 5)(times) if basis.inputs else None
    inputs = np.zeros((len(times), 0)) if u is None else u
    stages = (np.diff(times[::2]), inputs[:-1:2], inputs[1::2], inputs[2::2])
    field = basis.field(theta)

    def step(state: Array, stage: tuple[Array, ...]) -> tuple[Array, Array]:
        h, *drive = stage
        after = runge_kutta(lambda half, y: field(jnp.append(y, drive[half])), state, h)
        return after, after[:count]

    compiled = jax.jit(lambda start, stages: lax.scan(step, start, stages)[1])
    guess = x[0]
    units = spread = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1)
    if count < len(basis.states):
        guess = np.append(guess, (x[2] - x[0]) / t[2])
        units = np.append(spread, spread / t[window // 4])

    def run(shift: np.ndarray) -> np.ndarray:
        start = guess + shift * units
        with jax.enable_x64(True):
            path = np.asarray(compiled(start, stages))
        return np.vstack([start[:count], path[STEPS_PER_SAMPLE - 1 :: STEPS_PER_SAMPLE]])

    def misfit(shift: np.ndarray) -> np.ndarray:
        far = 1e3 * spread
        return (np.fmax(np.fmin((run(shift) - x)[opening], far), -far) / spread).ravel()

    path = run(optimize.least_squares(misfit, np.zeros(len(guess)), max_nfev=20).x)
    return np.where(np.isfinite(path), path, np.nan)
