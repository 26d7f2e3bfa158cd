"""Two exact ways to simulate a regression on noise, each giving its factor.

Add the truth afterwards with ``kernels.add_signal``.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from spade_jax.kernels import Factor
from spade_jax.kernels.linalg import cholesky, matmul, orthogonalise, solve_upper, summed_gram
from spade_jax.montecarlo import draws


def gaussian_rows(
    key: PRNGKeyArray, rows: int, size: int, sigma: ArrayLike = 1.0
) -> tuple[Float[Array, "n p"], Float[Array, " n"]]:
    """A standard normal design, and noise of standard deviation ``sigma``."""
    design_key, noise_key = draws.split(key)
    # Drawn by columns, the design is already laid out for its Gram matrix.
    return draws.normal(design_key, (size, rows)).T, draws.normal(noise_key, (rows,)) * sigma


def gaussian_factor(key: PRNGKeyArray, rows: int, size: int, sigma: ArrayLike = 1.0) -> Factor:
    """The factor of ``gaussian_rows``, drawn directly at a cost that does not depend on ``rows``.

    By Bartlett's decomposition its entries are independent: normal below the diagonal, and the
    roots of chi-squares on it.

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
    whitened, rss = unfolded[size] * sigma, jnp.square(sigma) * squares[size]
    return Factor(
        lax.optimization_barrier(lower), whitened, rss, rows, jnp.zeros_like(rss), jnp.int32(0)
    )


def noise_factor(key: PRNGKeyArray, design: Factor, sigma: ArrayLike = 1.0) -> Factor:
    """The factor of fresh normal noise on any design: p normals and one chi-square."""
    normal_key, chisquare_key = draws.split(key)
    size = len(design.whitened)
    return design._replace(
        whitened=draws.normal(normal_key, (size,)) * sigma,
        rss=jnp.square(sigma) * draws.chisquare(chisquare_key, design.rows - size),
        rounding=jnp.zeros_like(design.rounding),
    )


def parts_behind(key: PRNGKeyArray, factor: Factor, count: int) -> Float[Array, "count r q"]:
    """For each of ``count`` parts of the rows, a short matrix with the Gram matrix of ``[Phi, z]``.

    Together the parts have this factor. After ``gaussian_factor`` they are those of
    ``gaussian_rows``, with row i in part ``i % count``, at a cost that does not depend on n.
    """
    normal_key, chisquare_key = draws.split(key)
    width, lengths = len(factor.whitened) + 1, _part_lengths(factor.rows, count)
    height = min(lengths[0], width)
    degrees = lengths[:, None] - np.arange(height)
    # Fresh triangles by Bartlett's decomposition, then one change of coordinates for them all.
    roots = jnp.sqrt(draws.chisquare(chisquare_key, np.maximum(degrees, 1))) * (degrees > 0)
    above = ~np.tri(height, width, dtype=bool) & (degrees > 0)[..., None]
    fresh = jnp.where(above, draws.normal(normal_key, (count, height, width)), 0)
    fresh = lax.optimization_barrier(jnp.where(np.eye(height, width) > 0, roots[..., None], fresh))
    lower = cholesky(summed_gram(fresh))
    change = solve_upper(lower.T, _augmented(factor))
    return lax.map(lambda part: jnp.inner(part, change, precision="highest"), fresh)


def rows_behind(
    key: PRNGKeyArray, factor: Factor, count: int = 1
) -> tuple[Float[Array, "n p"], Float[Array, " n"]]:
    """Rows that have this factor, and the parts that ``parts_behind`` draws from the same key."""
    parts, lengths = parts_behind(key, factor, count), _part_lengths(factor.rows, count)
    height = parts.shape[1]
    present = np.arange(lengths[0]) < lengths[:, None, None]
    fresh = draws.normal(draws.split(key, 3)[-1], (count, height, lengths[0]))
    fresh = jnp.where(present & (np.arange(height)[:, None] < lengths[:, None, None]), fresh, 0)
    frames = jax.vmap(lambda vectors: orthogonalise(vectors, height).directions)(fresh)
    rows = matmul(frames.mT, parts).swapaxes(0, 1).reshape(-1, parts.shape[2])[: factor.rows]
    return rows[:, :-1], rows[:, -1]


def gram_of(factor: Factor) -> Float[Array, "q q"]:
    """The Gram matrix of ``[Phi, z]``."""
    return matmul(_augmented(factor), _augmented(factor).T)


def _augmented(factor: Factor) -> Float[Array, "q q"]:
    """The Cholesky factor of the Gram matrix of ``[Phi, z]``."""
    response = jnp.append(factor.whitened, jnp.sqrt(factor.rss))
    return lax.optimization_barrier(jnp.vstack([jnp.pad(factor.lower, ((0, 0), (0, 1))), response]))


def _part_lengths(rows: int, count: int) -> np.ndarray:
    return rows // count + (np.arange(count) < rows % count)
