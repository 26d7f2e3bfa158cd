"""Noise that is correlated in any way within groups of rows: the cluster sandwich, and CR2."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from spade_jax._compile import STATIC, pytree
from spade_jax.kernels.covariances.interface import (
    Covariance,
    PriorTest,
    Support,
    WhitenedRows,
)
from spade_jax.kernels.covariances.sandwich import (
    SandwichFit,
    least_room,
    meat_root,
    row_scores,
    safe_sqrt,
)
from spade_jax.kernels.deciding.gate import is_noise_free
from spade_jax.kernels.distributions.distribution import namespace
from spade_jax.kernels.fitting.factor import Count, SharedFactor
from spade_jax.kernels.fitting.spectra import eigh, inverse_root
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    inner,
    safe_reciprocal,
    solve_lower,
    squared_norm,
)
from spade_jax.kernels.priors.interface import Split, Tangent
from spade_jax.kernels.status import Status, first_failure, flag

# With under this share of a constraint's variance in the residuals, 5% tests reject over 16%.
LEAST_SHARE = 0.5
# Up to so many clusters, a product with their indicators sums faster than a scatter does.
FEW_CLUSTERS = 16


@pytree
@dataclass(frozen=True)
class Clusters:
    """Groups of rows, numbered from zero in the order in which they first appear.

    Attributes:
        numbers: Each row's group. A row that does not count has any.
        count: How many groups there are.
        capacity: The length of arrays by group. It is the number of rows if the labels are traced.
    """

    numbers: Int[Array, " n"]
    count: Count
    capacity: int = field(metadata=STATIC)

    @classmethod
    def of(cls, labels: Int[ArrayLike, " n"], used: Bool[ArrayLike, " n"]) -> "Clusters":
        """Number the labels of the rows that are used."""
        xp = namespace(labels, used)
        labels, used, rows = xp.asarray(labels), xp.asarray(used), xp.arange(np.size(used))
        if xp is np and _are_numbered(labels[used]):  # as a table's are, which spares a sort
            count = int(labels[used].max()) + 1
            return cls(xp.where(used, labels, 0).astype(int), count, count)
        order = xp.lexsort((~used, labels))
        first = order[xp.searchsorted(labels[order], labels)]
        opens = used & (first == rows)
        numbers = xp.maximum(xp.cumsum(opens) - 1, 0)[first]
        if xp is jnp:
            return cls(numbers, opens.sum(), len(rows))
        return cls(numbers, int(opens.sum()), max(int(opens.sum()), 1))

    def summed(self, values: Float[Array, "n ..."]) -> Float[Array, "clusters ..."]:
        """The total over each cluster's rows."""
        if self.capacity > FEW_CLUSTERS:
            return jax.ops.segment_sum(values, self.numbers, self.capacity)
        members = (np.arange(self.capacity)[:, None] == self.numbers[None]).astype(values.dtype)
        totals = inner(values.reshape(len(values), -1).T, members).T
        return totals.reshape(self.capacity, *values.shape[1:])

    def products(
        self, left: Float[Array, "n a"], right: Float[Array, "n b"]
    ) -> Float[Array, "clusters a b"]:
        """``left.T @ right`` over each cluster's rows, without holding each row's product."""
        by_column = jax.lax.map(lambda column: self.summed(column[:, None] * right), left.T)
        return by_column.swapaxes(0, 1)


def _are_numbered(labels: np.ndarray) -> bool:
    """Whether these are whole numbers from zero, in the order in which they first appear."""
    if labels.dtype.kind != "i" or not len(labels) or labels[0] != 0 or labels.min() < 0:
        return False
    return bool(np.diff(np.maximum.accumulate(labels)).max(initial=0) <= 1)


