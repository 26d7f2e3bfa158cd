"""The F distribution, accurate in float32 at any denominator degrees of freedom.

``jax.scipy.special.betainc`` is not: its argument rounds to 1 as the degrees of freedom grow.
Everything here is written in the small quantity ``1 - x`` instead.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels.internals.routine import Routine, sharded_like

LONGEST_SERIES = 16
MOST_TERMS = 10_000


def f_p_value(f_statistic: ArrayLike, df_num: ArrayLike, df_den: ArrayLike) -> Float[Array, "..."]:
    """The chance that an F variable exceeds ``f_statistic``.

    Args:
        f_statistic: The F statistic.
        df_num: The numerator's degrees of freedom.
        df_den: The denominator's degrees of freedom. Infinitely many give a chi-square test.

    Returns:
        The upper tail probability.

    >>> round(float(f_p_value(0.5737, 1, 140)), 4)
    0.4501
    """
    f_statistic = jnp.asarray(f_statistic, jnp.result_type(f_statistic, float))
    dtype = f_statistic.dtype
    a, b = (jnp.asarray(_finite(df, dtype) / 2, dtype) for df in (df_den, df_num))
    # Beyond this, a product with the degrees of freedom could overflow.
    limits = jnp.finfo(f_statistic.dtype)
    endless = f_statistic > limits.max * limits.eps
    interior = (f_statistic > 0) & ~endless & (b > 0)
    a, b = sharded_like((a, b), f_statistic)
    odds, a, b = jnp.broadcast_arrays(jnp.where(interior, f_statistic, 1) * (b / a), a, b)
    if isinstance(df_num, int) and df_num % 2 == 0 and 0 < df_num <= 2 * LONGEST_SERIES:
        tail = _finite_series(odds, a, df_num // 2)
    else:
        # Elsewhere both are 1. On a mesh, JAX 0.10.1 cannot batch a choice between two constants.
        odds = jnp.where(interior, odds, 1)
        tail = _beta_tail(odds, a, jnp.where(interior, b, odds))
    edge = (~endless).astype(f_statistic.dtype)
    return jnp.where(interior, tail, jnp.where(jnp.isnan(f_statistic), jnp.nan, edge))


def f_critical(alpha: ArrayLike, df_num: ArrayLike, df_den: ArrayLike) -> Float[Array, "..."]:
    """The value that an F variable exceeds with chance ``alpha``.

    Args:
        alpha: The level of the test.
        df_num: The numerator's degrees of freedom.
        df_den: The denominator's degrees of freedom. Infinitely many give a chi-square test.

    Returns:
        The critical value.

    >>> round(float(f_critical(0.05, 10, 64)), 3)
    1.982
    """
    dtype = jnp.result_type(alpha, float)
    if is_static(alpha, df_num, df_den):
        return jnp.asarray(static_critical(alpha, df_num, df_den), dtype)
    level = jnp.asarray(alpha, dtype)

    def halve(step: Array, log_f: Array) -> Array:
        too_small = f_p_value(jnp.exp(log_f), df_num, df_den) > lax.stop_gradient(level)
        stride = 40 * jnp.exp2(-step.astype(dtype))
        return log_f + (2 * too_small.astype(dtype) - 1) * stride

    start = jnp.zeros(jnp.broadcast_shapes(*map(jnp.shape, (alpha, df_num, df_den))), dtype)
    start = sharded_like(start, alpha, df_num, df_den)
    root = jnp.exp(lax.fori_loop(0, jnp.finfo(dtype).nmant + 8, halve, start))
    # The root moves with alpha at the inverse of the tail's slope; bisection has no gradient.
    _, slope = jax.jvp(lambda f: f_p_value(f, df_num, df_den), (root,), (jnp.ones_like(root),))
    critical = root + (level - lax.stop_gradient(level)) / jnp.where(slope < 0, slope, -1)
    # Bisection ends on some number even where there is no root.
    has_root = jnp.greater(df_num, 0) & jnp.greater(df_den, 0) & (level >= 0) & (level <= 1)
    return jnp.where(has_root, critical, jnp.nan)


def is_static(*values: object) -> bool:
    """Whether every value is known while tracing."""
    return not any(isinstance(value, jax.core.Tracer) for value in values)


def namespace(*values: object) -> ModuleType:
    """NumPy if all the values are known while tracing, and otherwise ``jax.numpy``."""
    return np if is_static(*values) else jnp


def check_level(level: Any, name: str) -> None:
    """Refuse an error rate outside (0, 1), if it is known while tracing."""
    if is_static(level) and not 0 < float(level) < 1:
        raise ValueError(f"{name} is {level}. It must lie strictly between 0 and 1, such as 0.05.")


def static_critical(alpha: Any, df_num: Any, df_den: Any) -> Any:
    """``f_critical`` for plain numbers, in float64 and with nothing to compile."""
    from scipy import special  # slow to import, and needed only here

    alpha, a, b = np.asarray(alpha, float), _finite(df_den, float) / 2, _finite(df_num, float) / 2
    return a * special.betainccinv(b, a, alpha) / (b * special.betaincinv(a, b, alpha))


def _finite(df: Any, dtype: Any) -> Any:
    """Degrees of freedom, with infinity replaced by a number that rounding cannot tell from it."""
    xp, most = namespace(df), float(jnp.finfo(dtype).eps) ** -2
    return xp.minimum(xp.asarray(df, dtype), most)


def _finite_series(odds: Array, a: Array, b: int) -> Array:
    """``I_x(a, b)`` at ``x = 1 / (1 + odds)``: for whole ``b`` it is ``b`` positive terms."""
    share = odds / (1 + odds)
    log_first = -a * jnp.log1p(odds)
    # The first term can underflow long before the sum does, so its exponent is applied in halves.
    term = total = half = jnp.exp(log_first / 2)
    for j in range(1, b):
        term = term * (share * (a + j - 1) / j)
        total = total + term
    return jnp.minimum(total * half, 1)


@jax.custom_jvp
def _beta_tail(odds: Array, a: Array, b: Array) -> Array:
    """``I_x(a, b)`` at ``x = 1 / (1 + odds)``, from whichever side converges quickly."""
    x, y = 1 / (1 + odds), odds / (1 + odds)
    distance = a * y - b * x
    # The usual border is x - y itself, where a huge a or b would start one fraction from zero.
    direct = distance > 0.9 * (x - y)
    sides = [(a, b), (b, a), (x, y), (distance, -distance)]
    evaluate = _continued_fraction if odds.ndim else _CONTINUED_FRACTION
    (fraction,) = evaluate(*(jnp.where(direct, *side) for side in sides))
    part = log_odds_density(odds, a, b) / fraction
    return jnp.where(direct, part, 1 - part)


@_beta_tail.defjvp
def _beta_tail_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return _beta_tail(*primals), -log_odds_density(*primals) / primals[0] * tangents[0]


@jax.jit
def _continued_fraction(a: Array, b: Array, x: Array, distance: Array) -> tuple[Array]:
    """DiDonato and Morris's (1992) fraction for the incomplete beta, by Lentz's method."""
    eps = jnp.finfo(x.dtype).eps

    def add_term(state: tuple[Array, ...]) -> tuple[Array, ...]:
        j, value, upper, lower, unsettled = state
        width = a + 2 * j - 1
        shared = j * (b - j) * x / width
        numerator = (a + j - 1) / width * (a + b + j - 1) * x * shared
        denominator = j + shared + (a + j) / (width + 2) * (distance + 1 + j * (2 - x))
        upper = denominator + numerator / upper
        lower = 1 / (denominator + numerator * lower)
        # A settled value is frozen, so that it does not depend on its neighbours in a batch.
        change = jnp.where(unsettled, upper * lower, 1)
        return j + 1, value * change, upper, lower, abs(change - 1) > 2 * eps

    def is_unsettled(state: tuple[Array, ...]) -> Array:
        j, *_, unsettled = state
        return unsettled.any() & (j < MOST_TERMS)

    first = a / (a + 1) * (distance + 1)
    start: tuple[Array, ...] = (
        jnp.ones((), x.dtype),
        first,
        first,
        jnp.zeros_like(x),
        jnp.ones(x.shape, bool),
    )
    start = sharded_like(start, a, b, x, distance)
    _, value, *_ = lax.while_loop(is_unsettled, add_term, start)
    return (value,)


# In a batch, XLA would give every problem as many terms as the slowest needs.
_CONTINUED_FRACTION = Routine(_continued_fraction, ", , , -> ")


@jax.jit
def log_odds_density(odds: Array, a: Array, b: Array) -> Array:
    """``x**a * (1 - x)**b / B(a, b)`` at ``x = 1 / (1 + odds)``, without cancellation."""
    excess = (a * odds - b) / (1 + odds)
    log_x_ratio = _log_ratio(-excess / a, (a + b) / a / (1 + odds))
    log_y_ratio = _log_ratio(excess / b, (a + b) / b * (odds / (1 + odds)))
    corrections = _stirling_error(a + b) - _stirling_error(a) - _stirling_error(b)
    height = jnp.sqrt(a / (a + b) * b / (2 * np.pi))
    return height * jnp.exp(a * log_x_ratio + b * log_y_ratio + corrections)


def _log_ratio(above_one: Array, ratio: Array) -> Array:
    return jnp.where(abs(above_one) < 0.5, jnp.log1p(above_one), jnp.log(ratio))


def _stirling_error(value: Array) -> Array:
    """``log Gamma(value)`` less Stirling's approximation to it."""
    r = 1 / value**2
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / value
    stirling = (value - 0.5) * jnp.log(value) - value + float(np.log(2 * np.pi)) / 2
    return jnp.where(value > 10, series, lax.lgamma(value) - stirling)
