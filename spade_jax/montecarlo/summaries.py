"""What a trial returns in place of a number, to have more than its mean reported."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # it loads each of its slow parts at the first use
from jaxtyping import Array, ArrayLike

from spade_jax._checks import checked_level
from spade_jax._compile import STATIC, pytree
from spade_jax.kernels import f_critical
from spade_jax.montecarlo._statistics import statistics


class Part(NamedTuple):
    """One row of a summary."""

    suffix: str  # of the metric's name
    statistic: statistics.Statistic
    operands: tuple[int, ...]  # the places of the numbers that it reads


@pytree
@dataclass(frozen=True)
class Summary:
    """One replication's numbers, which have one shape and fail together, and what to report."""

    numbers: tuple[Array, ...]
    names: tuple[str, ...] = field(metadata=STATIC)
    parts: tuple[Part, ...] = field(metadata=STATIC)

    def shown(self) -> Array | dict[str, Array]:
        """The numbers as a replay gives them."""
        named = dict(zip(self.names, self.numbers, strict=True))
        return named.get("", named)


def mean(x: ArrayLike, name: str) -> Summary:
    """What a plain number among a trial's outputs stands for."""
    return _single(x, f"The study's output {name!r}", statistics.Mean())


def quantile(x: ArrayLike, level: float | Sequence[float]) -> Summary:
    """Report a quantile of ``x`` over the replications, such as a critical value or a median.

    Args:
        x: This replication's number, or an array of them.
        level: A probability, as a Python number. A list of them gives a row for each, with the
            level after the metric's name, as in ``t_0.05``.

    Returns:
        A summary for the trial to return. Its standard error is NaN until about four replications
        lie beyond the quantile.

    >>> import spade_jax as sj
    >>> def trial(key, point):
    ...     return {"critical": quantile(sj.montecarlo.normal(key), 0.975)}
    >>> sj.run(trial, replications=1_000_000).table["mean"].round(2).tolist()
    [1.96]
    """
    several = np.ndim(_untraced(level)) > 0
    levels = [checked_level(one, "level", 0.95) for one in np.ravel(level)]
    parts = (
        Part(f"{one:.12g}" if several else "", statistics.Quantile(one), (0,)) for one in levels
    )
    return Summary(_real_arrays({"The x of quantile": x}), ("",), tuple(parts))


def sd(x: ArrayLike) -> Summary:
    """Report the standard deviation of ``x`` over the replications.

    Args:
        x: This replication's number, or an array of them.

    Returns:
        A summary for the trial to return. Its standard error does not assume that ``x`` is normal.
    """
    return _single(x, "The x of sd", statistics.StandardDeviation())


def rmse(error: ArrayLike) -> Summary:
    """Report the root of the mean squared error over the replications.

    Args:
        error: This replication's estimate less the truth, not squared, or an array of them.

    Returns:
        A summary for the trial to return.
    """
    return _single(error, "The error of rmse", statistics.RootMeanSquare())


def ratio(loss: ArrayLike, loss_of_reference: ArrayLike) -> Summary:
    """Report the mean of one number over the mean of another, such as a relative risk.

    Args:
        loss: This replication's number for the numerator, or an array of them.
        loss_of_reference: Its number for the denominator.

    Returns:
        A summary for the trial to return. Its standard error allows for the correlation within
        each pair, and a pair counts only if both of its numbers are finite.
    """
    numbers = _real_arrays({"The loss of ratio": loss, "Its reference": loss_of_reference})
    part = Part("", statistics.Ratio(), (0, 1))
    return Summary(_failing_together(numbers), ("numerator", "denominator"), (part,))


def performance(
    estimate: ArrayLike,
    truth: ArrayLike,
    se: ArrayLike | None = None,
    *,
    level: float = 0.95,
    df: ArrayLike | None = None,
) -> Summary:
    """Report how well an estimator does, by the measures of Morris, White and Crowther (2019).

    A replication whose estimate or standard error is not finite, or whose standard error is
    negative, fails in every row. It does not count as an interval that missed.

    Args:
        estimate: This replication's estimate, or an array of them.
        truth: The value that it estimates.
        se: The standard error that the method itself gives.
        level: The confidence level of the interval whose coverage is reported.
        df: The degrees of freedom of a t interval. By default the interval is normal.

    Returns:
        A summary for the trial to return. For a metric ``x`` it gives the rows ``x_bias``,
        ``x_empirical_se`` and ``x_rmse``, and with ``se`` also ``x_model_se`` and ``x_coverage``.

    >>> import spade_jax as sj
    >>> def trial(key, point):
    ...     y = sj.montecarlo.normal(key, 5)
    ...     return {"x": performance(y.mean(), 0.0, y.std(ddof=1) / 5**0.5, df=4)}
    >>> sj.run(trial, replications=100_000).select("x_coverage")["mean"].round(2).tolist()
    [0.95]
    """
    level = checked_level(_untraced(level), "level", 0.95)
    given = {"The estimate of performance": estimate, "Its truth": truth}
    estimate, truth, *stated = _real_arrays(given | ({} if se is None else {"Its se": se}))
    numbers = {"estimate": estimate, "error": estimate - truth}
    if stated:
        critical = (
            scipy.special.ndtri((1 + level) / 2)
            if df is None
            else jnp.sqrt(f_critical(1 - level, 1, df))
        )
        covered = abs(numbers["error"]) <= critical * stated[0]
        numbers["se"] = jnp.where((stated[0] >= 0) & (critical > 0), stated[0], jnp.nan)
        numbers["covered"] = covered.astype(estimate.dtype)
    measures = (
        ("bias", statistics.Mean(), "error"),
        ("empirical_se", statistics.StandardDeviation(), "error"),
        ("model_se", statistics.RootMeanSquare(), "se"),
        ("rmse", statistics.RootMeanSquare(), "error"),
        ("coverage", statistics.Mean(), "covered"),
    )
    names = tuple(numbers)
    parts = (Part(row, how, (names.index(of),)) for row, how, of in measures if of in numbers)
    return Summary(_failing_together(jnp.broadcast_arrays(*numbers.values())), names, tuple(parts))


def _single(x: ArrayLike, name: str, statistic: statistics.Statistic) -> Summary:
    return Summary(_real_arrays({name: x}), ("",), (Part("", statistic, (0,)),))


def _real_arrays(named: Mapping[str, object]) -> tuple[Array, ...]:
    """The values as floats of one shape."""
    arrays = []
    for name, value in named.items():
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError):
            array = None
        if array is None or jnp.iscomplexobj(array):
            raise ValueError(f"{name} is not a real number. Give one, or an array of them.")
        arrays.append(array.astype(float))
    return tuple(jnp.broadcast_arrays(*arrays))


def _failing_together(numbers: Sequence[Array]) -> tuple[Array, ...]:
    finite = jnp.stack([jnp.isfinite(x) for x in numbers]).all(axis=0)
    return tuple(jnp.where(finite, x, jnp.nan) for x in numbers)


def _untraced(level: float | Sequence[float]) -> float | Sequence[float]:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(level)):
        raise ValueError(
            "A level must be a Python number, and a float setting is traced.\n"
            'Write it in the trial, or name the setting in Study(trial, static=("level",)).'
        )
    return level
