"""Priors that are no linear subspace: curved sets of coefficients, and bounds on one side."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from spade_jax._checks import real_array, require_few_coefficients
from spade_jax._compile import unoptimised_jit
from spade_jax._text import listed
from spade_jax.kernels import CurvedPrior, Inequalities, Prior
from spade_jax.kernels.priors.manifolds import Implicit, LowRank, Orthogonal, Parametric
from spade_jax.kernels.priors.prior import checked_names, checked_rows
from spade_jax.priors.equations import Curves
from spade_jax.priors.law import in_float64
from spade_jax.priors.matrices import Shape, checked_shape, entry_names

PROBES = 24
# A singular value below this share of the largest is rounding error.
RANK_TOLERANCE = 1e-10
# The search for an orthogonal matrix grows as the sixth power of its side.
LONGEST_ORTHOGONAL = 32


def from_function(
    h: Callable[[Array], ArrayLike], start: ArrayLike, *, names: Sequence[str] | None = None
) -> CurvedPrior:
    """The coefficients that some parameters give: ``theta = h(parameters)``.

    Args:
        h: A smooth JAX function from the parameters to the coefficients. A matrix is flattened by
            rows. Parameters may be redundant.
        start: A guess at the parameters, or one in each row. The search also tries others, of
            either sign and up to a few hundred times larger or smaller.
        names: Those of the coefficients.

    Returns:
        A curved prior, whose dimension is the rank of the Jacobian of ``h``.

    >>> from_function(lambda x: x[0] * x[1] ** jnp.arange(4), [1.0, 0.5]).codimension
    2
    """
    given = real_array(start, "start").astype(float)
    if given.ndim > 2 or not given.size or not np.isfinite(given).all():
        raise ValueError("start must be a vector of finite parameters, or one in each row.")
    shape, starts = given.shape[-1:], np.atleast_2d(given)

    def function(parameters: Array) -> Array:
        return jnp.ravel(jnp.asarray(h(parameters.reshape(shape))))

    centres = starts[np.arange(PROBES) % len(starts)]
    reaches = np.geomspace(1e-3, 1, PROBES)[:, None]
    steps = np.random.default_rng(0).normal(size=centres.shape) * reaches
    slopes = jacobians(function, centres + np.where(centres, centres, 1) * steps)
    if not (rank := generic_rank(slopes)):
        raise ValueError(
            "Near start, h has no finite slope other than zero.\nWrite it in jax.numpy, and start "
            "where it is defined."
        )
    require_few_coefficients(size := slopes.shape[1])
    return Parametric(size, rank, checked_names(names, size), function, starts)


def orthogonal(n: int) -> CurvedPrior:
    """``A.T @ A = I``: the map keeps lengths, as a rotation or a reflection does.

    Args:
        n: The side of the matrix, which is flattened by rows. It may be up to 32.

    Returns:
        A curved prior.

    >>> orthogonal(3).dimension
    3
    """
    if isinstance(n, int | np.integer) and n > LONGEST_ORTHOGONAL:
        raise ValueError(
            f"An orthogonal matrix of {n:,} by {n:,} is too large: the limit is "
            f"{LONGEST_ORTHOGONAL} by {LONGEST_ORTHOGONAL}.\nProject the states onto fewer modes "
            "first, or fit their rates of change with skew_symmetric, which also keeps lengths."
        )
    n, _ = checked_shape((n, n))
    return Orthogonal(n * n, n * (n - 1) // 2, entry_names(n, n))


def low_rank(shape: Shape, rank: int) -> CurvedPrior:
    """The matrix has at most this rank. The test is conservative if the true rank is lower.

    Args:
        shape: The side of a square matrix, or ``(rows, columns)``. It is flattened by rows.
        rank: From 1 to one less than the shorter side.

    Returns:
        A curved prior.

    >>> low_rank((3, 4), 2).codimension
    2
    """
    rows, columns = checked_shape(shape)
    if not isinstance(rank, int | np.integer) or not 0 < rank < min(rows, columns):
        raise ValueError(
            f"The rank is {rank!r}. Give a whole number above 0 and below {min(rows, columns)}, "
            f"the shorter side of a {rows} by {columns} matrix."
        )
    dimension = int(rank * (rows + columns - rank))
    return LowRank(rows * columns, dimension, entry_names(rows, columns), rows, int(rank))


def inequalities(
    R: ArrayLike, r: ArrayLike | None = None, names: Sequence[str] | None = None
) -> Inequalities:
    """The prior ``R @ theta >= r``. Join it to linear equations with ``&``.

    Args:
        R: A row for each inequality, and a column for each coefficient.
        r: The least value of each row, zero by default.
        names: Those of the coefficients.

    Returns:
        A one-sided prior.

    >>> inequalities([[1, 0], [0, -1]], [0, -2], names=["a", "b"]).equations()
    ['[a] >= 0', '[b] <= 2']
    """
    rows, bounds, labels = checked_rows(R, r, names)
    if not len(rows) or not rows.any(axis=1).all():
        raise ValueError("R is empty or has a row of zeros. Give each inequality a coefficient.")
    return Inequalities(rows, np.array(bounds), Prior.from_constraints(rows[:0], names=labels))


def from_curves(curves: Curves, linear: Prior) -> CurvedPrior:
    """The coefficients that obey both some curved equations and a linear prior."""
    rng, basis = np.random.default_rng(0), np.asarray(linear.basis)
    steps = rng.normal(size=(8 * PROBES, linear.dimension))
    steps *= 10.0 ** rng.integers(-2, 4, (len(steps), 1))
    steps[::2] = abs(steps[::2])
    with np.errstate(invalid="ignore"):  # a probe may overflow, and is then passed over
        rank = generic_rank(jacobians(curves, linear.offset + steps @ basis.T) @ basis)
    if rank < len(curves.texts):
        raise ValueError(
            f"An equation among {listed(curves.texts)} has no slope of its own: it is undefined, "
            "constant, or settled by the rest of the prior.\nCorrect it, or drop it."
        )
    dimension = linear.dimension - rank
    return Implicit(linear.size, dimension, linear.names, curves, linear.constraints, linear.target)


def jacobians(
    function: Callable[[Array], Array], points: Float[np.ndarray, "points k"]
) -> Float[np.ndarray, "points values k"]:
    """The function's Jacobian at each point, in float64."""
    return np.asarray(in_float64(unoptimised_jit(jax.vmap(jax.jacfwd(function))), points))


