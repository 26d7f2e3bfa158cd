"""The prior: an affine subspace of the coefficients, held as a pytree.

Its equations are reduced in NumPy when it is built, by an elimination whose rank does not depend on
the scale of any row or column. A threshold on singular values would not do: a change of units moves
them by as many orders of magnitude as it moves the coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from spade_jax._checks import require_few_coefficients
from spade_jax._compile import DROPPED, STATIC, pytree
from spade_jax._text import Relation, warn
from spade_jax.kernels.fitting.factor import JointFactor
from spade_jax.kernels.priors.interface import AnyPrior, Restriction
from spade_jax.kernels.priors.projection import linear_tangent, project

# An entry is zero once it falls this far below the terms that cancelled to give it.
CANCELLATION = 1e-11
# Entries this far below their neighbours may be what rounding left of a zero.
RESIDUE = 1e-14


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Prior(AnyPrior):
    """The coefficients that obey a law: ``theta = offset + basis @ c`` for some ``c``.

    The same set solves ``constraints @ theta = target``. Build one from either description; the
    rank of what you give counts, not its number of rows or columns. ``a & b`` imposes both.

    Attributes:
        basis: A column for each direction that is left free.
        offset: A point that obeys the law.
        constraints: A row for each independent equation, in reduced echelon form.
        target: Their right sides.
        names: Those of the coefficients, if known.
        origin: For a report: the law of the catalogue that this is, if it matters.
        law: What a report calls it.

    >>> print(Prior.from_constraints([[1, 1, 0], [2, 2, 0]], [1, 2], names=["a", "b", "c"]))
    Prior that leaves 2 of 3 dimensions free:
      [a] + [b] = 1
    """

    # Any: NumPy arrays when built, tracers inside jit and vmap.
    basis: Any  # (p, k)
    offset: Any  # (p,)
    constraints: Any  # (m, p), in reduced echelon form
    target: Any  # (m,)
    names: tuple[str, ...] | None = field(default=None, metadata=STATIC)
    origin: Any = field(default=None, metadata=DROPPED)
    law: str | None = field(default=None, metadata=DROPPED)

    @classmethod
    def from_constraints(
        cls, R: ArrayLike, r: ArrayLike | None = None, names: Sequence[str] | None = None
    ) -> "Prior":
        """The prior ``R @ theta = r``; ``r`` defaults to zero. Redundant rows are fine."""
        rows, target, labels = checked_rows(R, r, names)
        echelon = reduce_rows(rows, target)
        if echelon.contradictions.size:
            raise ValueError(
                f"The constraints contradict each other: no theta satisfies row "
                f"{echelon.contradictions[0]} (counted from 0) together with the rest.\n"
                "Correct its right-hand side, or drop it."
            )
        if len(echelon.pivots) < len(rows):
            _warn_of_faint_rows(rows, len(echelon.pivots))
        return cls(echelon.null_space(), echelon.solution(), echelon.rows, echelon.target, labels)

    @classmethod
    def from_basis(
        cls, B: ArrayLike, offset: ArrayLike | None = None, names: Sequence[str] | None = None
    ) -> "Prior":
        """The prior ``theta = offset + B @ c``. Redundant columns are fine."""
        columns = _matrix(B, "B", "(p, directions), a row per coefficient in theta", vector=(-1, 1))
        require_few_coefficients(len(columns))
        names = _pandas_labels(B, 0) if names is None else names
        point = _vector(offset, "offset", len(columns), "row of B")
        rows = reduce_rows(columns.T, np.zeros(columns.shape[1])).null_space().T
        return cls.from_constraints(rows, product_without_residue(rows, point), names)

    @property
    def size(self) -> int:
        """The number of coefficients, p."""
        return self.basis.shape[-2]

    @property
    def dimension(self) -> int:
        """The number of directions left free, k."""
        return self.basis.shape[-1]

    @property
    def codimension(self) -> int:
        """The number of independent constraints, m = p - k."""
        return self.size - self.dimension

    def restrict(self, joint: JointFactor) -> Restriction:
        """Project the free fit onto the prior."""
        factor = joint.dense()
        parts = project(factor, self, refine=joint.mixing is not None)
        return Restriction(parts, lambda _: linear_tangent(factor, self))

    def linear(self, job: str) -> "Prior":
        """The prior itself, since it is linear."""
        return self

    def conditioned(self, scale: np.ndarray) -> "Prior":
        """The same prior, with its equations solved in units where every column has length 1."""
        scaled = self.rescaled(scale)
        return Prior(
            scaled.basis / scale[:, None],
            scaled.offset / scale,
            scaled.constraints * scale,
            scaled.target,
        )

    def shifted(self, origin: np.ndarray) -> "Prior":
        """The same law for ``theta - origin``."""
        return Prior.from_constraints(self.constraints, self.target - self.constraints @ origin)

    def __and__(self, other: "Prior") -> "Prior":
        if not isinstance(other, Prior):
            return NotImplemented
        self._check_comparable(other)
        rows = np.vstack([self.constraints, other.constraints])
        echelon = reduce_rows(rows, np.concatenate([self.target, other.target]))
        if echelon.contradictions.size:
            equation = [*self.equations(), *other.equations()][echelon.contradictions[0]]
            raise ValueError(
                f"The priors contradict each other: {equation} cannot hold with the rest.\n"
                "Correct that equation, or impose only one of the priors."
            )
        return Prior.from_constraints(echelon.rows, echelon.target, self.names or other.names)

    def is_within(self, other: "Prior") -> bool:
        """Whether every theta that obeys this prior obeys ``other`` too."""
        self._check_comparable(other)
        try:
            return (self & other).dimension == self.dimension
        except ValueError:  # they have no theta in common
            return False

    def rescaled(self, scale: ArrayLike) -> "Prior":
        """The same law for ``scale * theta``, with a basis that is well conditioned there."""
        return Prior.from_constraints(self.constraints / np.asarray(scale), self.target, self.names)

    def equations(self) -> list[Relation]:
        """One readable equation per row of ``constraints``."""
        names = self.names or [f"theta[{index}]" for index in range(self.size)]
        labels = [name if name.endswith("]") else f"[{name}]" for name in names]
        rows = zip(np.asarray(self.constraints), np.asarray(self.target), strict=True)
        return [written_equation(row, value, labels) for row, value in rows]

    def __repr__(self) -> str:
        return f"Prior(size={self.size}, dimension={self.dimension})"

    def __str__(self) -> str:
        heading = f"Prior that leaves {self.dimension} of {self.size} dimensions free"
        return "\n  ".join([heading + (":" if self.codimension else ""), *self.equations()])

    def _check_comparable(self, other: "Prior") -> None:
        if self.size != other.size:
            raise ValueError(
                f"One prior has {self.size} coefficients and the other {other.size}.\n"
                "Build both on the same terms."
            )
        if self.names and other.names and self.names != other.names:
            raise ValueError(
                f"One prior is on {', '.join(self.names)} and the other on "
                f"{', '.join(other.names)}.\nBuild both on the same terms, in the same order."
            )


class Echelon(NamedTuple):
    """Independent equations ``rows @ x = target``, with ``rows[:, pivots]`` the identity."""

    rows: Float[np.ndarray, "m p"]
    target: Float[np.ndarray, " m"]
    pivots: Int[np.ndarray, " m"]
    contradictions: Int[np.ndarray, " c"]  # input rows that reduced to 0 = nonzero

    def null_space(self) -> Float[np.ndarray, "p k"]:
        """A basis of the solutions of ``rows @ x = 0``, one column per free coordinate."""
        size = self.rows.shape[1]
        free = np.setdiff1d(np.arange(size), self.pivots)
        basis = np.eye(size)[:, free]
        basis[self.pivots] -= self.rows[:, free]
        return basis

    def solution(self) -> Float[np.ndarray, " p"]:
        """The solution whose free coordinates are zero."""
        solution = np.zeros(self.rows.shape[1])
        solution[self.pivots] = self.target
        return solution


def reduce_rows(matrix: Float[np.ndarray, "r p"], target: Float[np.ndarray, " r"]) -> Echelon:
    """Reduce ``matrix @ x = target`` to independent equations."""
    echelon = _eliminate(matrix, target)
    residue = _is_residue(matrix)
    if residue.any():
        cleaned = _eliminate(np.where(residue, 0, matrix), target)
        if len(cleaned.pivots) < len(echelon.pivots):
            return cleaned
    return echelon


def product_without_residue(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right``, with exact zeros where the terms cancel."""
    product = left @ right
    return np.where(abs(product) <= CANCELLATION * (abs(left) @ abs(right)), 0, product)


