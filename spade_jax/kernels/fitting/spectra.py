"""The factorisations that need LAPACK.

A batch is taken one matrix at a time, since batched LAPACK calls can deadlock on a CPU.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from spade_jax.kernels.primitives.linalg import matmul, safe_reciprocal


@jax.custom_batching.sequential_vmap
def eigh(matrix: Float[Array, "p p"]) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """The eigenvalues, rising, and the eigenvectors as columns. They have no derivative."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@jax.custom_batching.sequential_vmap
def svd(matrix: Float[Array, "p p"]) -> tuple[Float[Array, "p p"], Float[Array, " p"]]:
    """The left singular vectors as columns, and the falling values. They have no derivative."""
    vectors, values, _ = jnp.linalg.svd(matrix, full_matrices=False)
    return vectors, values


@jax.custom_batching.sequential_vmap
def inverse(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """That of a positive definite matrix, and NaN for any other. It has no derivative."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), identity)


@partial(jax.custom_jvp, nondiff_argnums=[1])
def inverse_root(matrix: Float[Array, "p p"], floor: float) -> Float[Array, "p p"]:
    """The symmetric root of the pseudoinverse. Eigenvalues up to ``floor`` count as zero."""
    _, roots, vectors = _inverse_roots(matrix, floor)
    return matmul(vectors * roots[None], vectors.T)


@inverse_root.defjvp
def _inverse_root_jvp(
    floor: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """By divided differences, which stay finite where eigenvalues are equal."""
    values, roots, vectors = _inverse_roots(jax.lax.stop_gradient(primals[0]), floor)
    a, b = roots[:, None], roots[None]
    both = -((a * b) ** 2) * safe_reciprocal(a + b)
    one = (a - b) * safe_reciprocal(values[:, None] - values[None])
    change = matmul(matmul(vectors.T, tangents[0]), vectors) * jnp.where(a * b > 0, both, one)
    return inverse_root(primals[0], floor), matmul(matmul(vectors, change), vectors.T)


def _inverse_roots(matrix: Array, floor: float) -> tuple[Array, Array, Array]:
    values, vectors = eigh(matrix)
    return values, jnp.sqrt(safe_reciprocal(jnp.where(values > floor, values, 0))), vectors
