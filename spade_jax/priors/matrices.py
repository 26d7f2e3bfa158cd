"""Laws of matrices, flattened by rows. A shape is ``n`` for a square, or ``(rows, columns)``."""

from collections.abc import Callable
from itertools import product
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from spade_jax._checks import MOST_COEFFICIENTS, require_few_coefficients
from spade_jax.kernels import Prior
from spade_jax.kernels.priors.operators import MatrixPrior, Structure
from spade_jax.priors.derivation import EPSILON, simplest
from spade_jax.priors.law import derived

Shape = int | tuple[int, int]
# A structure with more entries than this is held as such, and not as its equations.
MOST_WRITTEN_OUT = 100
# The work grows as the fourth power of the side.
MOST_STATES = 400


def skew_symmetric(n: int) -> Prior:
    """``A.T = -A``: the flow ``x' = A x`` keeps lengths.

    Args:
        n: The side of the matrix, which is flattened by rows.

    Returns:
        The linear ``Prior``.

    >>> skew_symmetric(4).dimension
    6
    """
    return _structured("skew", (n, n))


def symmetric(n: int) -> Prior:
    """``A.T = A``.

    Args:
        n: The side of the matrix, which is flattened by rows.

    Returns:
        The linear ``Prior``.

    >>> print(symmetric(2).equations()[0])
    A[0,1] - A[1,0] = 0
    """
    return _structured("symmetric", (n, n))


def banded(shape: Shape, lower: int = 1, upper: int | None = None) -> Prior:
    """Zero outside a band around the main diagonal.

    Args:
        shape: The side of a square matrix, or ``(rows, columns)``. It is flattened by rows.
        lower: The diagonals below it that are free.
        upper: Those above it, by default as many.

    Returns:
        The linear ``Prior``.

    >>> banded(4, 1).dimension
    10
    """
    upper = lower if upper is None else upper
    if not all(isinstance(width, int | np.integer) and width >= 0 for width in (lower, upper)):
        raise ValueError(f"Band widths are whole numbers, zero or more, not {lower} and {upper}.")
    return _structured("banded", shape, (int(lower), int(upper)))


def diagonal(shape: Shape) -> Prior:
    """Zero off the main diagonal.

    Args:
        shape: The side of a square matrix, or ``(rows, columns)``. It is flattened by rows.

    Returns:
        The linear ``Prior``.

    >>> diagonal(3).dimension
    3
    """
    return banded(shape, 0)


def triangular(shape: Shape, *, lower: bool = False) -> Prior:
    """Upper triangular, or lower.

    Args:
        shape: The side of a square matrix, or ``(rows, columns)``. It is flattened by rows.
        lower: Whether the entries below the diagonal are the free ones.

    Returns:
        The linear ``Prior``.

    >>> print(triangular(2).equations()[0])
    A[1,0] = 0
    """
    whole = max(_sides(shape))
    return banded(shape, whole, 0) if lower else banded(shape, 0, whole)


def toeplitz(shape: Shape) -> Prior:
    """Constant along each diagonal.

    Args:
        shape: The side of a square matrix, or ``(rows, columns)``. It is flattened by rows.

    Returns:
        The linear ``Prior``.

    >>> toeplitz((3, 4)).dimension
    6
    """
    return _structured("toeplitz", shape)


def hankel(shape: Shape) -> Prior:
    """Constant along each anti-diagonal.

    Args:
        shape: The side of a square matrix, or ``(rows, columns)``. It is flattened by rows.

    Returns:
        The linear ``Prior``.

    >>> hankel(3).dimension
    5
    """
    return _structured("hankel", shape)


def circulant(n: int) -> Prior:
    """Each row is the one above, rotated one place to the right.

    Args:
        n: The side of the matrix, which is flattened by rows.

    Returns:
        The linear ``Prior``.

    >>> circulant(5).dimension
    5
    """
    return _structured("circulant", (n, n))


def traceless(n: int) -> Prior:
    """The diagonal sums to zero: the flow ``x' = A x`` keeps volumes.

    Args:
        n: The side of the matrix, which is flattened by rows.

    Returns:
        The linear ``Prior``.

    >>> traceless(3).dimension
    8
    """
    return _matrix_prior(jnp.trace, (n, n))


