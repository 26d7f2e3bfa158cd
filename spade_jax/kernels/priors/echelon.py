"""Row reduction whose rank does not depend on the scale of any row or column.

It runs in NumPy when a prior is built. A singular value threshold would not do: a change of units
moves the singular values by as many orders of magnitude as it moves the coefficients.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# An entry is zero once it falls this far below the terms that cancelled to give it.
CANCELLATION = 1e-11
# Entries this far below their neighbours may be what rounding left of a zero.
RESIDUE = 1e-14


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
