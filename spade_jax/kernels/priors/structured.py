"""Least squares over structured matrices, with no Kronecker product and no matrix of constraints.

The fit minimises ``|whitened - M.T @ A @ L|**2`` over the matrices A of a structure, where M is the
joint factor's mixing and L its lower triangle. With ``W = M @ M.T`` and ``G = L @ L.T``, the normal
equations are that ``W @ A @ G - right`` is orthogonal to the structure. Each class solves them
directly, so an ill-conditioned design costs no iterations.
"""

from abc import ABC, abstractmethod
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from spade_jax.kernels.fitting.responses import JointFactor
from spade_jax.kernels.fitting.spectra import inverse, svd
from spade_jax.kernels.primitives.linalg import matmul, solve_lower, solve_transposed
from spade_jax.kernels.priors.interface import PartialTraces

# Correlated responses couple all the free entries of a pattern, in one square matrix of this side.
MOST_COUPLED = 3000

Matrix = Float[Array, "r q"]
contract = partial(jnp.einsum, precision="highest")


class Solver(ABC):
    """The normal equations of one structure on one design, factored."""

    #: About the relative error of one solution.
    error: Float[Array, ""]

    @abstractmethod
    def solve(self, right: Matrix) -> Matrix:
        """The matrix of the structure that solves the normal equations."""

    @abstractmethod
    def variances(self, rows: Float[Array, "k q"]) -> Float[Array, "k r"]:
        """The variance of each response's fitted value on these rows."""

    @abstractmethod
    def traces(self) -> PartialTraces:
        """Those of the projector on the structure."""


class Transposed(Solver):
    """``A.T = sign * A``: a Sylvester equation.

    One congruence makes both W and G diagonal and keeps the symmetry. Each pair of mirrored
    entries is then a weighted mean of its own.
    """

    def __init__(self, joint: JointFactor, sign: int) -> None:
        mixing = joint.mixing_matrix
        self.axes, deviations = svd(solve_lower(joint.lower, mixing.T))
        self.basis, self.sign = solve_transposed(mixing, self.axes.T).T, sign
        variances = (deviations / deviations[0]) ** 2
        self.shares = variances[:, None] / (variances[:, None] + variances[None])
        self.pooled = self.shares * deviations[None] ** 2
        self.error = jnp.finfo(mixing.dtype).eps * deviations[0] / deviations[-1]

    def solve(self, right: Matrix) -> Matrix:
        rotated = matmul(matmul(self.basis.T, right + self.sign * right.T), self.basis)
        found = matmul(matmul(self.basis, self.pooled * rotated), self.basis.T)
        return (found + self.sign * found.T) / 2

    def variances(self, rows: Float[Array, "k q"]) -> Float[Array, "k r"]:
        rotated = matmul(rows, self.basis)

        def mirrored(response: Array) -> Array:
            products = rotated * response[None]
            return jnp.sum(matmul(products, self.pooled) * products, axis=1)

        direct = matmul(matmul(rotated**2, self.pooled), self.basis.T**2)
        return jnp.maximum(direct + self.sign * lax.map(mirrored, self.basis).T, 0)

    def traces(self) -> PartialTraces:
        shares = self.shares + self.sign / 2 * jnp.eye(len(self.shares), dtype=self.shares.dtype)
        by_response = matmul(self.axes * shares.sum(axis=1)[None], self.axes.T)
        return PartialTraces(by_response, jnp.diag(shares.sum(axis=0)), jnp.sum(shares**2))


class _Parametrised(Solver):
    """A structure with few enough parameters, or few enough at a time, to invert their matrix."""

    def __init__(self, joint: JointFactor) -> None:
        self.mixing, self.lower = joint.mixing_matrix, joint.lower
        self.W, self.G = (matmul(own, own.T) for own in (self.mixing, self.lower))

    def _invert(self, normal: Float[Array, "blocks k k"]) -> Float[Array, "blocks k k"]:
        covariance = jax.vmap(inverse)(normal)
        inflation = jnp.diagonal(normal, 0, 1, 2) * jnp.diagonal(covariance, 0, 1, 2)
        self.error = jnp.finfo(normal.dtype).eps * jnp.max(inflation)
        return covariance

    def _whitened(self, by_response: Array, by_term: Array, squares: int) -> PartialTraces:
        # The squares would cost more than all the rest, and are about 1 / r**2 of the sum that they
        # enter. So they are given their value for uncorrelated terms and responses, roughly.
        return PartialTraces(
            matmul(matmul(self.mixing.T, by_response), self.mixing),
            matmul(matmul(self.lower.T, by_term), self.lower),
            jnp.asarray(squares, by_term.dtype),
        )


