"""Sandwich covariances for unequal and for serially correlated noise, and Wald's test with them.

The whitened design is orthonormal, so the bread of the sandwich is the identity and the
covariance of the whitened fit is the meat alone.
"""

from dataclasses import dataclass, field

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from spade_jax._compile import STATIC, pytree
from spade_jax.kernels.covariances.interface import (
    Covariance,
    FreeFit,
    PriorTest,
    Support,
    WhitenedRows,
)
from spade_jax.kernels.covariances.timeline import Timeline
from spade_jax.kernels.deciding.gate import is_noise_free
from spade_jax.kernels.fitting.factor import Count, SharedFactor
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    combine,
    diagonal,
    gram,
    orthogonalise,
    safe_reciprocal,
    solve_lower,
    squared_norm,
)
from spade_jax.kernels.priors.interface import Split, Tangent
from spade_jax.kernels.status import Status, first_failure, flag


@pytree
@dataclass(frozen=True)
class SandwichFit(FreeFit):
    """A free fit with the whitened covariance ``root @ root.T``, and its degrees of freedom."""

    root: Float[Array, "p c"]
    df_den: Count

    def noise_root(self) -> Float[Array, "p c"]:
        return self.root

    def df(self, tangent: Tangent) -> Count:
        return self.df_den

    def test(self, parts: Split, tangent: Tangent) -> PriorTest:
        return PriorTest(wald_split(parts, tangent, self.root)._replace(df_den=self.df(tangent)))


@pytree
@dataclass(frozen=True)
class RowSandwichFit(SandwichFit):
    """A sandwich of single rows. It cannot see the noise of a row whose leverage is 1."""

    blind: Float[Array, "q q"]  # projects on the whitened rows that have leverage 1
    #: Whether the covariance promises to make up for leverage, which it cannot do for those rows.
    corrects_leverage: bool = field(metadata=STATIC)

    def test(self, parts: Split, tangent: Tangent) -> PriorTest:
        if self.corrects_leverage:
            unseen = self.unmeasured(tangent.normals).any() & ~is_noise_free(parts)
            status = first_failure(parts.status, flag(unseen, Status.FULL_LEVERAGE))
            parts = parts._replace(status=status)
        return super().test(parts, tangent)

    def support(self, tangent: Tangent) -> Support:
        return Support(share=jnp.maximum(1 - self._unseen_share(tangent.normals).sum(), 0))

    def unmeasured(self, normals: Float[Array, "k p"]) -> Bool[Array, " k"]:
        return self._unseen_share(normals) > jnp.finfo(normals.dtype).eps ** 0.5

    def _unseen_share(self, normals: Float[Array, "k p"]) -> Float[Array, " k"]:
        by_response = normals.reshape(len(normals), *self.joint.whitened.shape)
        return jnp.sum(combine(by_response, self.blind) * by_response, axis=(1, 2))


@pytree
@dataclass(frozen=True)
class Heteroskedastic(Covariance):
    """Each row has a variance of its own: White's covariance, in the versions HC0 to HC3."""

    version: int = field(metadata=STATIC)

    def adjusted(
        self, design: Float[Array, "n q"], absorbed: Float[Array, " n"] | None = None
    ) -> Float[Array, "n q"]:
        """The rows, enlarged to make up for how each one's leverage shrinks its residual."""
        if self.version < 2:
            return design
        room = 1 - squared_norm(design) - (0 if absorbed is None else absorbed)
        enlargement = safe_reciprocal(jnp.where(room > least_room(design.dtype), room, 0))
        if self.version == 2:
            enlargement = safe_sqrt(enlargement)
        return design * enlargement[:, None]

    def estimate(self, responses: SharedFactor, rows: WhitenedRows) -> RowSandwichFit:
        adjusted = self.adjusted(rows.design, rows.absorbed)
        scores = row_scores(adjusted, rows.standardised(responses).residuals)
        if self.version == 1:
            scores *= jnp.sqrt(jnp.asarray(rows.counted(responses) / responses.df, scores.dtype))
        return _row_sandwich(responses, rows, scores, self.version >= 2)


