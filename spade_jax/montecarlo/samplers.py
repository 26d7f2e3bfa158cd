"""Two exact ways to simulate a regression on noise, each giving its factor.

Add the truth afterwards with ``kernels.add_signal``.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from spade_jax.kernels import Factor
from spade_jax.kernels.linalg import matmul, orthogonalise
from spade_jax.montecarlo import draws


def gaussian_rows(
    key: PRNGKeyArray, rows: int, size: int, sigma: ArrayLike = 1.0
) -> tuple[Float[Array, "n p"], Float[Array, " n"]]:
    """A standard normal design, and noise of standard deviation ``sigma``."""
    design_key, noise_key = draws.split(key)
    # Drawn by columns, the design is already laid out for its Gram matrix.
    return draws.normal(design_key, (size, rows)).T, sigma * draws.normal(noise_key, (rows,))


def gaussian_factor(key: PRNGKeyArray, rows: int, size: int, sigma: ArrayLike = 1.0) -> Factor:
    """The factor of ``gaussian_rows``, drawn directly at a cost that does not depend on ``rows``.

    By Bartlett's decomposition its entries are independent: normal below the diagonal, and the
    roots of chi-squares on it.

    >>> import jax
    >>> gaussian_factor(jax.random.key(0), rows=10**6, size=3).lower.shape
    (3, 3)
    """
    normal_key, chisquare_key = draws.split(key)
    squares = draws.chisquare(chisquare_key, rows - np.arange(size + 1))
    # The triangle is folded into a rectangle, so that no number is drawn in vain.
    half = (size + 1) // 2
    rectangle = draws.normal(normal_key, (half, size + 1))
    short_rows, long_rows = rectangle[: size - half, ::-1], rectangle[::-1]
    unfolded = jnp.concatenate([rectangle[:1], short_rows, long_rows])[:, :size]
    below, diagonal = np.tri(size, k=-1, dtype=bool), np.eye(size, dtype=bool)
    lower = jnp.where(
        below, unfolded[:size], jnp.where(diagonal, jnp.sqrt(squares[:size])[:, None], 0)
    )
    whitened, rss = sigma * unfolded[size], jnp.square(sigma) * squares[size]
    return Factor(
        lax.optimization_barrier(lower), whitened, rss, rows, jnp.zeros_like(rss), jnp.int32(0)
    )


def noise_factor(key: PRNGKeyArray, design: Factor, sigma: ArrayLike = 1.0) -> Factor:
    """The factor of fresh normal noise on any design: p normals and one chi-square."""
    normal_key, chisquare_key = draws.split(key)
    size = len(design.whitened)
    return design._replace(
        whitened=sigma * draws.normal(normal_key, (size,)),
        rss=jnp.square(sigma) * draws.chisquare(chisquare_key, design.rows - size),
        rounding=jnp.zeros_like(design.rounding),
    )


def rows_behind(
    key: PRNGKeyArray, factor: Factor
) -> tuple[Float[Array, "n p"], Float[Array, " n"]]:
    """Rows that have this factor. After ``gaussian_factor`` they follow ``gaussian_rows``."""
    size = len(factor.whitened)
    frame = orthogonalise(draws.normal(key, (size + 1, factor.rows)), size + 1).directions
    response = matmul(jnp.append(factor.whitened, jnp.sqrt(factor.rss)), frame)
    return matmul(factor.lower, frame[:size]).T, response
