"""Compiled twins for the batches of small matrices in a trial's own ``jax.numpy``.

LAPACK takes one matrix at a time, and on a small one spends most of that time being called. The
twins take a matrix in each lane of a vector. On an accelerator, only QR and the SVD need a
stand-in. All results are JAX's, to rounding.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

from spade_jax.kernels.internals.jaxprs import (
    StandIn,
    dtypes,
    every_equation,
    is_unused,
    rewritten,
    shapes,
)
from spade_jax.kernels.internals.routine import Routine
from spade_jax.kernels.primitives import linalg
from spade_jax.kernels.primitives.accelerated import LARGEST_BATCHED, thin_qr, thin_svd

SMALLEST_BATCH = 4  # with fewer problems, most lanes are empty
SMALLEST_MERGED = 2048  # entries of one product
LARGEST_PRODUCT = 64**3  # multiplications, beyond which XLA's blocked products do as well

# With larger matrices LAPACK does as well.
MOST_COLUMNS, MOST_ROTATED_COLUMNS, MOST_NUMBERS = 48, 20, 8192
# JAX's functions whose results do not depend on the signs of the singular vectors that they use.
BLIND_TO_SIGNS = ("_lstsq", "_pinv")


def compiled_product(equation: JaxprEqn) -> StandIn | None:
    """A stand-in for a product whose two factors both differ from one problem to the next."""
    summed, batched = equation.params["dimension_numbers"]
    factors = [_Factor(*parts) for parts in zip(shapes(equation), batched, summed, strict=True)]
    (count, tall, deep), (_, wide, _) = (factor.sizes for factor in factors)
    if count < SMALLEST_BATCH or not 0 < tall * deep * wide <= LARGEST_PRODUCT:
        return None
    if deep == 1 or tall == wide == 1:  # XLA fuses these with what is around them
        return None
    is_square = equation.invars[0] is equation.invars[1] and factors[0] == factors[1]
    shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]

    def each(routine: Callable[..., Array], *batches: Array) -> Array:
        # With the batch's axes merged, XLA computes a factor again in that other shape. Unmerged,
        # it overwrites the result in a loop that is not vectorised, which costs a large one more.
        if tall * wide >= SMALLEST_MERGED:
            merged = (batch.reshape(count, *batch.shape[-2:]) for batch in batches)
            return jax.vmap(routine)(*merged).reshape(shape)
        for _ in batched[0]:
            routine = jax.vmap(routine)
        return routine(*batches).reshape(shape)

    def product(*operands: Array) -> Array:
        (left, by_rows), (right, right_by_rows) = map(_Factor.matrices, factors, operands)
        if is_square:
            return each(linalg.gram_of_rows if by_rows else linalg.gram, left)
        if wide == 1:  # the routines are fastest with a vector on the left
            left, right, by_rows, right_by_rows = right, left, True, by_rows
        if by_rows:
            return each(linalg.inner if right_by_rows else linalg.combine, left, right)
        return each(linalg.cross, left, right.mT if right_by_rows else right)

    return product


class _Factor(NamedTuple):
    """One factor of a product: its shape, and its axes that are batched and summed over."""

    shape: tuple[int, ...]
    batched: Sequence[int]
    summed: Sequence[int]

    @property
    def free(self) -> list[int]:
        return [a for a in range(len(self.shape)) if a not in (*self.batched, *self.summed)]

    @property
    def sizes(self) -> list[int]:
        groups = self.batched, self.free, self.summed
        return [math.prod(self.shape[axis] for axis in axes) for axes in groups]

    def matrices(self, array: Array) -> tuple[Array, bool]:
        """The batch with the least moving of data, and whether the sum runs along each row."""
        (_, free, summed), batch = self.sizes, [self.shape[axis] for axis in self.batched]
        if free == 1 or self.summed[-1] > self.free[-1]:
            order = (*self.batched, *self.free, *self.summed)
            return array.transpose(order).reshape(*batch, free, summed), True
        order = (*self.batched, *self.summed, *self.free)
        return array.transpose(order).reshape(*batch, summed, free), False


def twin(equation: JaxprEqn) -> StandIn | None:
    """The compiled stand-in for an operation, if it has one at this size."""
    if (rule := RULES.get(equation.primitive.name)) is None:
        return None
    return rule(equation) if equation.primitive.name == "jit" or _is_real(equation) else None


def tall_on_accelerator(equation: JaxprEqn) -> StandIn | None:
    """QR or the SVD of a batch that cuSOLVER would take one matrix at a time."""
    name, given = equation.primitive.name, equation.params
    if name not in ("qr", "svd") or not _is_real(equation):
        return None
    *batch, height, width = shapes(equation)[0]
    if (
        math.prod(batch) < SMALLEST_BATCH
        or max(height, width) <= LARGEST_BATCHED
        or not height * width
    ):
        return None
    is_thin = height == width or not given["full_matrices"]
    if name == "qr":
        suits = is_thin and height >= width and not given["pivoting"]
        return partial(_each, thin_qr) if suits else None

    def svd(matrix: Array) -> Sequence[Array]:
        left, values, right = _each(thin_svd, matrix)
        return (values, left, right) if given["compute_uv"] else (values,)

    suits = (is_thin or not given["compute_uv"]) and given["subset_by_index"] is None
    return svd if suits else None


def _cholesky_twin(equation: JaxprEqn) -> StandIn | None:
    return (lambda matrix: _each(_STRICT_CHOLESKY, matrix)) if _suits(equation) else None


def _lu_twin(equation: JaxprEqn) -> StandIn | None:
    def lu(matrix: Array) -> Sequence[Array]:
        factors, pivots, permutation = _each(_LU, matrix)
        return factors, pivots.astype(np.int32), permutation.astype(np.int32)

    height, width = shapes(equation)[0][-2:]
    return lu if _suits(equation) and height == width else None


def _triangular_solve_twin(equation: JaxprEqn) -> StandIn | None:
    given, left = equation.params, equation.params["left_side"]
    transposed = given["transpose_a"] == left
    options = {"lower": given["lower"], "transposed": transposed, "unit": given["unit_diagonal"]}

    def solve(matrix: Array, right: Array) -> Array:
        (solution,) = _each(_TRIANGULAR_SOLVE, matrix, right if left else right.mT, **options)
        return solution if left else solution.mT

    return (
        solve if _suits(equation) and math.prod(shapes(equation)[1][-2:]) <= MOST_NUMBERS else None
    )


def _qr_twin(equation: JaxprEqn) -> StandIn | None:
    height, width = shapes(equation)[0][-2:]
    thin = height == width or (height > width and not equation.params["full_matrices"])
    wanted = thin and not equation.params["pivoting"] and _suits(equation, MOST_ROTATED_COLUMNS)
    return partial(_each, _QR) if wanted else None


def _eigh_twin(equation: JaxprEqn) -> StandIn | None:
    """For eigenvalues alone, since the signs of LAPACK's eigenvectors follow no rule."""

    def eigh(matrix: Array) -> Sequence[Array]:
        return matrix, *_each(_EIGENVALUES, matrix if equation.params["lower"] else matrix.mT)

    wanted = is_unused(equation.outvars[0]) and equation.params["subset_by_index"] is None
    return eigh if wanted and _suits(equation, MOST_ROTATED_COLUMNS) else None


