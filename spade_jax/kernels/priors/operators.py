"""Laws of large matrices, held as their structure and not as a matrix of constraints.

The fit minimises ``|whitened - M.T @ A @ L|**2`` over the matrices A of a structure, where M is the
joint factor's mixing and L its lower triangle. With ``W = M @ M.T`` and ``G = L @ L.T``, the normal
equations are that ``W @ A @ G - right`` is orthogonal to the structure. Each ``Solver`` solves them
directly and with no Kronecker product, so an ill-conditioned design costs no iterations.
"""

import operator
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from spade_jax._checks import require_few_coefficients
from spade_jax._text import Relation
from spade_jax.kernels.fitting.factor import JointFactor
from spade_jax.kernels.fitting.spectra import inverse, svd
from spade_jax.kernels.primitives.linalg import matmul, solve_lower, solve_transposed, squared_norm
from spade_jax.kernels.priors.interface import (
    AnyPrior,
    PartialTraces,
    Restriction,
    Tangent,
    thawed,
    with_noise,
)
from spade_jax.kernels.priors.prior import Prior
from spade_jax.kernels.priors.projection import linear_tangent
from spade_jax.kernels.status import Status, accuracy_status, first_failure, flag

# Correlated responses couple all the free entries of a pattern, in one square matrix of this side.
MOST_COUPLED = 3000

Matrix = Float[Array, "r q"]
contract = partial(jnp.einsum, precision="highest")

Structure = Literal["symmetric", "skew", "toeplitz", "hankel", "circulant", "banded"]
# The first step solves, the second mends its rounding, and the third shows what is left of it.
STEPS = 3
# The most that the last step may move the violation, in squares: a tenth of its length.
UNSETTLED = 0.01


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


