"""A compiled stand-in for ``exp`` in float64, which XLA runs slowly on a CPU."""

import math

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from spade_jax.kernels.primitives.routine import Routine
from spade_jax.montecarlo._runner.jaxprs import StandIn, dtypes, shapes

# Fewer numbers do not repay a call. More are better fused with their neighbours than stored.
FEWEST, MOST = 16, 2048


def compiled_exp(equation: JaxprEqn) -> StandIn | None:
    """A stand-in for the exponentials of one replication's array."""
    if equation.primitive.name != "exp" or dtypes(equation)[0] != np.float64:
        return None
    if not FEWEST <= math.prod(shapes(equation)[0]) <= MOST:
        return None
    return lambda x: _EXPONENTIALS(x.ravel())[0].reshape(x.shape)


def _exponentials(x: Float[Array, " n"]) -> tuple[Float[Array, " n"]]:
    return (jnp.exp(x),)


_EXPONENTIALS = Routine(_exponentials, "n -> n")
