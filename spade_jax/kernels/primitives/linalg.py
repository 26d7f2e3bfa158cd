"""Small dense factorisations and solves, defined in plain array operations.

Two batched LAPACK calls in one program can deadlock XLA's CPU thread pool, and users vmap these
kernels beside their own. Each definition is one loop, so compile time does not grow with the size,
and is jitted, so a call outside ``jit`` does not compile its loop again. On a CPU, each
``Routine`` runs as compiled code if that is installed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from spade_jax.kernels.primitives.routine import Routine

SMALLEST_PANEL = 6
LONGEST_UNROLLED = 2
HIGHEST_DEGREE = 7  # the compiled routine keeps a sum for each power in a register
Step = TypeVar("Step")


def matmul(left: ArrayLike, right: ArrayLike) -> Array:
    """``left @ right`` at full precision: GPUs and TPUs round float32 products by default."""
    return jnp.matmul(left, right, precision="highest")


def squared_norm(vectors: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """The sum of squares along the last axis."""
    return jnp.sum(vectors * vectors, axis=-1)


def combine(
    weights: Float[ArrayLike, "*r k"], rows: Float[ArrayLike, "k n"]
) -> Float[Array, "*r n"]:
    """``weights @ rows``, for the batches of small matrices at which XLA is slow."""
    return _COMBINE(*_alike(rows, weights))[0]


def gram(matrix: Float[ArrayLike, "n p"]) -> Float[Array, "p p"]:
    """``matrix.T @ matrix``."""
    return _GRAM(*_alike(matrix))[0]


def gram_of_rows(matrix: Float[ArrayLike, "p n"]) -> Float[Array, "p p"]:
    """``gram(matrix.T)``, without a transposed copy."""
    return _GRAM_OF_ROWS(*_alike(matrix))[0]


def power_sums(points: Float[Array, "2 n"], degree: int) -> Float[Array, "d d"]:
    """The sums of ``x**i * y**j`` where ``i + j <= degree``, and zeros elsewhere.

    They are the distinct entries of a polynomial basis's Gram matrix, found without the design.
    """
    if not 0 <= degree <= HIGHEST_DEGREE:
        raise ValueError(f"degree is {degree}. Give one from 0 to {HIGHEST_DEGREE}.")
    return _POWER_SUMS(points, size=degree + 1)[0]


def cholesky(matrix: Float[ArrayLike, "p p"]) -> Float[Array, "p p"]:
    """The lower factor ``L`` of ``matrix = L @ L.T``.

    A pivot lost to rounding gives a zero column, so a singular matrix yields no NaN.
    """
    return _CHOLESKY(*_alike(matrix))[0]


def solve_lower(lower: Float[Array, "p p"], right: Float[Array, "*r p"]) -> Float[Array, "*r p"]:
    """Solve ``lower @ x = b`` for each vector ``b`` along the last axis of ``right``.

    An unknown whose pivot is zero is set to zero.
    """
    return _SUBSTITUTE(*_alike(lower, right), transposed=False)[0]


def solve_transposed(
    lower: Float[Array, "p p"], right: Float[Array, "*r p"]
) -> Float[Array, "*r p"]:
    """``solve_lower`` for ``lower.T @ x = b``."""
    return _SUBSTITUTE(*_alike(lower, right), transposed=True)[0]


def solve_shifted(
    matrix: Float[Array, "p p"], shifts: Float[Array, " s"], right: Float[Array, "s r p"]
) -> Float[Array, "s r p"]:
    """Solve ``(matrix + shift * I) @ x = b`` by Cholesky, for each shift and its vectors ``b``."""
    return _SOLVE_SHIFTED(*_alike(matrix, shifts, right))[0]


def normal_equations(
    design: Float[Array, "n p"], responses: Float[Array, "*r n"]
) -> tuple[Float[Array, "p p"], Float[Array, "*r p"], Float[Array, "*r"]]:
    """The Gram matrix's factor ``L``, then each ``inv(L) @ design.T @ z`` and squared residual.

    As one routine, it reads a design from memory once.
    """
    lower, whitened, rss = _NORMAL_EQUATIONS(*_alike(design, responses))
    return lower, whitened, rss


class Orthogonalised(NamedTuple):
    """``vectors = lower @ directions``, and ``others = coordinates @ directions + remainders``."""

    directions: Float[Array, "k n"]  # orthonormal, or zero for a dependent vector
    lower: Float[Array, "k k"]
    coordinates: Float[Array, "*r k"]
    remainders: Float[Array, "*r n"]


def orthogonalise(
    vectors: Float[Array, "k n"],
    others: Float[Array, "*r n"] | None = None,
    floor: Float[ArrayLike, "*k"] = 0.0,
) -> Orthogonalised:
    """Modified Gram-Schmidt on the rows of ``vectors``, whose span is then removed from ``others``.

    A row with no more than its ``floor`` of squared length left is dependent, and is passed over.
    With the response among the others this is as stable for least squares as Householder's QR.
    """
    count, length = vectors.shape
    rest = np.zeros(length, vectors.dtype) if others is None else others
    floors = jnp.broadcast_to(jnp.asarray(floor, vectors.dtype), count)
    return Orthogonalised(*_ORTHOGONALISE(*_alike(vectors, floors, rest)))


def diagonal(matrix: Float[Array, "p c"]) -> Float[Array, " p"]:
    """The diagonal by a strided slice, which batches better than ``jnp.diagonal``'s gather."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [matrix.shape[1] + 1])


