"""Thousands of levels as a few columns that leave the fit and the test as they are.

Least squares uses the levels only through the projections of the other terms and of the responses
on them (the theorem of Frisch, Waugh and Lovell). Those few projections therefore stand in for the
levels. The other directions among the levels only take up degrees of freedom and leverage.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse

from spade_jax._checks import require_memory
from spade_jax._compile import STATIC, pytree
from spade_jax._text import listed
from spade_jax.decisions._regression.least_squares import CHUNK_ROWS, Rows, inverse_upper
from spade_jax.features.collinearity import require_independent
from spade_jax.kernels.covariances.interface import (
    Covariance,
    FreeFit,
    PriorTest,
    WhitenedRows,
)
from spade_jax.kernels.fitting.factor import SharedFactor
from spade_jax.kernels.priors.interface import Split, Tangent

# A level is collinear with others if they leave less than this share of its length.
LEAST_PIVOT = 1e-6
ROUNDING = 1e-11
Matrix: TypeAlias = np.ndarray | sparse.csr_array


class Absorbed(NamedTuple):
    """What a fit must know of the levels that its last few columns stand in for."""

    columns: int  # the stand-ins
    others: int  # the other directions among the levels
    tested: int  # those of them that the prior sets to zero
    leverage: Float[np.ndarray, " rows"]  # of the other directions


class StandIns(NamedTuple):
    """The stand-ins are ``levels @ mixing``. The tested levels and their stand-ins come last."""

    mixing: Float[np.ndarray, "levels columns"]
    untested: tuple[int, int]  # the levels and the stand-ins that the prior leaves alone
    gram: sparse.csr_array
    inverse_root: Matrix  # an upper triangle whose square is the inverse of the Gram matrix
    absorbed: Absorbed

    def other_root(self, hard: bool) -> Float[np.ndarray, "levels others"]:
        """A square root of the levels' covariance beyond the stand-ins', under unit noise."""
        size, count = self.untested if hard else self.mixing.shape
        root = self.inverse_root[:, :size]
        span = np.linalg.qr(root.T @ (self.gram @ self.mixing[:, :count]))[0]
        return np.asarray(root - (root @ span) @ span.T)


def stand_ins(
    levels: sparse.csr_array,
    untested: int,
    rows: Rows,
    terms: Sequence[str],
    factors: Sequence[str],
) -> StandIns:
    """Compress the ``levels``, of which the prior sets all but the first ``untested`` to zero."""
    design, responses = rows.weighted(slice(None))
    roots = np.ones(len(design)) if rows.root_weights is None else rows.root_weights
    levels = sparse.csr_array(levels * roots[:, None])
    gram = sparse.csr_array(levels.T @ levels)
    root, size = _inverse_root(gram, factors), levels.shape[1]
    if "1" in terms:  # a large constant would cost digits, and its projection is there already
        responses = responses - np.outer(roots, np.median(rows.responses, axis=0))
    data = np.hstack([design, responses])

    def coefficients(count: int) -> np.ndarray:
        """On the first levels, with a step of refinement."""
        found, inverse_root = np.zeros((size, data.shape[1])), root[:, :count]
        for _ in range(2):
            found += inverse_root @ (inverse_root.T @ (levels.T @ (data - levels @ found)))
        return found

    free = coefficients(size)
    if terms:
        _require_beyond_levels(design, (data - levels @ free)[:, : len(terms)], terms, factors)
    both = np.hstack([free, coefficients(untested)]) if untested < size else free
    lengths = np.sqrt(gram.diagonal())[:, None]
    blocks = [
        np.linalg.qr(part)[0] for part in ((both * lengths)[:untested], (free * lengths)[untested:])
    ]
    mixing = linalg.block_diag(*blocks) / lengths
    leverage = _leverage(levels, root) - np.sum(np.linalg.qr(levels @ mixing)[0] ** 2, axis=1)
    columns, tested = mixing.shape[1], size - untested - blocks[1].shape[1]
    absorbed = Absorbed(columns, size - columns, tested, np.maximum(leverage, 0))
    return StandIns(mixing, blocks[0].shape, gram, root, absorbed)


def _inverse_root(gram: sparse.csr_array, factors: Sequence[str]) -> Matrix:
    lengths = np.sqrt(gram.diagonal())
    if lengths.all() and gram.nnz == len(lengths):  # the levels of one factor share no row
        return sparse.diags_array(1 / lengths).tocsr()
    require_memory(3 * len(lengths) ** 2, f"The terms {listed(factors)}", "Merge rare levels.")
    upper, failed = linalg.lapack.dpotrf(gram.toarray("F"), overwrite_a=True)
    if failed or np.any(upper.diagonal() < LEAST_PIVOT * lengths):
        raise ValueError(
            f"The levels of {listed(factors)} are collinear, as when one factor is nested in "
            "another, or a level has too few rows for its slope.\nDrop a term, or the rare levels."
        )
    return np.ascontiguousarray(inverse_upper(upper))


def _leverage(levels: sparse.csr_array, root: Matrix) -> Float[np.ndarray, " rows"]:
    parts = (levels[at : at + CHUNK_ROWS] @ root for at in range(0, levels.shape[0], CHUNK_ROWS))
    return np.concatenate([(part * part).sum(axis=1) for part in parts])


def _require_beyond_levels(
    design: np.ndarray, left: np.ndarray, terms: Sequence[str], factors: Sequence[str]
) -> None:
    """Refuse terms that the levels can express, here, where the message can name the factors."""
    require_independent(design, terms)
    _, sizes, directions = np.linalg.svd(left / np.linalg.norm(design, axis=0), full_matrices=False)
    if sizes[-1] < ROUNDING:
        culprits = [term for term, w in zip(terms, directions[-1], strict=True) if abs(w) > 1e-6]
        raise ValueError(
            f"The terms {listed([*culprits, *factors])} are collinear, as when a term is the same "
            "in every row of a level.\nDrop one of them."
        )


@pytree
@dataclass(frozen=True)
class _FitWithLevels(FreeFit):
    tested: int = field(metadata=STATIC)

    def test(self, parts: Split, tangent: Tangent) -> PriorTest:
        return super().test(parts._replace(df_num=parts.df_num + self.tested), tangent)


@pytree
@dataclass(frozen=True)
class WithTestedLevels(Covariance):
    """Classical noise, in a test that has further constraints which the data meet exactly."""

    covariance: Covariance
    tested: int = field(metadata=STATIC)
    needs_rows = False

    def estimate(self, responses: SharedFactor, rows: WhitenedRows) -> FreeFit:
        fit = self.covariance.estimate(responses, rows)
        return _FitWithLevels(fit.joint, fit.variances, self.tested)
