"""Numerical trouble, reported per problem so that it never stops a batch."""

from enum import IntEnum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int


class Status(IntEnum):
    """The values of a ``status`` field. From ``SINGULAR`` on, results are NaN.

    Attributes:
        OK: Nothing is wrong.
        INACCURATE: Rounding may leave under 3 digits in float32, or 8 in float64.
        SINGULAR: The columns are dependent, laws conflict, or a curved prior's fit is singular.
        NOT_FINITE: A row that counts has NaN or infinity, or a square overflows.
        NOT_CONVERGED: A nonlinear fit, or that under a curved or one-sided prior, was not found.
        SINGULAR_COVARIANCE: The rows or clusters show no noise in a constrained direction.
        FULL_LEVERAGE: One row alone decides what the prior constrains, under HC2 or HC3.
        SINGLE_CLUSTER: One cluster alone carries what the prior constrains, under CR2.
        TOO_FEW_CLUSTERS: The clusters give CR2 fewer degrees of freedom than there are constraints.
        DEPENDENT_RESPONSES: The covariance between the responses is singular.
        TOO_SMOOTH: No autoregression describes the residuals.
        IRREGULAR_TIME: A unit has two rows at one time, or rows that are not whole steps apart.
        TOO_MANY_GAPS: The gaps of an autoregression are traced, and more than 16 steps are missing.
        LOST_PARAMETER: Under the prior, a parameter of a nonlinear model has no effect of its own.
    """

    OK = 0
    INACCURATE = 1
    SINGULAR = 2
    NOT_FINITE = 3
    NOT_CONVERGED = 4
    SINGULAR_COVARIANCE = 5
    FULL_LEVERAGE = 6
    SINGLE_CLUSTER = 7
    TOO_FEW_CLUSTERS = 8
    DEPENDENT_RESPONSES = 9
    TOO_SMOOTH = 10
    IRREGULAR_TIME = 11
    TOO_MANY_GAPS = 12
    LOST_PARAMETER = 13

    @property
    def message(self) -> str:
        """What the status means, and what to do about it."""
        return _MESSAGES[self]


class NoVerdictError(ValueError):
    """The input is well formed, but these data cannot test this prior. The message says why."""

    def __init__(self, message: str) -> None:
        super().__init__(message)


def singular_covariance_message(covariance: str = "The covariance") -> str:
    """The message of that status, for a caller who can name the covariance."""
    return (
        f"{covariance} is singular in a direction that the prior constrains: too few rows or "
        "clusters\ncarry a term, as when it marks a single cluster. Test fewer constraints, or "
        "choose another covariance."
    )


def full_leverage_message(row: str = "One row") -> str:
    """The message of that status, for a caller who can name the row."""
    return (
        f"{row} alone decides a coefficient that the prior involves: its leverage is 1, so the "
        "covariance cannot measure its noise.\nLeave that coefficient out of the prior, or use the "
        "classical covariance."
    )


_MESSAGES = {
    Status.OK: "Nothing is wrong.",
    Status.INACCURATE: "The terms are nearly collinear, so fewer than 8 digits of the coefficients "
    "may be right. Centre the variables before taking powers, or drop a term.",
    Status.SINGULAR: "The terms are too nearly collinear to impose this prior.\nDrop a term, or "
    "centre the variables of a polynomial. If the terms are a network's features, give its "
    "SpadeHead a ridge, such as ridge=1e-3.",
    Status.NOT_FINITE: "A row holds NaN or infinity, or its square overflows.\nCorrect or leave "
    "out such rows, or use larger units.",
    Status.NOT_CONVERGED: "There is no verdict: the fit under the prior did not converge from any "
    "start.\nCheck that some finite coefficients obey it, and give from_function a nearer start.",
    Status.SINGULAR_COVARIANCE: singular_covariance_message(),
    Status.FULL_LEVERAGE: full_leverage_message(),
    Status.SINGLE_CLUSTER: "There is no verdict: a single cluster carries a term that the prior "
    "constrains, so its effect cannot be told from that cluster's noise.\nAdd clusters that have "
    "the term, or leave it out of the prior.",
    Status.TOO_FEW_CLUSTERS: "There is no verdict: the clusters give too few degrees of freedom "
    "for so many constraints.\nTest fewer constraints, or use the covariance 'cluster' with a "
    "bootstrap.",
    Status.DEPENDENT_RESPONSES: "There is no verdict: the residuals of one response follow from "
    "those of the others, as when the responses sum to a constant or outnumber the spare rows.\n"
    "Leave out a response, add rows, or use the classical covariance.",
    Status.TOO_SMOOTH: "The residuals are so smooth that no autoregression describes them as "
    "noise.\nA term is probably missing: look at the residuals, and add it.",
    Status.IRREGULAR_TIME: "The times do not put the rows in order: two rows of one unit have the "
    "same time, a time is missing, or rows are not a whole number of steps apart.\nGive panel if "
    "the rows are of several units, and number the periods 1, 2, 3 if they differ in length.",
    Status.LOST_PARAMETER: "There is no verdict: a parameter vanishes under the prior, so the F "
    "test does not hold.\nWrite a value for it into the model, chosen without these data.",
    Status.TOO_MANY_GAPS: "The gaps in time are traced, and too many steps are missing.\nGive the "
    "mask, weights, time and panel as NumPy arrays from outside jit, or use the covariance 'hac'.",
}


def flag(trouble: ArrayLike, status: Status) -> Int[Array, "..."]:
    """``status`` where there is trouble, else ``OK``. Combine flags with ``jnp.maximum``."""
    # A product, since a choice between constants would lose its mesh.
    return jnp.asarray(trouble, jnp.int32) * int(status)


def first_failure(earlier: Int[Array, ""], later: Int[Array, ""]) -> Int[Array, ""]:
    """The status after two steps. A step that fails makes later ones fail, so it is the cause."""
    return jnp.where(earlier >= int(Status.SINGULAR), earlier, jnp.maximum(earlier, later))


def accuracy_status(relative_error: Float[Array, ""]) -> Int[Array, ""]:
    """The status of a solution with about this relative error."""
    tolerance = 1e-8 if relative_error.dtype == jnp.float64 else 1e-3
    inaccurate = flag(relative_error > tolerance, Status.INACCURATE)
    return jnp.maximum(inaccurate, flag(relative_error > 0.03, Status.SINGULAR))


def nan_if_failed(value: Float[Array, "*shape"], status: Int[Array, ""]) -> Float[Array, "*shape"]:
    """Hide the arbitrary numbers that a failed problem leaves."""
    return jnp.where(status >= jnp.int32(Status.SINGULAR), jnp.nan, value)
