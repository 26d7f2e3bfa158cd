"""What a field shows before any model: how noisy it is, and how fine its features are."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from spade_jax.dynamics._pde.grid import Grid
from spade_jax.dynamics._pde.lattice import Field
from spade_jax.dynamics._weak_form.tuning import EXACT_SHARE, SOLVER_ERROR

# The standard deviation of normal noise, over the median of its size.
MEDIAN_TO_STD = 1.4826


class FieldNoise(NamedTuple):
    """The standard deviation of each field's white noise."""

    scatter: Float[np.ndarray, " fields"]  # as the differences show it
    levels: Float[np.ndarray, " fields"]  # as the fit takes it

    @property
    def exact(self) -> Bool[np.ndarray, " fields"]:
        """Which fields have no noise, and are allowed a solver's error in its place."""
        return self.scatter < self.levels


def noise_of(grid: Grid) -> FieldNoise:
    """The noise that is left by differences along every axis, which remove a smooth field."""
    sizes = (abs(differences(field, range(field.ndim))) for field in grid.values)
    scatter = MEDIAN_TO_STD * np.array([np.median(size) for size in sizes])
    spread = np.array([field.std() for field in grid.values])
    levels = np.where(scatter < EXACT_SHARE * spread, SOLVER_ERROR * spread, scatter)
    return FieldNoise(scatter, levels)


def differences(field: Field, axes: Iterable[int], order: int | None = None) -> Field:
    """High differences along these axes, scaled so that white noise keeps its variance."""
    order = order or 12 // field.ndim
    for axis in axes:
        field = np.diff(field, order, axis) / math.sqrt(math.comb(2 * order, order))
    return field


def shortest_waves(grid: Grid, noise: FieldNoise) -> list[float]:
    """Along each axis, the samples in the shortest wave whose power is well above the noise's."""
    waves = []
    for axis, length in enumerate(grid.shape):
        taper, highest = np.hanning(length), 1
        for field, level in zip(grid.values, noise.levels, strict=True):
            lines = np.moveaxis(field, axis, -1).reshape(-1, length)
            lines = (lines - lines.mean(axis=1, keepdims=True)) * taper
            power = np.mean(abs(np.fft.rfft(lines)) ** 2, axis=0) / (taper @ taper)
            highest = np.flatnonzero(power > 2 * level**2).max(initial=highest)
        waves.append(length / highest)
    return waves