class ScoreMap(NamedTuple):
    """How the noise enters each cluster's score for some constraints."""

    loadings: Float[Array, "n r m"]  # of each residual on its cluster's score
    couplings: Float[Array, "clusters m p"]  # of the whitened fit on each cluster's score

    @classmethod
    def of(
        cls, normals: Float[Array, "m p"], design: Array, adjusted: Array, clusters: Clusters
    ) -> "ScoreMap":
        """``adjusted`` is the whitened design, with its rows enlarged for their leverage."""
        (rows, size), (m, p) = design.shape, normals.shape
        loadings = inner(normals.reshape(m * p // size, size), adjusted).T
        couplings = clusters.products(loadings, design).reshape(clusters.capacity, m, p)
        return cls(loadings.reshape(rows, m, p // size).mT, couplings)


@pytree
@dataclass(frozen=True)
class ClusterFit(SandwichFit):
    """A sandwich of clusters. It keeps the rows, to tell how well they measure a constraint."""

    design: Float[Array, "n q"]
    adjusted: Float[Array, "n q"]
    clusters: Clusters

    def support(self, tangent: Tangent) -> Support:
        """The mean of the estimated covariance under white noise, and the df of a Wishart like it.

        The degrees of freedom match the total variance, as in the HTZ test of Pustejovsky and
        Tipton (2018).
        """
        if not len(tangent.normals):
            return Support()
        loadings, couplings = ScoreMap.of(
            tangent.normals, self.design, self.adjusted, self.clusters
        )
        (count, m, size), contract = couplings.shape, partial(jnp.einsum, precision="highest")
        within = self.clusters.summed(contract("nrs,nrt->nst", loadings, loadings))
        mean = within.sum(axis=0) - contract("gsa,gta->st", couplings, couplings)
        mean += jnp.diag(squared_norm(tangent.normals) == 0).astype(mean.dtype)
        whitening = solve_lower(cholesky(mean), jnp.eye(m, dtype=mean.dtype)).T
        couplings = contract("st,gta->gsa", whitening, couplings)
        within = contract("su,guv,tv->gst", whitening, within, whitening)
        fitted = contract("gsa,gta->gst", couplings, couplings)

        def variance(blocks: Array) -> Array:
            traces = jnp.trace(blocks, axis1=-2, axis2=-1)
            return jnp.sum(blocks * blocks.mT) + jnp.sum(traces**2)

        # The same sum over all pairs of clusters, in whichever order holds fewer numbers.
        if count <= size:
            pairs = variance(contract("gsa,hta->ghst", couplings, couplings))
        else:
            moments = contract("gsa,gtb->satb", couplings, couplings)
            pairs = jnp.sum(moments * (moments + moments.swapaxes(0, 2)))
        spread = safe_reciprocal(pairs - variance(fitted) + variance(within - fitted))
        rank, plain = (jnp.asarray(number, mean.dtype) for number in (tangent.rank, self.df_den))
        df = jnp.where(rank > 0, rank * (rank + 1) * spread, plain)
        return Support(eigh(jax.lax.stop_gradient(mean))[0][0], df)


@pytree
@dataclass(frozen=True)
class CR2Fit(ClusterFit):
    """Wald's statistic is taken to be Hotelling's, on the clusters' effective df."""

    def df(self, tangent: Tangent) -> Float[Array, ""]:
        return self.support(tangent).df - jnp.asarray(tangent.rank, self.root.dtype) + 1

    def test(self, parts: Split, tangent: Tangent) -> PriorTest:
        if not len(tangent.normals):
            plain = SandwichFit(self.joint, self.variances, self.root, self.df_den)
            return plain.test(parts, tangent)
        parts = super().test(parts, tangent).parts
        share, df = self.support(tangent)
        exact, df_den = is_noise_free(parts), jnp.asarray(parts.df_den)
        lone, few = (share < LEAST_SHARE) & ~exact, ~(df_den > 0) & ~exact
        scale = jnp.where(exact, 1, jnp.maximum(df_den, 0) * safe_reciprocal(jnp.asarray(df)))
        status = first_failure(parts.status, flag(lone, Status.SINGLE_CLUSTER))
        return PriorTest(
            parts._replace(
                violation=parts.violation * safe_sqrt(scale),
                df_den=jnp.where(exact, jnp.asarray(self.df_den, df_den.dtype), df_den),
                status=first_failure(status, flag(few, Status.TOO_FEW_CLUSTERS)),
            )
        )


@pytree
@dataclass(frozen=True)
class Clustered(Covariance):
    """The cluster sandwich, with the usual correction for the numbers of rows and clusters."""

    clusters: Clusters

    def adjusted(self, design: Float[Array, "n q"]) -> Float[Array, "n q"]:
        """The rows, which this covariance does not enlarge."""
        return design

    def estimate(self, responses: SharedFactor, rows: WhitenedRows) -> ClusterFit:
        counts = self.clusters.count, rows.counted(responses), responses.df
        count, counted, df = (jnp.asarray(number, rows.design.dtype) for number in counts)
        correction = count / jnp.maximum(count - 1, 1) * (counted - 1) / jnp.maximum(df, 1)
        return self._fit(ClusterFit, responses, rows, correction)

    def working_numbers(self, rows: int, size: int, constraints: int) -> float:
        count, m = self.clusters.capacity, constraints
        return 3 * m * (count * (size + m) + rows * m) + 3 * (m * min(count, size)) ** 2

    def _fit(
        self, kind: type[ClusterFit], responses: SharedFactor, rows: WhitenedRows, scale: ArrayLike
    ) -> ClusterFit:
        adjusted, clusters = self.adjusted(rows.design), self.clusters
        scores = clusters.summed(row_scores(adjusted, rows.standardised(responses).residuals))
        root = meat_root(scores * jnp.sqrt(jnp.asarray(scale, scores.dtype)), responses)
        joint, df = responses.joint(), clusters.count - 1
        return kind(joint, responses.variances, root, df, rows.design, adjusted, clusters)


@pytree
@dataclass(frozen=True)
class CR2(Clustered):
    """Bell and McCaffrey's (2002) sandwich, which is unbiased when the noise is white."""

    def adjusted(self, design: Float[Array, "n q"]) -> Float[Array, "n q"]:
        """Each cluster's rows times ``(I - H) ** -0.5``, by the root of a q by q matrix."""
        room = jnp.eye(design.shape[1], dtype=design.dtype)[None]
        room -= self.clusters.products(design, design)
        roots = jax.vmap(partial(inverse_root, floor=least_room(design.dtype)))(room)

        def column(root: Float[Array, "clusters q"]) -> Array:
            return jnp.sum(root[self.clusters.numbers] * design, axis=1)

        return jax.lax.map(column, roots.swapaxes(0, 1)).T

    def estimate(self, responses: SharedFactor, rows: WhitenedRows) -> ClusterFit:
        return self._fit(CR2Fit, responses, rows, 1)

    def working_numbers(self, rows: int, size: int, constraints: int) -> float:
        roots = 4 * self.clusters.capacity * size**2
        return max(roots, super().working_numbers(rows, size, constraints))
