"""Two exact ways to simulate a regression on noise, each giving its factor.

Add the truth afterwards with ``kernels.add_signal``.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from spade_jax.kernels import Factor
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    combine,
    gram,
    matmul,
    orthogonalise,
    solve_transposed,
)
from spade_jax.montecarlo import draws

# A larger table of places is left to the device, so that tracing takes no memory to speak of and
# the engine can refuse a size that is too large.
LARGEST_TABLE = 1024


def gaussian_rows(
    key: PRNGKeyArray, rows: int, size: int, sigma: ArrayLike = 1.0
) -> tuple[Float[Array, "n p"], Float[Array, " n"]]:
    """A standard normal design, and noise of standard deviation ``sigma``.

    Args:
        key: The random key.
        rows: The number of rows.
        size: The number of coefficients.
        sigma: The standard deviation of the noise.

    Returns:
        The design and the noise.

    >>> import jax
    >>> [part.shape for part in gaussian_rows(jax.random.key(0), 80, 16)]
    [(80, 16), (80,)]
    """
    design_key, noise_key = draws.split(key)
    # Drawn by columns, the design is already laid out for its Gram matrix.
    return draws.normal(design_key, (size, rows)).T, draws.normal(noise_key, (rows,)) * sigma


def gaussian_factor(key: PRNGKeyArray, rows: int, size: int, sigma: ArrayLike = 1.0) -> Factor:
    """The factor of ``gaussian_rows``, drawn directly at a cost that does not depend on ``rows``.

    By Bartlett's decomposition its entries are independent: normal below the diagonal, and the
    roots of chi-squares on it.

    Args:
        key: The random key.
        rows: The number of rows.
        size: The number of coefficients.
        sigma: The standard deviation of the noise.

    Returns:
        The ``Factor`` of pure noise. ``add_signal`` gives it coefficients.

    >>> gaussian_factor(jax.random.key(0), rows=10**6, size=3).lower.shape
    (3, 3)
    """
    normal_key, chisquare_key = draws.split(key)
    squares = draws.chisquare(chisquare_key, rows - np.arange(size + 1))
    # The triangle is folded into a rectangle, so that no number is drawn in vain.
    half = (size + 1) // 2
    normals = draws.normal(normal_key, (half, size + 1))
    pool = jnp.concatenate([normals.ravel(), jnp.sqrt(squares[:size]), 0 * squares[:1]])
    index = np.arange(size, dtype=np.int32) if size <= LARGEST_TABLE else jnp.arange(size)
    xp = index.__array_namespace__()
    row, column = index[:, None], index[None, :]
    folded = xp.where(
        row <= size - half, row * (size + 1) - 1 - column, (size - row) * (size + 1) + column
    )
    places = xp.where(
        row == column, normals.size + row, xp.where(row > column, folded, len(pool) - 1)
    )
    lower = pool.at[places.ravel()].get(mode="promise_in_bounds").reshape(size, size)
    whitened, rss = normals[0, :size] * sigma, jnp.square(sigma) * squares[size]
    return Factor(lower, whitened, rss, rows, jnp.zeros_like(rss), jnp.int32(0))


def noise_factor(key: PRNGKeyArray, design: Factor, sigma: ArrayLike = 1.0) -> Factor:
    """The factor of fresh normal noise on any design: p normals and one chi-square.

    Args:
        key: The random key.
        design: The factor of the design, with any response.
        sigma: The standard deviation of the noise.

    Returns:
        The ``Factor`` of pure noise. ``add_signal`` gives it coefficients.

    >>> import jax
    >>> from spade_jax.kernels import qr_factor
    >>> noise_factor(jax.random.key(0), qr_factor(jnp.ones((9, 1)), jnp.zeros(9))).rows
    9
    """
    normal_key, chisquare_key = draws.split(key)
    size = len(design.whitened)
    return design._replace(
        whitened=draws.normal(normal_key, (size,)) * sigma,
        rss=jnp.square(sigma) * draws.chisquare(chisquare_key, design.rows - size),
        rounding=jnp.zeros_like(design.rounding),
    )


def sample_folds_given_factor(
    key: PRNGKeyArray, factor: Factor, count: int
) -> Float[Array, "count r q"]:
    """For each of ``count`` parts of the rows, a short matrix with the Gram matrix of ``[Phi, z]``.

    Together the parts have this factor. After ``gaussian_factor`` they are those of
    ``gaussian_rows``, with row i in part ``i % count``, at a cost that does not depend on n.
    """
    normal_key, chisquare_key = draws.split(key)
    width, lengths = len(factor.whitened) + 1, _part_lengths(int(factor.rows), count)
    height = min(lengths[0], width)
    degrees = lengths[:, None] - np.arange(height)
    # Fresh triangles by Bartlett's decomposition, then one change of coordinates for them all.
    roots = jnp.sqrt(draws.chisquare(chisquare_key, np.maximum(degrees, 1))) * (degrees > 0)
    above = ~np.tri(height, width, dtype=bool) & (degrees > 0)[..., None]
    fresh = jnp.where(above, draws.normal(normal_key, (count, height, width)), 0)
    fresh = jnp.where(np.eye(height, width) > 0, roots[..., None], fresh)
    lower = cholesky(gram(fresh.reshape(-1, width)))
    change = solve_transposed(lower, _augmented(factor))
    return combine(fresh, change.T)


def sample_rows_given_factor(
    key: PRNGKeyArray, factor: Factor, count: int = 1
) -> tuple[Float[Array, "n p"], Float[Array, " n"]]:
    """Rows that have this factor, and the folds that are drawn from the same key."""
    parts, lengths = (
        sample_folds_given_factor(key, factor, count),
        _part_lengths(int(factor.rows), count),
    )
    height = parts.shape[1]
    present = np.arange(lengths[0]) < lengths[:, None, None]
    fresh = draws.normal(draws.split(key, 3)[-1], (count, height, lengths[0]))
    fresh = jnp.where(present & (np.arange(height)[:, None] < lengths[:, None, None]), fresh, 0)
    frames = jax.vmap(lambda vectors: orthogonalise(vectors).directions)(fresh)
    rows = matmul(frames.mT, parts).swapaxes(0, 1).reshape(-1, parts.shape[2])[: factor.rows]
    return rows[:, :-1], rows[:, -1]


def _augmented(factor: Factor) -> Float[Array, "q q"]:
    """The Cholesky factor of the Gram matrix of ``[Phi, z]``."""
    response = jnp.append(factor.whitened, jnp.sqrt(factor.rss))
    return jnp.vstack([jnp.pad(factor.lower, ((0, 0), (0, 1))), response])


def _part_lengths(rows: int, count: int) -> np.ndarray:
    return rows // count + (np.arange(count) < rows % count)
