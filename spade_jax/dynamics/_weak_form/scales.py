"""What a recording shows before any model: how noisy each state is, and how fast it moves."""

import numpy as np
import scipy  # it loads each of its slow parts at the first use
from jaxtyping import Float, Int

from spade_jax._text import quoted
from spade_jax.dynamics._weak_form.tuning import (
    DIFFERENCE_ORDER,
    JUMP_RATIO,
    JUMP_SHARE,
    LEAST_PROFILE,
    PROFILE_EVIDENCE,
    RESOLUTION,
)
from spade_jax.dynamics.recording import Recording

MOST_SAMPLES = 100_000
PROFILE_ROUNDS = 6


def least_noise(recording: Recording) -> Float[np.ndarray, " measured"]:
    """The noise that each state is taken to have at the least."""
    return RESOLUTION * recording.x.std(axis=0)


def differences(
    recording: Recording,
) -> tuple[Int[np.ndarray, "stencil k"], Float[np.ndarray, "stencil k"]]:
    """The rows and weights of divided differences that remove the motion and keep white noise."""
    first = np.flatnonzero(
        recording.trial[DIFFERENCE_ORDER:] == recording.trial[:-DIFFERENCE_ORDER]
    )
    rows = np.arange(DIFFERENCE_ORDER + 1)[:, None] + _thinned(first)
    t = recording.t[rows]
    t = (t - t[0]) / (t[-1] - t[0])
    weights = 1 / np.stack([np.prod(np.delete(t, k, 0) - t[k], axis=0) for k in range(len(t))])
    return rows, weights / np.linalg.norm(weights, axis=0)


def sample_noise(recording: Recording) -> Float[np.ndarray, " measured"]:
    """The standard deviation of each state's white noise."""
    rows, weights = differences(recording)
    squares = np.stack([np.sum(weights * x[rows], axis=0) ** 2 for x in recording.x.T])
    noise = np.sqrt(np.mean(squares, axis=1, where=_ordinary(squares)))
    return np.maximum(noise, least_noise(recording))


def noise_profile(
    recording: Recording, stretches: list[slice], noise: Float[np.ndarray, " measured"]
) -> Float[np.ndarray, "samples measured"]:
    """Each sample's variance over ``noise**2``: 1, unless it clearly grows with the state.

    It is then ``a + b |x| + c x**2``, which covers counts and errors that are a percentage.
    """
    profile, runs = np.ones_like(recording.x), np.zeros_like(recording.trial)
    runs[[stretch.start for stretch in stretches]] = 1
    rows, weights = differences(recording._replace(trial=np.cumsum(runs)))
    for state in np.flatnonzero(noise > 2 * least_noise(recording)):
        x = recording.x[:, state]
        squares = (np.sum(weights * x[rows], axis=0) / noise[state]) ** 2
        # A weight that knew its own sample's noise would bias the fit.
        size = abs(np.concatenate([_smoothed(x[stretch]) for stretch in stretches]))
        powers = (size[:, None] / size.max()) ** np.arange(3)
        causes, found = np.einsum("sk,skc->kc", weights**2, powers[rows]), np.array([1.0, 0, 0])
        for _ in range(PROFILE_ROUNDS):
            expected = causes @ found + LEAST_PROFILE
            kept = _ordinary(squares / expected)
            shares = causes[kept] / expected[kept, None]
            found, _ = scipy.optimize.nnls(shares, (squares / expected)[kept])
        squares, expected = squares[kept], causes[kept] @ found + LEAST_PROFILE
        gain = len(squares) * (np.log(squares.mean() + LEAST_PROFILE) + 1) - np.sum(
            np.log(expected) + squares / expected
        )
        if gain > PROFILE_EVIDENCE:
            profile[:, state] = powers @ found + LEAST_PROFILE
    return profile


def samples_per_cycle(
    recording: Recording, noise: Float[np.ndarray, " measured"]
) -> Float[np.ndarray, " measured"]:
    """Six times the lag at which each state's correlation falls to a half, as for a sine wave.

    It is infinite for a state that only drifts, and 0 for one that is mostly noise.
    """
    x, trial = recording.x.T, recording.trial
    counts = np.maximum(np.bincount(trial), 1)
    spread = np.array([np.var(state - (np.bincount(trial, state) / counts)[trial]) for state in x])
    signal = spread - noise**2
    cycle = np.where(signal > noise**2 / 4, np.inf, 0)
    lag = 1
    while lag < counts.max() / 2 and np.isinf(cycle).any():
        rows = _thinned(np.flatnonzero(trial[lag:] == trial[:-lag]))
        change = np.mean((x[:, rows + lag] - x[:, rows]) ** 2, axis=1) - 2 * noise**2
        # Stop well before the correlation turns, and extrapolate along the cosine.
        for state in np.flatnonzero(np.isinf(cycle) & (change > signal / 2)):
            cycle[state] = (
                2 * np.pi * lag / np.arccos(max(1 - change[state] / signal[state] / 2, -1))
            )
        lag += 1 + lag // 2
    return cycle


def require_motion(recording: Recording) -> None:
    """Refuse a state that never changes, or one that jumps as a wrapped angle does."""
    steps = np.diff(recording.t)
    within = np.diff(recording.trial) == 0
    rows = np.flatnonzero(within & (steps < 1.5 * np.median(steps[within])))
    for name, x in zip(recording.names, recording.x.T, strict=True):
        if not np.ptp(x):
            raise ValueError(f"{quoted(name)} is {x[0]:g} throughout. Leave it out of the states.")
        changes = abs(np.diff(x))[rows]
        if changes.max() > max(JUMP_SHARE * np.ptp(x), JUMP_RATIO * np.quantile(changes, 0.9)):
            row = rows[changes.argmax()]
            raise ValueError(
                f"{quoted(name)} jumps from {x[row]:.4g} to {x[row + 1]:.4g} at time "
                f"{recording.t[row + 1]:.10g}, which no smooth motion does.\nUnwrap an angle, as "
                'with --states "q = unwrap(angle)" or np.unwrap; mark a faulty sample as missing; '
                "or start a new trajectory there."
            )


def _smoothed(x: Float[np.ndarray, " samples"]) -> Float[np.ndarray, " samples"]:
    """Savitzky and Golay's seven-point parabola."""
    return np.convolve(
        np.pad(x, 3, "reflect", reflect_type="odd"), np.array([-2, 3, 6, 7, 6, 3, -2]) / 21, "valid"
    )


def _ordinary(squares: np.ndarray) -> np.ndarray:
    """Gaps and kinks let motion through. For normal noise the limit is 5 standard deviations."""
    return squares <= 9 * np.quantile(squares, 0.9, axis=-1, keepdims=True)


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: 1 + len(rows) // MOST_SAMPLES]
