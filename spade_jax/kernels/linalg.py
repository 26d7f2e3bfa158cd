"""The name under which release 0.2.0 had ``kernels.primitives.linalg``."""

from spade_jax.kernels.primitives.linalg import *  # noqa: F403
