"""Trials that the engine must get right, each written once for NumPy and for JAX.

Most are programs that some version of XLA is known to get wrong. ``u`` is a uniform number, and
``four`` is 4, which the compiler does not know.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MATRIX = np.array([[1, 0.5, 0], [0, 2, 0.3], [0.1, 0, 1]])
ROWS = np.random.default_rng(0).normal(size=(40_000, 3))
TABLE = np.arange(128.0).reshape(8, 16)
MANY_AXES = np.random.default_rng(1).normal(size=(3, 1, 2, 2, 8, 8, 8))


def lengths_of_many_rows(xp: Any, u: Any, four: Any) -> Any:
    """jax-ml/jax issue 39103."""
    if xp is np:
        return np.linalg.norm(ROWS @ (MATRIX + u).T, axis=1).mean()
    return jax.vmap(lambda row: jnp.sum(((MATRIX + u) @ row) ** 2) ** 0.5)(ROWS).mean()


def sum_over_seven_axes(xp: Any, u: Any, four: Any) -> Any:
    """jax-ml/jax issues 39257 and 40412."""
    return xp.sin(xp.sum(xp.sin(MANY_AXES + u) * xp.cos(MANY_AXES * u), axis=3)).mean()


def shifted_in_place(xp: Any, u: Any, four: Any) -> Any:
    """openxla/xla issue 49176."""
    table = TABLE + u
    if xp is np:
        return np.vstack([table[:1], table[:-1]])
    return table.at[1:].set(table[:-1]).reshape(1, 8, 16)


def nested_slices(xp: Any, u: Any, four: Any) -> Any:
    """openxla/xla issue 49121. The start is out of range, and so moves back to 5."""
    x = 10 * np.arange(9.0) + u
    return np.roll(x, 4)[5:] if xp is np else lax.dynamic_slice(jnp.roll(x, four), [3 * four], [4])


def scaled_product_with_bias(xp: Any, u: Any, four: Any) -> Any:
    """jax-ml/jax issue 39336, which was seen on a GPU."""
    return 0.1 * (TABLE / 128 @ xp.cos(u * TABLE[0]) + 100 * TABLE[:, 0])


def nested_concatenations(xp: Any, u: Any, four: Any) -> Any:
    """jax-ml/jax issues 39486 and 40588, which were seen on a GPU."""
    inner = xp.concatenate([TABLE[:3] * u, TABLE[3:] + u])
    return xp.tanh(xp.concatenate([inner, inner[:5] - u]) / 128) @ TABLE.T / 1000


def tall_matrices(xp: Any, u: Any, four: Any) -> Any:
    """Linear algebra and sorting, for which the engine has stand-ins."""
    X, y = ROWS[:200] + u, xp.sin(u * ROWS[200:400, 0])
    solutions = xp.linalg.lstsq(X, y)[0], xp.linalg.pinv(X) @ y, xp.linalg.solve(X.T @ X, X.T @ y)
    return xp.concatenate([*solutions, abs(xp.linalg.qr(X)[1][0]), xp.sort(y)[::40]])


TRIALS = [
    lengths_of_many_rows,
    sum_over_seven_axes,
    shifted_in_place,
    nested_slices,
    scaled_product_with_bias,
    nested_concatenations,
    tall_matrices,
]