def condition(lower: Float[Array, "p p"]) -> tuple[Float[Array, ""], Float[Array, " p"]]:
    """From its factor, a design's condition number with unit columns, and their actual lengths.

    Small pivots alone miss graded designs such as polynomials; a step of inverse iteration does
    not. The estimate is infinite for a zero pivot. Neither result has a derivative.
    """
    # A fixed vector without a pattern, so that no likely direction is normal to it.
    probe = np.sin(np.arange(1, len(lower) + 1) ** 2).astype(lower.dtype)
    estimate, lengths = _CONDITION(lax.stop_gradient(lower), probe)
    return estimate, lengths


def safe_reciprocal(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """``1 / value``, and zero at zero, with a finite gradient."""
    return jnp.where(value == 0, 0, 1 / jnp.where(value == 0, 1, value))


def _deflate(
    matrix: Array, count: int, find: Callable[[Array, Array], Step], part: Callable[[Step], Array]
) -> tuple[Array, Step]:
    """Subtract ``part(find(matrix, j))`` for each ``j`` in turn. Returns the rest and the finds."""

    # Finding each step one turn early keeps its indexing out of the update, which then vectorises.
    def turn(carry: tuple[Array, Step], following: Any) -> tuple[tuple[Array, Step], Step]:
        remainder, step = carry
        remainder -= part(step)
        return (remainder, find(remainder, following)), step

    followers = np.minimum(np.arange(1, count + 1, dtype=np.int32), count - 1)
    start = matrix, find(matrix, jnp.int32(0))
    (remainder, _), steps = lax.scan(turn, start, followers, unroll=count <= LONGEST_UNROLLED)
    return remainder, steps


def _entry(array: Array, index: Array, axis: int = 0) -> Array:
    """Indexing by a loop counter, without the gather and the wrap-around of ``array[index]``."""
    return lax.dynamic_index_in_dim(
        array, index, axis % array.ndim, False, allow_negative_indices=False
    )


def _gram(matrix: Array) -> tuple[Array]:
    return (jnp.tensordot(matrix, matrix, (0, 0), precision="highest"),)


def _gram_of_rows(matrix: Array) -> tuple[Array]:
    return (jnp.inner(matrix, matrix, precision="highest"),)


def _power_sums(points: Array, size: int) -> tuple[Array]:
    x, y = (jnp.stack([values**power for power in range(size)]) for values in points)
    return (jnp.where(np.tri(size, dtype=bool)[::-1], jnp.inner(x, y, precision="highest"), 0),)


def _combine(rows: Array, weights: Array) -> tuple[Array]:
    return (matmul(weights, rows),)


@jax.jit
def _cholesky(matrix: Array) -> tuple[Array]:
    if not (size := len(matrix)):
        return (matrix,)
    # A unit diagonal keeps any choice of units in range.
    lengths = jnp.sqrt(jnp.where(diagonal(matrix) > 0, diagonal(matrix), 1))
    inverse = 1 / lengths
    matrix = matrix * inverse[:, None] * inverse[None, :]
    floor = 4 * size * jnp.finfo(matrix.dtype).eps

    def pivot_row(remainder: Array, j: Array) -> Array:
        row = _entry(remainder, j)
        return row * _reciprocal_root(_entry(row, j), floor)

    def square_of(count: int, row: Array) -> Array:
        return jnp.outer(row[:count], row)

    panels = []
    # A loop cannot shrink its operands, so each loop takes half of the rows that are left.
    while left := len(matrix):
        count = left if left < 2 * SMALLEST_PANEL else left // 2
        _, rows = _deflate(matrix[:count], count, pivot_row, partial(square_of, count))
        matrix = matrix[count:, count:] - gram(rows[:, count:])
        panels.append(jnp.pad(rows, ((0, 0), (size - left, 0))))
    # What the loops leave across the diagonal feeds nothing else, so it is masked only once.
    return (jnp.tril(jnp.concatenate(panels).T) * lengths[:, None],)


@partial(jax.custom_jvp, nondiff_argnums=[2])
def _substitute(lower: Array, right: Array, transposed: bool) -> tuple[Array]:
    return _by_columns(lower, right, transposed)


@_substitute.defjvp
def _substitute_jvp(transposed: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """One more solve, which costs far less than differentiating each step of the loop."""
    (solution,), change = _SUBSTITUTE(*primals, transposed=transposed), jnp.tril(tangents[0])
    right = tangents[1] - matmul(solution, change if transposed else change.T)
    return (solution,), _by_columns(primals[0], right, transposed)


@partial(jax.jit, static_argnames="transposed")
def _by_columns(lower: Array, right: Array, transposed: bool) -> tuple[Array]:
    if not len(lower):
        return (right,)

    def substitute(remainder: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        j, column = step
        unknown = _entry(remainder, j, axis=-1) * safe_reciprocal(_entry(column, j))
        return remainder - unknown[..., None] * jnp.broadcast_to(column, right.shape), unknown

    steps = jnp.arange(len(lower)), lower if transposed else lower.T
    unroll = len(lower) <= LONGEST_UNROLLED
    _, unknowns = lax.scan(substitute, right, steps, reverse=transposed, unroll=unroll)
    return (jnp.moveaxis(unknowns, 0, -1),)


def _solve_shifted(matrix: Array, shifts: Array, right: Array) -> tuple[Array]:
    def solve(shift: Array, vectors: Array) -> Array:
        lower = cholesky(matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype))
        return solve_transposed(lower, solve_lower(lower, vectors))

    return (jax.vmap(solve)(shifts, right),)


def _condition(lower: Array, probe: Array) -> tuple[Array, Array]:
    lengths = jnp.sqrt(squared_norm(lower))
    once = solve_lower(lower, probe * lengths)
    twice = solve_transposed(lower, once) * lengths
    growth = jnp.sqrt(squared_norm(twice) / squared_norm(once))
    estimates = jnp.append(lengths / abs(diagonal(lower)), growth)  # a zero may be -0
    return jnp.max(jnp.where(jnp.isnan(estimates), jnp.inf, estimates)), lengths


def _normal_equations(design: Array, responses: Array) -> tuple[Array, Array, Array]:
    lower = cholesky(gram(design))
    whitened = solve_lower(lower, matmul(responses, design))
    # z.z - w.w would cancel when the noise is small beside the signal.
    fitted = jnp.inner(solve_transposed(lower, whitened), design, precision="highest")
    return lower, whitened, squared_norm(responses - fitted)


@jax.jit
def _orthogonalise(vectors: Array, floor: Array, others: Array) -> tuple[Array, ...]:
    if not len(vectors):
        return vectors, vectors[:, :0], others[..., :0], others

    def direction_of(remainders: Array, j: Array) -> tuple[Array, Array]:
        vector = _entry(remainders, j)
        products = matmul(remainders, vector)
        scale = _reciprocal_root(_entry(products, j), _entry(floor, j))
        return vector * scale, products * scale

    def remove(remainders: Array, direction: Array) -> tuple[Array, Array]:
        direction = jnp.broadcast_to(direction, others.shape)
        coordinate = jnp.sum(remainders * direction, axis=-1)
        return remainders - coordinate[..., None] * direction, coordinate

    _, (directions, columns) = _deflate(
        vectors, len(vectors), direction_of, lambda step: jnp.outer(step[1], step[0])
    )
    unroll = len(vectors) <= LONGEST_UNROLLED
    remainders, coordinates = lax.scan(remove, others, directions, unroll=unroll)
    return directions, jnp.tril(columns.T), jnp.moveaxis(coordinates, 0, -1), remainders


def _reciprocal_root(value: Array, floor: ArrayLike) -> Array:
    """``1 / sqrt(value)``, and zero at or below the floor, with a finite gradient."""
    # The derivative of lax.rsqrt overflows for small float32 values.
    return jnp.where(value > floor, 1 / jnp.sqrt(jnp.where(value > floor, value, 1)), 0)


def _alike(*arrays: ArrayLike) -> list[Array]:
    dtype = jnp.result_type(*arrays, float)
    return [jnp.asarray(array, dtype) for array in arrays]


_COMBINE = Routine(_combine, "k n, k -> n", per_vector=1)
_GRAM = Routine(_gram, "n p -> p p")
_GRAM_OF_ROWS = Routine(_gram_of_rows, "p n -> p p")
_POWER_SUMS = Routine(_power_sums, "2 n -> size size")
_CHOLESKY = Routine(_cholesky, "p p -> p p")
_SUBSTITUTE = Routine(_substitute, "p p, p -> p", per_vector=1)
_SOLVE_SHIFTED = Routine(_solve_shifted, "p p, s, s r p -> s r p")
_CONDITION = Routine(_condition, "p p, p -> , p")
_NORMAL_EQUATIONS = Routine(_normal_equations, "n p, n -> p p, p, ", per_vector=2)
_ORTHOGONALISE = Routine(_orthogonalise, "k n, k, n -> k n, k k, k, n", per_vector=2)