def row_sums(shape: Shape, total: ArrayLike = 0.0) -> Prior:
    """Each row sums to ``total``.

    Args:
        shape: The side of a square matrix, or ``(rows, columns)``. It is flattened by rows.
        total: One number, or one for each row.

    Returns:
        The linear ``Prior``.

    >>> print(row_sums(2, 1.0).equations()[0])
    A[0,0] + A[0,1] = 1
    """
    return _matrix_prior(lambda a: _excess(a.sum(axis=1), total), shape)


def column_sums(shape: Shape, total: ArrayLike = 0.0) -> Prior:
    """Each column sums to ``total``. At zero, the flow ``x' = A x`` keeps the sum of x.

    Args:
        shape: The side of a square matrix, or ``(rows, columns)``. It is flattened by rows.
        total: One number, or one for each column.

    Returns:
        The linear ``Prior``.

    >>> (row_sums(3, 1.0) & column_sums(3, 1.0)).dimension
    4
    """
    return _matrix_prior(lambda a: _excess(a.sum(axis=0), total), shape)


def commuting(matrices: ArrayLike) -> Prior:
    """``A M = M A`` for one matrix M, or for each of several.

    Args:
        matrices: The square matrix M, or several of one size.

    Returns:
        The linear ``Prior``.

    >>> commuting([[0, -1], [1, 0]]).dimension
    2
    """
    given = square_matrices(matrices)
    if not given:
        raise ValueError("Give at least one matrix to commute with.")
    return _matrix_prior(lambda a: [a @ m - m @ a for m in given], len(given[0]))


def square_matrices(matrices: Any, n: int | None = None) -> list[np.ndarray]:
    """One matrix or several as a list, with rounding such as ``cos(pi / 2)`` cleaned away."""
    if np.iscomplexobj(matrices):
        raise ValueError("The matrices are complex. Give their real and imaginary parts apart.")
    stack = np.array(matrices, dtype=float, ndmin=3)
    if not stack.size:
        return []
    n = n or stack.shape[-1]
    if stack.shape[1:] != (n, n) or not np.isfinite(stack).all():
        raise ValueError(
            f"Expected one or more finite {n} by {n} matrices, but the shape is "
            f"{np.shape(matrices)}."
        )
    if getattr(matrices, "dtype", None) == np.float32 and np.any(stack * 1024 % 1):
        raise ValueError(
            "The matrices are rounded to float32, which breaks an exact symmetry. "
            "Build them with NumPy, in float64."
        )
    # An entry times its mirror image is the same in any units of the states.
    peaks = np.sqrt(np.abs(stack * stack.mT).max(axis=(1, 2), keepdims=True))
    return list(simplest(stack, 8 * EPSILON * peaks))


def checked_shape(shape: Shape) -> tuple[int, int]:
    """The rows and columns of a matrix that is not too large."""
    rows, columns = _sides(shape)
    require_few_coefficients(rows * columns)
    return rows, columns


def entry_names(rows: int, columns: int) -> tuple[str, ...]:
    """What a matrix's coefficients are called until the data name them."""
    return tuple(f"A[{row},{column}]" for row, column in product(range(rows), range(columns)))


def _sides(shape: Shape) -> tuple[int, int]:
    rows, columns = shape if isinstance(shape, tuple | list) else (shape, shape)
    if not all(isinstance(length, int | np.integer) and length > 0 for length in (rows, columns)):
        raise ValueError(f"A matrix has a positive whole number of rows and columns, not {shape}.")
    return int(rows), int(columns)


def _structured(structure: Structure, shape: Shape, band: tuple[int, int] = (0, 0)) -> Prior:
    rows, columns = _sides(shape)
    if max(rows, columns) > MOST_STATES and rows * columns > MOST_COEFFICIENTS:
        raise ValueError(
            f"The matrix is too large: it is {rows:,} by {columns:,}, and the limit is "
            f"{MOST_STATES} by {MOST_STATES}.\nProject the states onto fewer modes first."
        )
    prior = MatrixPrior(structure, (rows, columns), band, entry_names(rows, columns))
    return cast(Prior, prior) if prior.size > MOST_WRITTEN_OUT else prior.linear("A small matrix")


def _matrix_prior(law: Callable[[Array], object], shape: Shape) -> Prior:
    shape = checked_shape(shape)
    return derived(law, shape, names=entry_names(*shape))


def _excess(sums: Array, total: ArrayLike) -> Array:
    totals = np.asarray(total, dtype=float)
    if totals.shape not in ((), sums.shape) or not np.isfinite(totals).all():
        raise ValueError(f"Give one finite total, or {len(sums)} of them, not {total}.")
    return sums - totals
