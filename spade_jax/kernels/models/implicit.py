"""The derivative of a fit in the data, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from spade_jax.kernels.fitting.marquardt import Parameters
from spade_jax.kernels.models.curve import Curve
from spade_jax.kernels.models.fits import nearest_under
from spade_jax.kernels.primitives.linalg import (
    combine,
    matmul,
    orthogonalise,
    solve_lower,
    solve_transposed,
    squared_norm,
)
from spade_jax.kernels.priors.curved import CurvedPrior
from spade_jax.kernels.priors.interface import AnyPrior


def with_derivative(curve: Curve, theta: Parameters, prior: AnyPrior | None = None) -> Parameters:
    """The fit ``theta``, with the derivative that keeps Gauss and Newton's step from it at zero.

    That is exact, whatever path the search took, and costs nothing unless it is asked for.
    """

    def whitened_step(theta: Parameters) -> Array:
        near = curve.linearise(theta)
        # Any fixed metric gives the same root, so the metric needs no derivative.
        here = Curve.expansion(*lax.stop_gradient((curve, theta, near)))
        slope = combine(*map(curve.weighted, (curve.observed - near.fitted, near.jacobian)))
        here = here._replace(whitened=solve_lower(here.lower, slope))
        if prior is None:
            return here.whitened
        if isinstance(prior, CurvedPrior):  # a damped step stays on this part of the set
            here = here.damped(3 * jnp.sqrt(squared_norm(here.lower)))
        return matmul(nearest_under(prior, theta, here) - theta, here.lower)

    return lax.custom_root(whitened_step, theta, lambda _, found: found, _solve)


def _solve(linear: Callable[[Array], Array], right: Array) -> Array:
    span = orthogonalise(jax.vmap(linear)(jnp.eye(len(right), dtype=right.dtype)))
    return matmul(right, solve_transposed(span.lower, span.directions.T))