@pytree
@dataclass(frozen=True)
class NeweyWest(Covariance):
    """Rows of one unit that are at most ``lags`` steps apart may be correlated in any way."""

    lags: Count
    timeline: Timeline

    def estimate(self, responses: SharedFactor, rows: WhitenedRows) -> RowSandwichFit:
        """Bartlett's weights are the overlaps of windows of ``lags + 1`` steps.

        The meat is therefore the sum of the squared totals of the scores in every window. A total
        changes only when a row enters the window or leaves it.
        """
        scores = row_scores(rows.design, rows.standardised(responses).residuals)
        order, changes, durations = self.timeline.windows(self.lags + 1)
        totals = jnp.cumsum(scores[order] * changes.astype(scores.dtype)[:, None], axis=0)
        shares = durations.astype(scores.dtype) / jnp.asarray(self.lags + 1, scores.dtype)
        responses = responses._replace(status=first_failure(responses.status, self.timeline.status))
        return _row_sandwich(responses, rows, totals * jnp.sqrt(shares)[:, None], False)


def wald_split(parts: Split, tangent: Tangent, root: Float[Array, "p c"]) -> Split:
    """The split whose F statistic is Wald's, for the covariance ``root @ root.T``.

    The violation becomes the least noise that would explain the gap. Those of nested priors share
    their coordinates, as ``select`` needs.
    """
    loadings = combine(tangent.normals, root)
    # The root comes from a sum of squares, so what it lacks shows at the square root of eps.
    span = orthogonalise(loadings, floor=100 * jnp.finfo(root.dtype).eps * jnp.sum(root**2))
    least = combine(solve_lower(span.lower, tangent.gap), span.directions)
    exact = is_noise_free(parts)
    unmeasured = (jnp.sum(diagonal(span.lower) != 0) < tangent.rank) & ~exact
    classical = jnp.pad(parts.violation, (0, len(least) - len(parts.violation)))
    return parts._replace(
        violation=jnp.where(exact, classical, least * safe_sqrt(parts.sigma2)),
        status=first_failure(parts.status, flag(unmeasured, Status.SINGULAR_COVARIANCE)),
    )


def row_scores(design: Float[Array, "n q"], residuals: Float[Array, "n r"]) -> Float[Array, "n p"]:
    """What each row's residuals add to the whitened fit, one response's after another's."""
    return (residuals[:, :, None] * design[:, None, :]).reshape(len(design), -1)


def meat_root(scores: Float[Array, "k p"], responses: SharedFactor) -> Float[Array, "p c"]:
    """A square root of ``scores.T @ scores``, with at least p columns."""
    # An exact response is in units of its rounding error, of which its residuals show only a part.
    rounding = jnp.diag(jnp.repeat(responses.exact, len(responses.lower)).astype(scores.dtype))
    if len(scores) <= 2 * scores.shape[1]:  # the meat may lack rank, which Cholesky would blur
        return jnp.hstack([scores.T, rounding])
    return cholesky(gram(scores) + rounding)


def least_room(dtype: DTypeLike) -> float:
    """A leverage that is within this distance of 1 is 1, but for rounding."""
    return float(jnp.finfo(dtype).eps) ** 0.625


def default_lags(rows: Count) -> Count:
    """Newey and West's (1994) rule of thumb for the lags of ``"hac"``.

    >>> default_lags(100), default_lags(10_000)
    (4, 11)
    """
    lags = 4 * (rows / 100) ** (2 / 9)
    if isinstance(rows, int):
        return min(int(lags), rows - 1)
    return jnp.minimum(jnp.asarray(lags).astype(int), rows - 1)


def safe_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a finite gradient at zero."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))


def _row_sandwich(
    responses: SharedFactor, rows: WhitenedRows, scores: Array, corrects_leverage: bool
) -> RowSandwichFit:
    full = 1 - squared_norm(rows.design) <= least_room(scores.dtype)
    return RowSandwichFit(
        responses.joint(),
        responses.variances,
        root=meat_root(scores, responses),
        df_den=responses.df,
        blind=gram(jnp.where(full[:, None], rows.design, 0)),
        corrects_leverage=corrects_leverage,
    )