@Prior.register
@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class MatrixPrior(AnyPrior):
    """A linear prior on a matrix that has a row for each response and a column for each term.

    With the classical or the multivariate covariance it is fitted through its structure. For any
    other use it writes itself out as a ``Prior``, whose attributes and methods it offers too.

    Attributes:
        structure: The law.
        shape: The numbers of rows and columns.
        band: For a banded matrix, how many diagonals below and above the main one are free.
        names: Those of the coefficients, if known.
    """

    is_structured = True

    structure: Structure
    shape: tuple[int, int]
    band: tuple[int, int] = (0, 0)
    names: tuple[str, ...] | None = field(default=None, hash=False)
    origin = None
    from_constraints, from_basis = Prior.from_constraints, Prior.from_basis

    @property
    def law(self) -> str:
        """What a report calls it."""
        return "skew-symmetric" if self.structure == "skew" else self.structure

    @property
    def size(self) -> int:
        """The number of coefficients, p."""
        return self.shape[0] * self.shape[1]

    @property
    def dimension(self) -> int:
        """The number of directions left free, k."""
        return self.size - self.codimension

    @property
    def codimension(self) -> int:
        """The number of independent constraints, m = p - k."""
        return len(self.ties[0])

    @property
    def basis(self) -> Float[np.ndarray, "p k"]:
        """A column for each direction that is left free."""
        return self.linear("Its basis").basis

    @property
    def offset(self) -> Float[np.ndarray, " p"]:
        """A point that obeys the law."""
        return self.linear("Its offset").offset

    @property
    def constraints(self) -> Float[np.ndarray, "m p"]:
        """A row for each independent equation."""
        return self.linear("Its constraints").constraints

    @property
    def target(self) -> Float[np.ndarray, " m"]:
        """Their right sides."""
        return self.linear("Its target").target

    @cached_property
    def labels(self) -> Int[np.ndarray, "r q"]:
        """Entries with one label are equal, or opposite if skew. Those labelled -1 are zero."""
        (row, column), (rows, columns) = np.indices(self.shape), self.shape
        mirrored = np.maximum(row, column) * columns + np.minimum(row, column)
        inside = (row - column <= self.band[0]) & (column - row <= self.band[1])
        return {
            "symmetric": mirrored,
            "skew": np.where(row == column, -1, mirrored),
            "toeplitz": column - row + rows - 1,
            "hankel": column + row,
            "circulant": (column - row) % columns,
            "banded": np.where(inside, row * columns + column, -1),
        }[self.structure]

    @cached_property
    def ties(self) -> tuple[Int[np.ndarray, " m"], Int[np.ndarray, " m"], Float[np.ndarray, " m"]]:
        """The equations ``theta[first] + weight * theta[second] = 0``, as those three arrays."""
        labels, places = self.labels.ravel(), np.arange(self.size)
        last = np.zeros(labels.max() + 2, int)
        np.maximum.at(last, labels, places)
        first = np.flatnonzero((labels < 0) | (last[labels] != places))
        weight = (1.0 if self.structure == "skew" else -1.0) * (labels[first] >= 0)
        return first, np.where(weight == 0, first, last[labels[first]]), weight

    def linear(self, job: str) -> Prior:
        """The prior as a matrix of constraints, if that is small enough to hold."""
        require_few_coefficients(
            self.size,
            f"{job} needs the prior's equations written out. A larger matrix can only be fitted by "
            "itself, with a response for each row, under the classical or multivariate covariance.",
        )
        return self._dense

    def equations(self) -> list[Relation]:
        """One readable equation per row of ``constraints``."""
        return self.linear("Its equations").equations()

    def is_within(self, other: Prior) -> bool:
        """Whether every theta that obeys this prior obeys ``other`` too."""
        return self.linear("Its is_within").is_within(other)

    def rescaled(self, scale: ArrayLike) -> Prior:
        """The same law for ``scale * theta``, with a basis that is well conditioned there."""
        return self.linear("Its rescaled").rescaled(scale)

    def shifted(self, origin: Float[np.ndarray, " p"]) -> AnyPrior:
        """The same law for ``theta - origin``."""
        first, second, weight = self.ties
        return super().shifted(origin) if (origin[first] + weight * origin[second]).any() else self

    def solver(self, joint: JointFactor) -> Solver:
        """The normal equations on this design, factored. They have no derivative."""
        joint = lax.stop_gradient(joint)
        if self.structure in ("symmetric", "skew"):
            return Transposed(joint, 1 if self.structure == "symmetric" else -1)
        if self.structure == "banded":
            return Sparse(joint, self.labels >= 0)
        return Tied(joint, self.labels)

    def restrict(self, joint: JointFactor) -> Restriction:
        """Project the free fit onto the prior.

        Each step solves for what the last one left, so the steps also give the right derivatives.
        """
        if joint.whitened.shape != self.shape or joint.mixing is None:
            return self.linear("A design without a response for each row").restrict(joint)
        solver, hard, violation = self.solver(joint), jnp.zeros_like(joint.whitened), joint.whitened
        for _ in range(STEPS):
            hard += solver.solve(matmul(matmul(joint.mixing_matrix, violation), joint.lower.T))
            earlier, violation = violation, joint.whitened - joint.with_fit(hard.ravel()).whitened
        moved = squared_norm((violation - earlier).ravel())
        relative = jnp.sqrt(moved / (1 + jnp.sum(joint.whitened**2)))
        error = lax.stop_gradient(jnp.maximum(relative, solver.error**2))
        # Beside an exact response, a step that is small against the fit can still swamp the noise.
        is_settled = moved <= UNSETTLED * (self.size + squared_norm(violation.ravel()))
        is_lost = jnp.isnan(error) | (~is_settled & (joint.rss > 0))
        status = jnp.maximum(accuracy_status(error), flag(is_lost, Status.SINGULAR))
        joint = joint._replace(status=first_failure(joint.status, status))
        free = joint.coefficients(joint.whitened.ravel())
        parts = with_noise(joint, free, hard.ravel(), violation.ravel(), self.codimension)
        tangent = MatrixTangent(self, joint, solver)
        return Restriction(parts, lambda root: tangent if root is None else tangent.dense)  # type: ignore[arg-type, return-value]

    @cached_property
    def _dense(self) -> Prior:
        first, second, weight = self.ties
        constraints, rows = np.zeros((len(first), self.size)), np.arange(len(first))
        constraints[rows, second], constraints[rows, first] = weight + 0.0, 1
        free = np.setdiff1d(np.arange(self.size), first)
        basis = np.zeros((self.size, len(free)))
        basis[free, np.arange(len(free))], basis[first] = 1, 0.0 - constraints[:, free]
        offset, target = np.zeros(self.size), np.zeros(len(first))
        return Prior(basis, offset, constraints, target, self.names, law=self.law)

    def __and__(self, other: AnyPrior) -> AnyPrior:
        return operator.and_(self.linear("Joining it to another"), thawed(other))

    def __repr__(self) -> str:
        return f"MatrixPrior({self.structure!r}, shape={self.shape}, dimension={self.dimension})"


