"""Means and their standard errors, accumulated without cancellation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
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


def block_moments(arrays: list[Float[Array, "b c"]], wanted: Bool[Array, "b c"]) -> Moments:
    """The moments of the values that are wanted and finite, in each column of each array."""
    values = jnp.concatenate(arrays, axis=1)

    def masked() -> Moments:
        valid = jnp.isfinite(values) & jnp.tile(wanted, (1, len(arrays)))
        n = jnp.sum(valid, axis=0, dtype=values.dtype)
        mean = jnp.sum(jnp.where(valid, values, 0), axis=0) / jnp.maximum(n, 1)
        return Moments(n, mean, jnp.sum(jnp.where(valid, values - mean[None], 0) ** 2, axis=0))

    # Nearly every block is whole, and masking takes twice as long.
    mean = values.sum(axis=0) / len(values)
    squares = jnp.sum((values - mean[None]) ** 2, axis=0)
    whole = Moments(jnp.full_like(mean, len(values)), mean, squares)
    return lax.cond(jnp.isfinite(mean).all() & wanted.all(), lambda: whole, masked)
