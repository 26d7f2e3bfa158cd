"""Means and their standard errors, accumulated without cancellation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


class Moments(NamedTuple):
    """Running statistics of the finite values seen: JAX arrays on a device, NumPy on the host."""

    n: Any
    mean: Any
    squares: Any  # the sum of squared deviations from the mean

    def merged(self, other: "Moments") -> "Moments":
        """The moments of both samples together (Chan, Golub and LeVeque, 1983)."""
        n = self.n + other.n
        share = other.n / (n + (n == 0))
        gap = other.mean - self.mean
        squares = self.squares + other.squares + gap * gap * (self.n * share)
        return Moments(n, self.mean + gap * share, squares)

    def standard_error(self) -> np.ndarray:
        """The standard error of the mean; NaN with fewer than two values."""
        return np.sqrt(self.squares / np.where(self.n > 1, self.n * (self.n - 1), np.nan))


def block_moments(values: Float[Array, "*shape b"], wanted: Bool[Array, " b"]) -> Moments:
    """The moments along the last axis, of the values that are wanted and finite."""
    valid = jnp.isfinite(values) & jnp.broadcast_to(wanted, values.shape)
    n = jnp.sum(valid, axis=-1, dtype=values.dtype)
    mean = jnp.sum(jnp.where(valid, values, 0), axis=-1) / jnp.maximum(n, 1)
    deviations = jnp.where(valid, values - mean[..., None], 0)
    return Moments(n, mean, jnp.sum(deviations * deviations, axis=-1))
