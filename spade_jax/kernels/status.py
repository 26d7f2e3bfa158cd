"""Numerical trouble, reported per problem so that it never stops a batch."""

from enum import IntEnum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int


class Status(IntEnum):
    """The values of a ``status`` field, from best to worst. From ``SINGULAR`` on, results are NaN.

    Attributes:
        OK: Nothing is wrong.
        INACCURATE: Rounding may leave under 3 digits in float32, or 8 in float64.
        SINGULAR: The columns are dependent, laws conflict, or a curved prior's fit is singular.
        NOT_FINITE: A row that counts has NaN or infinity, or a square overflows.
        NOT_CONVERGED: The fit under a curved or one-sided prior was not found.

    >>> Status(0).name
    'OK'
    """

    OK = 0
    INACCURATE = 1
    SINGULAR = 2
    NOT_FINITE = 3
    NOT_CONVERGED = 4


def flag(trouble: ArrayLike, status: Status) -> Int[Array, "..."]:
    """``status`` where there is trouble, else ``OK``. Combine flags with ``jnp.maximum``."""
    # A product, since a choice between constants would lose its mesh.
    return jnp.asarray(trouble, jnp.int32) * int(status)


def accuracy_status(relative_error: Float[Array, ""]) -> Int[Array, ""]:
    """The status of a solution with about this relative error."""
    tolerance = 1e-8 if relative_error.dtype == jnp.float64 else 1e-3
    inaccurate = flag(relative_error > tolerance, Status.INACCURATE)
    return jnp.maximum(inaccurate, flag(relative_error > 0.03, Status.SINGULAR))


def nan_if_failed(value: Float[Array, "*shape"], status: Int[Array, ""]) -> Float[Array, "*shape"]:
    """Hide the arbitrary numbers that a failed problem leaves."""
    return jnp.where(status >= jnp.int32(Status.SINGULAR), jnp.nan, value)