@dataclass(frozen=True)
class MatrixTangent:
    """Stands in for a ``Tangent``, and writes out its normals only if they are asked for."""

    prior: MatrixPrior
    joint: JointFactor
    solver: Solver
    binding = level_factor = status = None

    @property
    def rank(self) -> int:
        """The number of constraints."""
        return self.prior.codimension

    @property
    def normals(self) -> Float[Array, "m p"]:
        """A row for each constraint."""
        return self.dense.normals

    @property
    def gap(self) -> Float[Array, " m"]:
        """How far the free fit lies from the prior along each normal."""
        return self.dense.gap

    @cached_property
    def dense(self) -> Tangent:
        """The tangent itself."""
        prior = self.prior.linear("This job")
        return linear_tangent(self.joint.dense(), prior)

    def traces(self, shape: tuple[int, ...]) -> PartialTraces:
        """Those of the projector on the normals, which is the identity less the solver's."""
        (responses, terms), along = shape, self.solver.traces()
        return PartialTraces(
            terms * jnp.eye(responses, dtype=along.squares.dtype) - along.by_response,
            responses * jnp.eye(terms, dtype=along.squares.dtype) - along.by_term,
            self.rank - self.prior.dimension + along.squares,
        )

    def projected(self, vectors: Float[Array, "k p"]) -> Float[Array, "k p"]:
        """The part of each whitened vector that lies along the prior."""
        return self.dense.projected(vectors)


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
        self.W, self.G = (matmul(root, root.T) for root in (self.mixing, self.lower))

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
        def response(labels: Array) -> Array:
            return jnp.sum(matmul(rows, self.covariance[labels][:, labels]) * rows, axis=1)

        return lax.map(response, self.labels).T

    def traces(self) -> PartialTraces:
        def add(sums: tuple[Array, Array], label: Array) -> tuple[tuple[Array, Array], None]:
            indicator, partner = self._indicator(label), self.covariance[label][self.labels]
            by_response, by_term = sums
            by_response += matmul(matmul(indicator, self.G), partner.T)
            by_term += matmul(matmul(indicator.T, self.W), partner)
            return (by_response, by_term), None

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
        self.responses, self.terms = (
            jnp.asarray(indices.reshape(blocks, -1))
            for indices in (np.indices(self.columns.shape)[0], self.columns)
        )
        self.free = jnp.asarray(np.take_along_axis(pattern, self.columns, 1).reshape(blocks, -1))
        both = self.free[:, :, None] & self.free[:, None]
        normal = _at(self.W, self.responses) * _at(self.G, self.terms)
        identity = jnp.eye(normal.shape[1], dtype=normal.dtype)[None]
        self.covariance = jnp.where(both, self._invert(jnp.where(both, normal, identity)), 0)

    def solve(self, right: Matrix) -> Matrix:
        entries = contract("bkl,bl->bk", self.covariance, right[self.responses, self.terms])
        return jnp.zeros_like(right).at[self.responses, self.terms].set(entries)

    def variances(self, rows: Float[Array, "k q"]) -> Float[Array, "k r"]:
        blocks = self.covariance
        if len(blocks) == 1:
            blocks = contract("aiaj->aij", blocks.reshape(*self.columns.shape * 2))

        def response(block: tuple[Array, Array]) -> Array:
            covariance, columns = block
            return jnp.sum(matmul(rows[:, columns], covariance) * rows[:, columns], axis=1)

        return lax.map(response, (blocks, jnp.asarray(self.columns))).T

    def traces(self) -> PartialTraces:
        def summed(like: Array, places: Array, terms: Array) -> Array:
            return jnp.zeros_like(like).at[places[:, :, None], places[:, None]].add(terms)

        return self._whitened(
            summed(self.W, self.responses, self.covariance * _at(self.G, self.terms)),
            summed(self.G, self.terms, self.covariance * _at(self.W, self.responses)),
            squares=self.dimension,
        )


def _at(matrix: Array, places: Int[Array, "blocks k"]) -> Float[Array, "blocks k k"]:
    return matrix[places[:, :, None], places[:, None]]
