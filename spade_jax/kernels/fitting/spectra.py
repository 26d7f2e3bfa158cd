"""The factorisations that need LAPACK.

A CPU takes a batch one matrix at a time, since its batched LAPACK calls can deadlock. An
accelerator takes it whole.
"""

from collections.abc import Callable, Sequence
from functools import partial, update_wrapper

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from spade_jax.kernels.internals.routine import Routine
from spade_jax.kernels.primitives.accelerated import thin_svd
from spade_jax.kernels.primitives.linalg import matmul, safe_reciprocal

Factorisation = Callable[[Array], Sequence[Array]]


def eigh(matrix: Float[Array, "p p"]) -> Sequence[Array]:
    """The eigenvalues, rising, and the eigenvectors as columns. They have no derivative."""
    return _EIGH(matrix)


def svd(matrix: Float[Array, "p p"]) -> Sequence[Array]:
    """The left singular vectors as columns, and the falling values. They have no derivative."""
    return _SVD(matrix)


def inverse(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """That of a positive definite matrix, and NaN for any other. It has no derivative."""
    return _INVERSE(matrix)[0]


def _eigh(matrix: Array) -> Sequence[Array]:
    return tuple(jnp.linalg.eigh(matrix))


def _left_svd(matrix: Array) -> Sequence[Array]:
    vectors, values, _ = jnp.linalg.svd(matrix, full_matrices=False)
    return vectors, values


def _inverse(matrix: Array) -> Sequence[Array]:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return (jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), identity),)


def _routine(on_cpu: Factorisation, signature: str, accelerated: Factorisation) -> Routine:
    one_at_a_time = update_wrapper(jax.custom_batching.sequential_vmap(on_cpu), on_cpu)
    return Routine(one_at_a_time, signature, accelerated=accelerated, has_twin=False)


_EIGH = _routine(_eigh, "p p -> p, p p", _eigh)
_SVD = _routine(_left_svd, "p p -> p p, p", lambda matrix: thin_svd(matrix)[:2])
_INVERSE = _routine(_inverse, "p p -> p p", _inverse)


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
