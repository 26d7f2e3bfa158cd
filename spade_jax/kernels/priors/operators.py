"""Laws of large matrices, held as their structure and not as a matrix of constraints."""

import operator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from spade_jax._checks import require_few_coefficients
from spade_jax.kernels.fitting.responses import JointFactor
from spade_jax.kernels.primitives.linalg import matmul, squared_norm
from spade_jax.kernels.priors import structured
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

Structure = Literal["symmetric", "skew", "toeplitz", "hankel", "circulant", "banded"]
# The first step solves, the second mends its rounding, and the third shows what is left of it.
STEPS = 3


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

    structure: Structure
    shape: tuple[int, int]
    band: tuple[int, int] = (0, 0)
    names: tuple[str, ...] | None = field(default=None, hash=False)
    origin = None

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

    def shifted(self, origin: Float[np.ndarray, " p"]) -> AnyPrior:
        """The same law for ``theta - origin``."""
        first, second, weight = self.ties
        return super().shifted(origin) if (origin[first] + weight * origin[second]).any() else self

    def solver(self, joint: JointFactor) -> structured.Solver:
        """The normal equations on this design, factored. They have no derivative."""
        joint = lax.stop_gradient(joint)
        if self.structure in ("symmetric", "skew"):
            return structured.Transposed(joint, 1 if self.structure == "symmetric" else -1)
        if self.structure == "banded":
            return structured.Sparse(joint, self.labels >= 0)
        return structured.Tied(joint, self.labels)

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
        moved = squared_norm((violation - earlier).ravel()) / (1 + jnp.sum(joint.whitened**2))
        error = lax.stop_gradient(jnp.maximum(jnp.sqrt(moved), solver.error**2))
        status = jnp.maximum(accuracy_status(error), flag(jnp.isnan(error), Status.SINGULAR))
        joint = joint._replace(status=first_failure(joint.status, status))
        free = joint.coefficients(joint.whitened.ravel())
        parts = with_noise(joint, free, hard.ravel(), violation.ravel(), self.codimension)
        own = MatrixTangent(self, joint, solver)
        return Restriction(parts, lambda root: own if root is None else own.dense)  # type: ignore[arg-type, return-value]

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

    def __getattr__(self, name: str) -> object:
        if name not in ("basis", "offset", "constraints", "target") and not (
            name[0] != "_" and hasattr(Prior, name)
        ):
            raise AttributeError(name)
        return getattr(self.linear(f"Its {name}"), name)

    def __and__(self, other: AnyPrior) -> AnyPrior:
        return operator.and_(self.linear("Joining it to another"), thawed(other))

    def __repr__(self) -> str:
        return f"MatrixPrior({self.structure!r}, shape={self.shape}, dimension={self.dimension})"


@dataclass(frozen=True)
class MatrixTangent:
    """Stands in for a ``Tangent``, and writes out its normals only if they are asked for."""

    prior: MatrixPrior
    joint: JointFactor
    solver: structured.Solver
    binding = level_factor = status = None

    @property
    def rank(self) -> int:
        """The number of constraints."""
        return self.prior.codimension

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

    def __getattr__(self, name: str) -> Array:
        if name not in ("normals", "gap", "projected"):
            raise AttributeError(name)
        return getattr(self.dense, name)
