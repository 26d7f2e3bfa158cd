"""What SPADE and cross-validation cost, timed on the same rows with the same routines."""

import timeit
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from spade_jax import kernels
from spade_jax.studies._shared.rivals import SOLVES, folds_of, ridge_path

__all__ = ["SOLVES", "Cost", "measure_cost"]

BATCH = 128
REPEATS = 9


class Cost(NamedTuple):
    """Microseconds for one fit."""

    spade: float
    cv: float
    device: str


def measure_cost(prototype: Mapping[str, Any], device: str | None = None) -> Cost:
    """Time both on batches of problems of the prototype's size, compiling and drawing aside."""
    side, rows = prototype["dimension"], prototype["samples"]
    size, kept = side**2, side * (side - 1) // 2

    def spade(Phi: Array, z: Array) -> Array:
        parts = kernels.split_aligned(kernels.cholesky_factor(Phi, z), kept)
        return kernels.decide(parts, prototype["alpha"]).theta

    def cv(Phi: Array, z: Array) -> Array:
        path = ridge_path(folds_of(Phi, z), jnp.zeros(size), kept)
        return path.score_at(jnp.zeros(()), jnp.ones(())).loss

    chosen = jax.devices(device)[0]
    data = np.random.default_rng(0).standard_normal((BATCH, rows, size + 1))
    with jax.enable_x64(True):
        problems = jax.device_put((data[..., :-1], data[..., -1]), chosen)
        return Cost(_microseconds(spade, problems), _microseconds(cv, problems), chosen.device_kind)


def _microseconds(fit: Callable[..., Array], problems: tuple[Array, Array]) -> float:
    compiled = jax.jit(jax.vmap(fit)).lower(*problems).compile()
    times = timeit.repeat(lambda: compiled(*problems).block_until_ready(), number=1, repeat=REPEATS)
    return 1e6 * min(times) / BATCH
