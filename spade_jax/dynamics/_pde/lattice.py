"""Overlapping windows on a grid: each is a product of bumps, one along each axis."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import product

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from spade_jax.dynamics._pde.terms import HIGHEST_ORDER, Orders
from spade_jax.dynamics._weak_form.banded import Band
from spade_jax.dynamics._weak_form.tuning import FIELD_BUMP_POWER, OVERLAP
from spade_jax.dynamics._weak_form.windows import exact_degree, made_exact

Field = Float[np.ndarray, "*grid"]
Means = Float[np.ndarray, " windows"]
# The product of two windows' weights, summed with a field, for each lag between the windows.
Overlaps = Float[np.ndarray, "lags windows"]


class Lattice:
    """Windows of these widths, a quarter of a width apart.

    Along a ``rough_axis`` the weights follow a less exact rule, which shows the rule's error.
    """

    def __init__(
        self,
        shape: Sequence[int],
        steps: Sequence[float],
        widths: Sequence[int],
        rough_axis: int | None = None,
    ) -> None:
        self.shape, self.widths = tuple(shape), tuple(widths)
        self.strides = [width // OVERLAP for width in widths]
        self.counts = window_counts(shape, widths)
        margins = [length % stride for length, stride in zip(shape, self.strides, strict=True)]
        self.covered = tuple(
            slice(margin // 2, length - margin + margin // 2)
            for length, margin in zip(shape, margins, strict=True)
        )
        self.weights = []
        for axis, (step, width) in enumerate(zip(steps, widths, strict=True)):
            degree = exact_degree(width) - 2 if axis == rough_axis else exact_degree(width)
            units = (width * step / 2) ** np.arange(HIGHEST_ORDER + 1)
            self.weights.append(_bump_weights(width, degree) / units[:, None])
        reaches = [min(OVERLAP, count) - 1 for count in self.counts]
        # By symmetry, a window need not look back along the first axis.
        self.lags = [range(reaches[0] + 1), *(range(-reach, reach + 1) for reach in reaches[1:])]

    def centres(self, axis: int, points: np.ndarray) -> np.ndarray:
        """The middle of each window along one axis, whose coordinates are given."""
        windows = sliding_window_view(points[self.covered[axis]], self.widths[axis])
        return windows[:: self.strides[axis]].mean(axis=1)

    def means(self, field: Field, orders: Orders) -> Means:
        """The weighted mean of a derivative of the field in each window."""
        kernels = [weights[[order]] for weights, order in zip(self.weights, orders, strict=True)]
        return self._sums(field, kernels)[0]

    def spread(self, means: Means, orders: Orders) -> Field:
        """The transpose of ``means``: each window's weights, times its number."""
        field = means.reshape(self.counts)
        for weights, order, count in zip(self.weights, orders, self.counts, strict=True):
            rest, cells = np.moveaxis(field, 0, -1), weights[order].reshape(OVERLAP, -1)
            field = np.zeros((*rest.shape[:-1], count + OVERLAP - 1, cells.shape[1]))
            for place, cell in enumerate(cells):
                field[..., place : place + count, :] += rest[..., None] * cell
            field = field.reshape(*rest.shape[:-1], -1)
        whole = np.zeros(self.shape)
        whole[self.covered] = field
        return whole

    def overlaps(self, variance: Field, left: Orders, right: Orders) -> Overlaps:
        """The covariance of one derivative's means of white noise with another's, lags later."""
        kernels = []
        for axis, weights in enumerate(self.weights):
            width, stride = self.widths[axis], self.strides[axis]
            starts = width - stride * np.array(self.lags[axis])
            padded = np.concatenate([np.zeros(width), weights[right[axis]], np.zeros(width)])
            kernels.append(weights[left[axis]] * padded[starts[:, None] + np.arange(width)])
        return self._sums(variance, kernels)

    def band(self, blocks: Iterable[tuple[int, int, Overlaps]], equations: int) -> Band:
        """The covariance of rows that go by window and then by equation, from each pair's block."""
        lags = np.array(list(product(*self.lags)))
        places = np.indices(self.counts).reshape(len(self.counts), -1).T
        neighbours = places + lags[:, None]
        exists = ((neighbours >= 0) & (neighbours < self.counts)).all(axis=-1)
        offsets = equations * lags @ np.cumprod([1, *self.counts[:0:-1]])[::-1]
        band = np.zeros((offsets.max() + equations, equations * len(places)))
        for first, second, overlaps in blocks:
            for offset, row in zip(offsets + second - first, overlaps * exists, strict=True):
                if offset >= 0:
                    band[offset, first::equations] += row
        return band

    def _sums(self, field: Field, kernels: list[np.ndarray]) -> Float[np.ndarray, "k windows"]:
        """The field times each product of kernels, summed over each window, one axis at a time."""
        sums = np.broadcast_to(field, self.shape)[self.covered]
        for kernel, width, stride in zip(kernels, self.widths, self.strides, strict=True):
            sums = np.ascontiguousarray(sums)
            windows = sliding_window_view(sums.reshape(len(sums), -1), width, axis=0)[::stride]
            summed = (kernel @ windows.mT).T
            sums = summed.reshape(*sums.shape[1:], *summed.shape[1:])
        by_kernel = sums.transpose(*range(0, sums.ndim, 2), *range(1, sums.ndim, 2))
        return by_kernel.reshape(-1, math.prod(self.counts))


def window_counts(shape: Sequence[int], widths: Sequence[int]) -> list[int]:
    """How many windows fit along each axis."""
    pairs = zip(shape, widths, strict=True)
    return [length // (width // OVERLAP) - OVERLAP + 1 for length, width in pairs]


@lru_cache(64)
def _bump_weights(width: int, degree: int) -> Float[np.ndarray, "derivatives width"]:
    """A bump on s from -1 to 1, with each derivative moved onto it by parts."""
    s = (2 * np.arange(width) + 1) / width - 1
    bump = np.polynomial.Polynomial([1, 0, -1]) ** FIELD_BUMP_POWER
    weights = np.array([(-1) ** k * bump.deriv(k)(s) for k in range(HIGHEST_ORDER + 1)])
    return made_exact(weights[:, None] / weights[0].sum(), s[None], degree)[:, 0]