def _svd_twin(equation: JaxprEqn, any_signs: bool = False) -> StandIn | None:
    given, (height, width) = equation.params, shapes(equation)[0][-2:]

    def svd(matrix: Array) -> Sequence[Array]:
        values, left, right = _each(_SVD, matrix if height >= width else matrix.mT)
        vectors = (left, right) if height >= width else (right.mT, left.mT)
        return values, *(vectors if given["compute_uv"] else ())

    wanted = not given["compute_uv"] or (any_signs and not given["full_matrices"])
    whole = given["subset_by_index"] is None and _is_real(equation)
    return svd if wanted and whole and _suits(equation, MOST_ROTATED_COLUMNS) else None


def _least_squares_twin(equation: JaxprEqn) -> StandIn | None:
    def rule(inner: JaxprEqn) -> StandIn | None:
        return _svd_twin(inner, any_signs=True) if inner.primitive.name == "svd" else twin(inner)

    body = equation.params["jaxpr"]
    is_jax_s = "jax/_src/" in (body.jaxpr.debug_info.func_src_info or "").replace("\\", "/")
    if not (is_jax_s and equation.params["name"] in BLIND_TO_SIGNS):
        return None
    # The derivative of an SVD, known by the identity matrix that it builds, divides by differences
    # of singular values. Where those tie or vanish, only LAPACK's own give JAX's result.
    if any(inner.primitive.name == "iota" for inner in every_equation(body.jaxpr)):
        return None
    return lambda *operands: jaxpr_as_fun(rewritten(body, rule))(*operands)


def _strict_cholesky(matrix: Array) -> Sequence[Array]:
    return (lax.linalg.cholesky(matrix, symmetrize_input=False),)


def _lu(matrix: Array) -> Sequence[Array]:
    return [part.astype(matrix.dtype) for part in lax.linalg.lu(matrix)]


def _triangular_solve(
    matrix: Array, right: Array, lower: bool, transposed: bool, unit: bool
) -> Sequence[Array]:
    options = {"lower": lower, "transpose_a": transposed, "unit_diagonal": unit}
    return (lax.linalg.triangular_solve(matrix, right, left_side=True, **options),)


def _qr(matrix: Array) -> Sequence[Array]:
    return jnp.linalg.qr(matrix)


def _eigenvalues(matrix: Array) -> Sequence[Array]:
    return (lax.linalg.eigh(matrix, symmetrize_input=False)[1],)


def _svd(matrix: Array) -> Sequence[Array]:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return values, left, right


_STRICT_CHOLESKY = Routine(_strict_cholesky, "p p -> p p")
_LU = Routine(_lu, "p p -> p p, p, p")
_TRIANGULAR_SOLVE = Routine(_triangular_solve, "p p, p r -> p r")
_QR = Routine(_qr, "n p -> n p, p p")
_EIGENVALUES = Routine(_eigenvalues, "p p -> p")
_SVD = Routine(_svd, "n p -> p, n p, p p")
RULES: dict[str, Callable[[JaxprEqn], StandIn | None]] = {
    "cholesky": _cholesky_twin,
    "lu": _lu_twin,
    "triangular_solve": _triangular_solve_twin,
    "qr": _qr_twin,
    "eigh": _eigh_twin,
    "svd": _svd_twin,
    "jit": _least_squares_twin,
    "dot_general": compiled_product,
}


def _is_real(equation: JaxprEqn) -> bool:
    return set(dtypes(equation)) in ({np.dtype(np.float32)}, {np.dtype(np.float64)})


def _suits(equation: JaxprEqn, columns: int = MOST_COLUMNS) -> bool:
    """Whether the first operand is a batch of small matrices, none of them empty."""
    *batch, height, width = shapes(equation)[0]
    small = min(height, width) <= columns and height * width <= MOST_NUMBERS
    return small and math.prod(batch) >= SMALLEST_BATCH and all(map(all, shapes(equation)))


def _each(routine: StandIn, *arrays: Array, **options: int) -> Sequence[Array]:
    """The routine on each matrix of a batch."""
    function: StandIn = partial(routine, **options)
    for _ in arrays[0].shape[:-2]:
        function = jax.vmap(function)
    return function(*arrays)