class Tied(_Parametrised):
    """Entries with the same label are equal, as along the diagonals of a Toeplitz matrix."""

    def __init__(self, joint: JointFactor, labels: Int[np.ndarray, "r q"]) -> None:
        super().__init__(joint)
        self.labels, self.numbers = jnp.asarray(labels), jnp.arange(labels.max() + 1)

        def column(label: Array) -> Array:
            return self._summed(matmul(matmul(self.W, self._indicator(label)), self.G))

        self.covariance = self._invert(lax.map(column, self.numbers)[None])[0]

    def solve(self, right: Matrix) -> Matrix:
        return matmul(self.covariance, self._summed(right))[self.labels]

    def variances(self, rows: Float[Array, "k q"]) -> Float[Array, "k r"]:
        def response(own: Array) -> Array:
            return jnp.sum(matmul(rows, self.covariance[own][:, own]) * rows, axis=1)

        return lax.map(response, self.labels).T

    def traces(self) -> PartialTraces:
        def add(sums: tuple[Array, Array], label: Array) -> tuple[tuple[Array, Array], None]:
            own, partner = self._indicator(label), self.covariance[label][self.labels]
            by_response = sums[0] + matmul(matmul(own, self.G), partner.T)
            return (by_response, sums[1] + matmul(matmul(own.T, self.W), partner)), None

        start = jnp.zeros_like(self.W), jnp.zeros_like(self.G)
        return self._whitened(*lax.scan(add, start, self.numbers)[0], squares=1)

    def _indicator(self, label: Array) -> Matrix:
        return (self.labels == label).astype(self.G.dtype)

    def _summed(self, matrix: Matrix) -> Array:
        return jax.ops.segment_sum(matrix.ravel(), self.labels.ravel(), len(self.numbers))


class Sparse(_Parametrised):
    """Entries outside a pattern are zero. Uncorrelated responses are then separate regressions."""

    def __init__(self, joint: JointFactor, pattern: Bool[np.ndarray, "r q"]) -> None:
        super().__init__(joint)
        # Each row lists its free columns, and is filled up with others that are held at zero.
        width, self.dimension = pattern.sum(axis=1).max(), int(pattern.sum())
        self.columns = np.argsort(~pattern, axis=1, kind="stable")[:, :width]
        blocks = 1 if joint.is_correlated else len(pattern)
        if joint.is_correlated and self.columns.size > MOST_COUPLED:
            raise ValueError(
                f"With correlated responses, a pattern of zeros may leave {MOST_COUPLED:,} entries "
                f"free, and this one needs room for {self.columns.size:,}.\nNarrow the band, or "
                "use the classical covariance."
            )
        self.a, self.i = (
            jnp.asarray(own.reshape(blocks, -1))
            for own in (np.indices(self.columns.shape)[0], self.columns)
        )
        self.free = jnp.asarray(np.take_along_axis(pattern, self.columns, 1).reshape(blocks, -1))
        both = self.free[:, :, None] & self.free[:, None]
        normal = _at(self.W, self.a) * _at(self.G, self.i)
        identity = jnp.eye(normal.shape[1], dtype=normal.dtype)[None]
        self.covariance = jnp.where(both, self._invert(jnp.where(both, normal, identity)), 0)

    def solve(self, right: Matrix) -> Matrix:
        entries = contract("bkl,bl->bk", self.covariance, right[self.a, self.i])
        return jnp.zeros_like(right).at[self.a, self.i].set(entries)

    def variances(self, rows: Float[Array, "k q"]) -> Float[Array, "k r"]:
        blocks = self.covariance
        if len(blocks) == 1:
            blocks = contract("aiaj->aij", blocks.reshape(*self.columns.shape * 2))

        def response(own: tuple[Array, Array]) -> Array:
            return jnp.sum(matmul(rows[:, own[1]], own[0]) * rows[:, own[1]], axis=1)

        return lax.map(response, (blocks, jnp.asarray(self.columns))).T

    def traces(self) -> PartialTraces:
        def summed(like: Array, places: Array, terms: Array) -> Array:
            return jnp.zeros_like(like).at[places[:, :, None], places[:, None]].add(terms)

        return self._whitened(
            summed(self.W, self.a, self.covariance * _at(self.G, self.i)),
            summed(self.G, self.i, self.covariance * _at(self.W, self.a)),
            squares=self.dimension,
        )


def _at(matrix: Array, places: Int[Array, "blocks k"]) -> Float[Array, "blocks k k"]:
    return matrix[places[:, :, None], places[:, None]]
