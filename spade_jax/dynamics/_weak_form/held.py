"""Inputs that a controller holds from each sample to the next, integrated exactly."""

import math

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from spade_jax.dynamics._weak_form.terms import Samples, Terms
from spade_jax.dynamics._weak_form.windows import Windows
from spade_jax.dynamics.recording import Recording
from spade_jax.features import Basis


def is_stepwise(recording: Recording) -> Bool[np.ndarray, " inputs"]:
    """Which inputs stand still on many steps, and move by jumps that are no rounding."""
    changes = abs(np.diff(recording.u, axis=0))[np.diff(recording.trial) == 0]
    return (np.mean(changes == 0, axis=0) > 0.3) & (
        changes.max(axis=0) > 0.1 * np.ptp(recording.u, axis=0)
    )


def with_held_inputs(
    terms: Terms,
    basis: Basis,
    recording: Recording,
    windows: Windows,
    response: Float[np.ndarray, "windows equations"],
    held: Bool[np.ndarray, " inputs"],
) -> Terms:
    """Each term is a continuous part, which the usual weights suit, plus a staircase of jumps."""
    jumps = jumps_of(basis, terms.states, recording.u, held)
    averages = terms.averages + staircase_weights(recording.t, windows) @ np.cumsum(jumps, axis=0)
    if len(windows.means) == 2:
        # At first order a jump also kinks the states: Euler and Maclaurin's term allows for that.
        lengths = np.linalg.norm(averages, axis=0)
        kinks = jumps / lengths @ np.linalg.lstsq(averages / lengths, response)[0]
        bends = np.einsum("jnk,nj->nk", terms.slopes[0], kinks)
        averages += windows.means[0] @ (bends * windows.spacing[:, None] / 12)
    return terms._replace(averages=averages)


def jumps_of(
    basis: Basis, states: Samples, u: Samples, held: Bool[np.ndarray, " inputs"]
) -> Float[np.ndarray, "samples terms"]:
    """How far each term jumps as the held inputs take their new values."""
    earlier = np.where(held, np.vstack([u[:1], u[:-1]]), u)
    after, before = (basis(np.hstack([states, own])) for own in (u, earlier))
    return np.nan_to_num(after - before)


def staircase_weights(t: Float[np.ndarray, " samples"], windows: Windows) -> sparse.csr_array:
    """What must be added to the usual weights to average a staircase."""
    weights = windows.means[0].copy()
    weights.data = (_interval_weights(t, windows) - windows.weights[0]).ravel()
    return weights


def _interval_weights(
    t: Float[np.ndarray, " samples"], windows: Windows
) -> Float[np.ndarray, "windows width"]:
    """What the window's derivative gives for a force of 1 from each sample to the next."""
    t, order = t[windows.rows] - t[windows.rows[:, :1]], len(windows.weights) - 1
    # A force from t[k] onwards moves the state by (t - t[k]) ** order / order!.
    onwards = sum(
        math.comb(order, power)
        * (-t) ** (order - power)
        * np.cumsum((windows.weights[-1] * t**power)[:, ::-1], axis=1)[:, ::-1]
        for power in range(order + 1)
    )
    return -np.diff(onwards, axis=1, append=0) / math.factorial(order)
