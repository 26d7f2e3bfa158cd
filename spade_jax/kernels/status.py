"""Numerical trouble, reported per problem so that it never stops a batch."""

from enum import IntEnum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int


class Status(IntEnum):
    """The values of a ``status`` field, from best to worst."""

    OK = 0
    #: Results are given, but rounding may leave under 8 digits in float64 or 3 in float32.
    INACCURATE = 1
    #: The columns are dependent, laws conflict, or a curved prior is singular. Results are NaN.
    SINGULAR = 2
    #: The input holds NaN or infinity, or its squares overflow. Results are NaN.
    NOT_FINITE = 3
    #: The search for the nearest point of a curved or one-sided prior failed. Results are NaN.
    NOT_CONVERGED = 4


def flag(trouble: ArrayLike, status: Status) -> Int[Array, "..."]:
    """``status`` where there is trouble, else ``OK``. Combine flags with ``jnp.maximum``."""
    return jnp.asarray(trouble, jnp.int32) * int(
        status
    )  # a choice of constants would lose its mesh


def accuracy_status(relative_error: Float[Array, ""]) -> Int[Array, ""]:
    """The status of a solution with about this relative error."""
    tolerance = 1e-8 if relative_error.dtype == jnp.float64 else 1e-3
    inaccurate = flag(relative_error > tolerance, Status.INACCURATE)
    return jnp.maximum(inaccurate, flag(relative_error > 0.03, Status.SINGULAR))


def nan_if_failed(value: Float[Array, "*shape"], status: Int[Array, ""]) -> Float[Array, "*shape"]:
    """Hide the arbitrary numbers that a failed problem leaves."""
    return jnp.where(status >= jnp.int32(Status.SINGULAR), jnp.nan, value)
