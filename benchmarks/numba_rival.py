"""The prototype study as hand-written compiled loops, with nothing from spade-jax."""

import numba
import numpy as np
from numpy_rivals import ALPHA, DELTAS, KEPT, ROWS, SIZE
from scipy import special

BLOCK = 2048
CRITICAL = special.fdtri(SIZE - KEPT, ROWS - SIZE, 1 - ALPHA)
compiled = numba.njit(nogil=True, fastmath=True, error_model="numpy")


@compiled
def prototype(rng: np.random.Generator, from_rows: bool) -> np.ndarray:
    """SPADE's loss, with a row per replication and a column per delta."""
    losses = np.empty((4, BLOCK, len(DELTAS)))
    lower = np.zeros((SIZE + 1, SIZE + 1))
    step, pull, free, hard, drift = np.zeros((5, SIZE))
    for replication in range(BLOCK):
        if from_rows:
            rows = rng.standard_normal((ROWS, SIZE + 1))
            lower[:] = np.linalg.cholesky(rows.T @ rows)
        else:
            _bartlett(rng, lower)
        for i in range(KEPT, SIZE):
            step[i] = rng.standard_normal()
        step /= np.sqrt(_dot(step, step, KEPT))
        for j in range(SIZE):
            pull[j] = _dot(lower[:, j], step, max(j, KEPT))
            drift[j] = -step[j]
        noise = lower[SIZE]
        _back_substitute(lower, noise, free, SIZE)
        _back_substitute(lower, noise, hard, KEPT)
        _back_substitute(lower, pull, drift, KEPT)

        # Every quantity is a quadratic in delta, so a grid point costs a few operations.
        nn, np_, pp = _dot(noise, noise, KEPT), _dot(noise, pull, KEPT), _dot(pull, pull, KEPT)
        ff, fh, fd = _dot(free, free, 0), _dot(free, hard, 0), _dot(free, drift, 0)
        hh, hd, dd = _dot(hard, hard, 0), _dot(hard, drift, 0), _dot(drift, drift, 0)
        scale = (ROWS - SIZE) / ((SIZE - KEPT) * lower[SIZE, SIZE] ** 2)
        for point, delta in enumerate(DELTAS):
            f = scale * (nn + delta * (2 * np_ + delta * pp))
            t = max(1 - 1 / f, 0.0)
            hard2 = hh + delta * (2 * hd + delta * dd)
            adaptive = t * t * ff + 2 * t * (1 - t) * (fh + delta * fd) + (1 - t) ** 2 * hard2
            losses[0, replication, point] = ff
            losses[1, replication, point] = hard2
            losses[2, replication, point] = adaptive
            losses[3, replication, point] = adaptive if f > CRITICAL else hard2
    return losses[3]


@compiled
def _bartlett(rng: np.random.Generator, lower: np.ndarray) -> None:
    for row in range(SIZE + 1):
        for column in range(row):
            lower[row, column] = rng.standard_normal()
        lower[row, row] = np.sqrt(rng.chisquare(ROWS - row))


@compiled
def _back_substitute(lower: np.ndarray, right: np.ndarray, out: np.ndarray, size: int) -> None:
    for j in range(size - 1, -1, -1):
        total = right[j]
        for i in range(j + 1, size):
            total -= lower[i, j] * out[i]
        out[j] = total / lower[j, j]


@compiled
def _dot(left: np.ndarray, right: np.ndarray, start: int) -> float:
    total = 0.0
    for i in range(start, SIZE):
        total += left[i] * right[i]
    return total
