"""Central moments of one or several variables, accumulated without cancellation or underflow."""

import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

# An exponent for each variable: (2,) stands for squares, and (1, 1) for cross products.
Power = tuple[int, ...]
# JAX arrays on a device, and NumPy's in float64 on the host.
Numbers = Any
# No replication in a block that adds less than this share to a run's squares can carry its result.
USUAL_GAIN = 0.125
# The run's squares are forecast from those of the present chunk, but not by more than this factor.
FARTHEST_FORECAST = 16


class Moments(NamedTuple):
    """The finite values seen in each column.

    Sums are held in a unit near the largest value, so that no power leaves the range of the type.
    The unit is a power of two, and so changing it rounds nothing.
    """

    n: Numbers  # (columns,)
    low: Numbers  # (variables, columns), as are the next four
    high: Numbers  # these two are the extremes, but for any too mild to matter
    unit: Numbers
    origin: Numbers  # in units. A large running mean would round its updates away.
    shift: Numbers  # of the mean from the origin, in units
    sums: Numbers  # (powers, columns): of powers of the deviations from the mean, in units

    @classmethod
    def empty(cls, powers: Sequence[Power], columns: int, dtype: str = "float64") -> Self:
        limits, ones = np.finfo(dtype), np.ones((len(powers[0]), columns), dtype)
        low, high, unit = limits.max * ones, limits.min * ones, limits.tiny * ones
        sums = np.zeros((len(powers), columns), dtype)
        return cls(np.zeros(columns, dtype), low, high, unit, 0 * ones, 0 * ones, sums)

    @classmethod
    def from_squares(cls, n: np.ndarray, mean: np.ndarray, squares: np.ndarray) -> Self:
        """Those of a plain sum of squared deviations, with the spread in place of the extremes."""
        spread = np.sqrt(squares / np.maximum(n, 1))
        unit = _unit_for((abs(mean) + spread)[None])
        spread = np.where(n > 0, spread, np.finfo(float).min)
        low, high = (mean - spread)[None], (mean + spread)[None]
        return cls(n, low, high, unit, mean / unit, 0 * unit, squares / unit / unit)

    @property
    def mean(self) -> Numbers:
        """The mean of each variable, in units."""
        return self.origin + self.shift

    def merged(self, other: "Moments", powers: Sequence[Power]) -> "Moments":
        """The moments of both samples together, by the binomial theorem."""
        xp = _namespace(self.n)
        n, unit = self.n + other.n, xp.maximum(self.unit, other.unit)
        ours, theirs = self.unit / unit, other.unit / unit
        share = (other.n / xp.maximum(n, 1))[None]
        origin = xp.where(self.n[None] > 0, self.origin * ours, other.origin * theirs)
        gap = (other.origin * theirs - origin) + (other.shift * theirs - self.shift * ours)

        def about_the_new_mean(part: Moments, scale: Numbers, distance: Numbers) -> Numbers:
            sums = {p: s * _raised(scale, p) for p, s in zip(powers, part.sums, strict=True)}
            return xp.stack(_moved(sums, part.n, distance, powers))

        sums = about_the_new_mean(self, ours, -gap * share)
        sums += about_the_new_mean(other, theirs, gap * (1 - share))
        low, high = xp.minimum(self.low, other.low), xp.maximum(self.high, other.high)
        return Moments(n, low, high, unit, origin, self.shift * ours + gap * share, sums)


def with_usual_block(
    moments: Moments,
    variables: Sequence[Float[Array, "b c"]],
    powers: Sequence[Power],
    earlier: Numbers,
) -> tuple[Moments, Bool[Array, ""]]:
    """The moments with a block added in one pass, and whether they can be trusted.

    They can if the block adds little to the squares, as nearly every block does. It then holds no
    failure, no number that needs a larger unit, and no extreme that matters. ``earlier`` counts the
    replications that the run has before those of these moments.
    """
    quick = _extended(moments, variables, powers, None)
    squares = np.flatnonzero([max(power) == sum(power) == 2 for power in powers])
    gain = USUAL_GAIN * jnp.minimum(1 + earlier / moments.n, FARTHEST_FORECAST)
    is_usual = (quick.sums[squares] <= (1 + gain)[None] * moments.sums[squares]).all(axis=0)
    return quick, (is_usual & (moments.n > 0)).all()


