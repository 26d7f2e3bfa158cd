"""Stand-ins for the float64 functions that XLA leaves to the C library, one number at a time.

Such a call also keeps everything that is fused with it from being vectorised. These are plain
arithmetic, and agree with JAX's to rounding.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array
from numpy.polynomial import Chebyshev

from spade_jax.montecarlo import _streams as streams
from spade_jax.montecarlo._runner.jaxprs import StandIn, dtypes

# erfinv(x) / x is about the root of w = -log(1 - x * x). What is left of it varies slowly with
# (w + OFFSET) ** -0.5, and w is at most LARGEST_W short of x = 1.
OFFSET, LARGEST_W, DEGREE = 8.0, 36.1, 36


def in_arithmetic(equation: JaxprEqn) -> StandIn | None:
    """A stand-in for a logarithm, or for the function that makes ``jax.random``'s normals."""
    function = {"log": _log, "erf_inv": _erf_inv}.get(equation.primitive.name)
    return function if function and dtypes(equation)[0] == np.float64 else None


def _log(x: Array) -> Array:
    # XLA takes a subnormal number for zero.
    regular = (x > 0) & (x < np.inf)
    return jnp.where(
        regular, streams.log(x), jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    )


def _erf_inv(x: Array) -> Array:
    root = jnp.sqrt(OFFSET - streams.log((1 - x) * (1 + x)))
    series = _erf_inv_series()
    shift, scale = series.mapparms()
    t, value, before = 2 * (shift + scale / root), jnp.zeros_like(x), jnp.zeros_like(x)
    for coefficient in series.coef[:0:-1]:  # Clenshaw's recurrence
        value, before = t * value + (coefficient - before), value
    inside = x * root * (t / 2 * value + (series.coef[0] - before))
    return jnp.where(abs(x) < 1, inside, jnp.where(abs(x) == 1, x * np.inf, np.nan))


@cache
def _erf_inv_series() -> Chebyshev:
    from scipy import special  # slow to import, and needed only here

    def slow_part(t: np.ndarray) -> np.ndarray:
        w = t**-2 - OFFSET
        x = np.sqrt(-np.expm1(-w))
        return np.where(x < 0.5, special.erfinv(x), special.erfcinv(np.exp(-w) / (1 + x))) * t / x

    ends = np.array([LARGEST_W + OFFSET, OFFSET]) ** -0.5
    nodes = ends.mean() + np.diff(ends) / 2 * np.polynomial.chebyshev.chebpts1(8 * DEGREE)
    first = Chebyshev.fit(nodes, slow_part(nodes), DEGREE, ends)
    # Fitting what the first fit missed removes the rounding error of fitting.
    return first + Chebyshev.fit(nodes, slow_part(nodes) - first(nodes), DEGREE, ends)