def generic_rank(matrices: Float[np.ndarray, "count rows columns"]) -> int:
    """The highest rank among those that are finite, whatever the units of rows and columns."""
    matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))]
    if not matrices.size:
        return 0
    for axis in 1, 2:
        largest = abs(matrices).max(axis=axis, keepdims=True)
        matrices = matrices / np.where(largest > 0, largest, 1)
    return int(np.linalg.matrix_rank(matrices, rtol=RANK_TOLERANCE).max())


def require_feasible(prior: Inequalities) -> None:
    """Refuse inequalities that no coefficients obey."""
    from scipy.optimize import linprog  # slow to import, and needed only here

    rows, equal = np.asarray(prior.rows), prior.equalities
    room = rows @ equal.offset - prior.bounds
    # The solver's tolerance is absolute. The extra column lets it run with no free direction.
    slopes = np.pad(-rows @ equal.basis, ((0, 0), (0, 1)))
    for axis in 0, 1:
        sizes = abs(slopes).max(axis=axis, keepdims=True)
        slopes /= np.where(sizes > 0, sizes, 1)
    room /= np.where(sizes > 0, sizes, 1)[:, 0]
    room /= abs(room).max() or 1
    infeasible = 2
    if linprog(0 * slopes[0], slopes, room, bounds=(None, None)).status == infeasible:
        raise ValueError(
            f"No coefficients obey all of {listed(prior.equations())}: they contradict each "
            "other.\nCorrect or drop one of them."
        )