def block_moments(variables: Sequence[Float[Numbers, "b c"]], powers: Sequence[Power]) -> Moments:
    """The moments of any block: in each column, of the rows whose variables are all finite."""
    xp = _namespace(variables[0])
    rows, limits = len(variables[0]), np.finfo(variables[0].dtype)
    valid = reduce(operator.and_, map(xp.isfinite, variables))
    n = valid.sum(axis=0, dtype=limits.dtype)
    low = xp.stack([x.min(0, where=valid, initial=limits.max) for x in variables])
    high = xp.stack([x.max(0, where=valid, initial=limits.min) for x in variables])
    rough = xp.stack([(x / rows).sum(0, where=valid) * (rows / n) for x in variables])
    unit = _unit_for(xp.maximum(-low, high))
    origin = xp.where(n[None] > 0, xp.clip(rough, low, high) / unit, 0)
    start = Moments(0 * n, low, high, unit, origin, 0 * unit, xp.zeros((len(powers), len(n))))
    return _extended(start, variables, powers, valid)


def _extended(
    moments: Moments, variables: Sequence[Numbers], powers: Sequence[Power], valid: Numbers | None
) -> Moments:
    """Add the valid rows' powers about the present mean, and then move to the new mean."""
    xp = _namespace(variables[0])
    n = moments.n + (len(variables[0]) if valid is None else valid.sum(0, dtype=moments.n.dtype))
    places = zip(variables, 1 / moments.unit, moments.origin, moments.shift, strict=True)
    deviations = [
        x * scale[None] - origin[None] - shift[None] for x, scale, origin, shift in places
    ]
    firsts = [tuple(row) for row in np.eye(len(variables), dtype=int).tolist()]
    sums = {p: _raised(deviations, p).sum(0, where=valid) for p in (*firsts, *powers)}
    sums |= {p: sums[p] + before for p, before in zip(powers, moments.sums, strict=True)}
    step = xp.stack([sums[first] / xp.maximum(n, 1) for first in firsts])
    centred = xp.stack(_moved(sums, n, -step, powers))
    return moments._replace(n=n, shift=moments.shift + step, sums=centred)


def _namespace(array: Numbers) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def _unit_for(size: Numbers) -> Numbers:
    """The power of two at or below each size, kept where it and its inverse are normal numbers."""
    limits, word = np.finfo(size.dtype), f"uint{8 * size.dtype.itemsize}"
    exponent_bits = np.array(np.inf, size.dtype).view(word)
    return (size.clip(limits.tiny, 1 / limits.tiny).view(word) & exponent_bits).view(size.dtype)


def _raised(variables: Sequence[Numbers], power: Power) -> Numbers:
    """By products, since NumPy's ``**`` is ten times as slow above the square."""
    factors = [x for x, exponent in zip(variables, power, strict=True) for _ in range(exponent)]
    return reduce(operator.mul, factors) if factors else 1


def _moved(
    sums: Mapping[Power, Numbers], n: Numbers, distance: Numbers, powers: Sequence[Power]
) -> list[Numbers]:
    """The sums of each power of ``d + distance``, from those of ``d``. One not given is zero."""
    known = {**sums, (0,) * len(distance): n}

    def term(power: Power, lower: Power) -> Numbers:
        rest = tuple(a - b for a, b in zip(power, lower, strict=True))
        return math.prod(map(math.comb, power, lower)) * _raised(distance, rest) * known[lower]

    return [
        sum(
            term(power, lower)
            for lower in itertools.product(*(range(exponent + 1) for exponent in power))
            if lower in known
        )
        for power in powers
    ]