def checked_rows(
    R: ArrayLike, r: ArrayLike | None, names: Sequence[str] | None
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...] | None]:
    """The two sides of a linear system, and the names given or those of a DataFrame."""
    rows = _matrix(R, "R", "(constraints, p), a column per coefficient in theta", vector=(1, -1))
    require_few_coefficients(rows.shape[1])
    labels = checked_names(_pandas_labels(R, -1) if names is None else names, rows.shape[1])
    return rows, _vector(r, "r", len(rows), "row of R"), labels


def written_equation(row: np.ndarray, value: float, labels: Sequence[str]) -> Relation:
    used = np.flatnonzero(row)
    sign = np.sign(row[used[0]])
    terms = []
    for weight, index in zip(sign * row[used], used.tolist(), strict=True):
        multiple = f"{abs(weight):.6g}*" if f"{abs(weight):.6g}" != "1" else ""
        terms.append(f"{'-' if weight < 0 else '+'} {multiple}{labels[index]}")
    return Relation(" ".join(terms).removeprefix("+ "), "=", f"{sign * value + 0.0:.6g}")


def checked_names(names: Sequence[str] | None, size: int) -> tuple[str, ...] | None:
    """One name for each coefficient, if any are given."""
    if names is not None and len(names) != size:
        raise ValueError(f"There are {len(names)} names for {size} coefficients. Give one each.")
    return None if names is None else tuple(names)


