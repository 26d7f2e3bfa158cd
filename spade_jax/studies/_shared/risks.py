"""The losses of a decision's three estimates."""

from jaxtyping import Array, Float

from spade_jax.kernels import Decision, Factor
from spade_jax.kernels.primitives.linalg import matmul, squared_norm


def risks_of(decision: Decision, factor: Factor, truth: Float[Array, " p"]) -> dict[str, Array]:
    """The squared error of the fitted values, summed over the rows."""
    estimates = {"free": decision.theta_free, "hard": decision.theta_hard, "spade": decision.theta}
    return {
        name: squared_norm(matmul(theta - truth, factor.lower)) for name, theta in estimates.items()
    }