def _eliminate(matrix: np.ndarray, target: np.ndarray) -> Echelon:
    """Gauss-Jordan elimination with complete pivoting."""
    system = np.column_stack([matrix, target]) / _largest(matrix, axis=1)
    largest_term = abs(system)
    target_residue = RESIDUE * largest_term[:, -1].max(initial=0)
    pivot_of = np.full(len(system), -1)
    while (candidates := abs(system[:, :-1]) * (pivot_of < 0)[:, None]).any():
        # Rounding the sizes breaks near ties by position, which keeps the equations readable.
        best = np.round(candidates / candidates.max(), 6).argmax()
        row, column = np.unravel_index(best, candidates.shape)
        pivot_of[row] = column
        largest_term[row] /= abs(system[row, column])
        system[row] /= system[row, column]
        others = np.setdiff1d(np.flatnonzero(system[:, column]), [row])
        terms = np.outer(system[others, column], system[row])
        largest_term[others] = np.maximum(largest_term[others], abs(terms))
        reduced = system[others] - terms
        system[others] = np.where(abs(reduced) <= CANCELLATION * largest_term[others], 0, reduced)
    kept = np.flatnonzero(pivot_of >= 0)
    kept = kept[np.argsort(pivot_of[kept])]
    contradictions = np.flatnonzero((pivot_of < 0) & (abs(system[:, -1]) > target_residue))
    return Echelon(system[kept, :-1] + 0.0, system[kept, -1] + 0.0, pivot_of[kept], contradictions)


def _is_residue(matrix: np.ndarray) -> np.ndarray:
    """Entries too small for either the units of a column or the scale of a row to explain."""
    residue = matrix != 0
    for first, second in (0, 1), (1, 0):
        scaled = matrix / _largest(matrix, first)
        residue &= abs(scaled / _largest(scaled, second)) < RESIDUE
    return residue


def _largest(matrix: np.ndarray, axis: int) -> np.ndarray:
    largest = abs(matrix).max(axis=axis, keepdims=True, initial=0)
    return np.where(largest > 0, largest, 1)


def _warn_of_faint_rows(rows: np.ndarray, rank: int) -> None:
    """A numerically computed projector can have whole rows that are nothing but rounding."""
    sizes = abs(rows).max(axis=1)
    clear = rows[sizes >= RESIDUE * sizes.max()]
    if len(clear) < len(rows) and len(reduce_rows(clear, np.zeros(len(clear))).pivots) < rank:
        warn(
            f"Some rows of R are below {RESIDUE:g} of the largest, and still count as "
            "constraints. If they are rounding error, set them to zero."
        )


def _finite(values: ArrayLike, name: str) -> np.ndarray:
    if isinstance(values, jax.core.Tracer):
        raise ValueError(
            f"{name} is traced, but its rank decides the prior's shape.\n"
            "Build the prior outside jit, vmap and grad, and pass it in."
        )
    try:
        array = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers.") from error
    if len(bad := np.argwhere(~np.isfinite(np.atleast_1d(array)))):
        raise ValueError(f"{name}{bad[0].tolist()} is NaN or infinite. Give it a finite value.")
    return array


def _matrix(values: ArrayLike, name: str, expected: str, vector: tuple[int, int]) -> np.ndarray:
    given = _finite(values, name)
    array = given.reshape(vector) if given.ndim == 1 and given.size else given
    if array.ndim != 2 or array.shape[vector.index(-1)] == 0:
        raise ValueError(f"{name} has shape {given.shape}. It must have shape {expected}.")
    return array


def _vector(values: ArrayLike | None, name: str, length: int, per: str) -> np.ndarray:
    array = _finite(0.0 if values is None else values, name)
    if array.shape not in [(), (length,), (length, 1)]:
        raise ValueError(
            f"{name} has shape {array.shape}. It must have shape ({length},), one value per {per}."
        )
    return np.broadcast_to(array.ravel(), length)


def _pandas_labels(values: Any, axis: int) -> list[str] | None:
    """The names along an axis of a pandas object, if it has distinct ones."""
    labels = list(values.axes[axis]) if hasattr(values, "iloc") else []
    is_named = labels and all(isinstance(label, str) for label in labels)
    return labels if is_named and len(set(labels)) == len(labels) else None
