"""The kinds of curved prior: how each gives its coefficients, and where its search starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from spade_jax._compile import STATIC, pytree
from spade_jax.kernels.fitting.factor import Factor, JointFactor, free_fit
from spade_jax.kernels.fitting.spectra import svd
from spade_jax.kernels.primitives.linalg import (
    Orthogonalised,
    cholesky,
    diagonal,
    gram,
    gram_of_rows,
    matmul,
    orthogonalise,
    safe_reciprocal,
    solve_lower,
    solve_shifted,
    solve_transposed,
    squared_norm,
)
from spade_jax.kernels.priors.curved import (
    STARTS,
    CurvedPrior,
    Parameters,
    misfit,
    residual_variance,
    scatter,
    with_best_linear,
)
from spade_jax.kernels.priors.interface import Leaf, Restriction

SCREENED = 256
PROJECTION_STEPS = 60
# A step of the search costs the sixth power of an orthogonal matrix's side. Beyond this side, two
# starts take the place of many, if the design shows where to put them.
LONGEST_SIDE_SCATTERED = 8


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Parametric(CurvedPrior):
    """The values of a function."""

    function: Callable[[Parameters], Array] = field(metadata=STATIC)
    given: Leaf  # (starts, k)

    def theta(self, parameters: Parameters, factor: Factor) -> Array:
        return self.function(parameters).astype(parameters.dtype)

    def starts(self, factor: Factor) -> Array:
        """Those given, and the best of many of other sizes and signs."""
        given = jnp.asarray(self.given, factor.rss.dtype)
        size, sign, shift = scatter((3, SCREENED, given.shape[1]), given)
        centres = given[np.arange(SCREENED) % len(given)]
        reach = jnp.linspace(0.1, 2, SCREENED, dtype=given.dtype)[:, None]
        others = jnp.where(centres == 0, reach * shift, centres) * jnp.exp(reach * size)
        others = jnp.where(sign > 0.7, -others, others)
        losses = jax.vmap(lambda start: squared_norm(misfit(start, self, factor)))(others)
        best = jnp.argsort(losses)
        # The very best often share one basin, so the later picks are spread down the ranks.
        return jnp.concatenate([given, others[best[np.arange(2 * STARTS) ** 2 // 3]]])


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Implicit(CurvedPrior):
    """The zeros of a function that solve ``rows @ theta = target``. Parameters are whitened."""

    function: Callable[[Array], Array] = field(metadata=STATIC)
    rows: Leaf
    target: Leaf
    isotropic = True

    def theta(self, parameters: Parameters, factor: Factor) -> Array:
        # Two steps of the chord method leave an error of third order.
        span = self._normals(lax.stop_gradient(parameters), lax.stop_gradient(factor))
        for _ in range(2):
            parameters -= self._step(parameters, span, factor)
        return solve_transposed(factor.lower, parameters)

    def starts(self, factor: Factor) -> Array:
        """The free fit, points some standard errors from it, and some of other signs and sizes."""
        free = free_fit(factor)
        near, far = scatter((2, 2 * STARTS, self.size), free)
        reach = jnp.asarray(np.arange(STARTS)[:, None], free.dtype) * self._deviation(factor)
        mirrored = matmul(free[None] * jnp.sign(far) * jnp.exp(near), factor.lower)
        return jnp.concatenate([factor.whitened[None] + reach * near[:STARTS], mirrored])

    def settled(self, parameters: Parameters, factor: Factor) -> Parameters:
        """Newton's projection onto the set."""
        eps = jnp.finfo(parameters.dtype).eps
        small = (eps**0.75) ** 2 * squared_norm(factor.whitened)

        def project(state: tuple[Array, ...]) -> tuple[Array, ...]:
            done, point, _ = state
            step = self._step(point, self._normals(point, factor), factor)
            # A step that leaves the function's domain is shortened.
            shares = jnp.asarray(0.25 ** np.arange(6)[:, None], step.dtype)
            tried = point[None] - shares * step[None]
            usable = jnp.isfinite(jax.vmap(self._gap, (0, None))(tried, factor)).all(axis=1)
            return done + 1, tried[jnp.argmax(usable)], squared_norm(step)

        def is_moving(state: tuple[Array, ...]) -> Array:
            done, _, last = state
            return (last > small) & (done < PROJECTION_STEPS)

        start: tuple[Array, ...] = jnp.int32(0), parameters, jnp.full_like(small, jnp.inf)
        _, point, last = lax.while_loop(is_moving, project, start)
        # Equations that conflict leave a gap that no step along the normals closes.
        gap = self._gap(point, factor)
        sizes = squared_norm(jax.jacfwd(self._gap)(point, factor)) * squared_norm(factor.whitened)
        return jnp.where(
            (last <= small / eps**0.25) & jnp.all(gap**2 <= eps * sizes), point, jnp.nan
        )

    def is_regular(self, parameters: Parameters, tangents: Array, factor: Factor) -> Array:
        """Whether the equations are independent, and no slope vanishes beside those nearby."""
        nearby = parameters + self._deviation(factor) * scatter(parameters.shape, parameters)
        here, there = (
            diagonal(self._normals(point, factor).lower) for point in (parameters, nearby)
        )
        return jnp.sum((here != 0) & ~(here < 1e-4 * there)) == self.codimension

    def _gap(self, point: Array, factor: Factor) -> Array:
        theta = solve_transposed(factor.lower, point)
        rows, target = (jnp.asarray(array, theta.dtype) for array in (self.rows, self.target))
        return jnp.concatenate([matmul(rows, theta) - target, self.function(theta)])

    def _normals(self, point: Array, factor: Factor) -> Orthogonalised:
        slopes = jax.jacfwd(self._gap)(point, factor)
        return orthogonalise(slopes, floor=jnp.finfo(point.dtype).eps * squared_norm(slopes))

    def _step(self, point: Array, span: Orthogonalised, factor: Factor) -> Array:
        return matmul(solve_lower(span.lower, self._gap(point, factor)), span.directions)

    def _deviation(self, factor: Factor) -> Array:
        df = jnp.asarray(factor.rows - self.size, factor.rss.dtype)
        return jnp.sqrt(factor.rss / df + jnp.finfo(df.dtype).eps * squared_norm(factor.whitened))


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Orthogonal(CurvedPrior):
    """Square matrices with orthonormal rows, as the Gram-Schmidt process leaves any other."""

    isotropic = True

    def theta(self, parameters: Parameters, factor: Factor) -> Array:
        return orthogonalise(parameters.reshape(math.isqrt(self.size), -1)).directions.ravel()

    def settled(self, parameters: Parameters, factor: Factor) -> Parameters:
        return self.theta(parameters, factor)

    def restrict(self, joint: JointFactor) -> Restriction:
        side = math.isqrt(self.size)
        if side <= LONGEST_SIDE_SCATTERED or joint.whitened.shape != (side, side):
            return super().restrict(joint)
        return CurvedPrior.restrict(_Procrustes(self.size, self.dimension, self.names), joint)

    def starts(self, factor: Factor) -> Array:
        """The free fit, ever more disturbed, and ridge fits, with each sign of the determinant."""
        free, side = free_fit(factor), math.isqrt(self.size)
        reach = jnp.linspace(1e-3, 1, STARTS // 2, dtype=free.dtype)[:, None] * abs(free).max()
        disturbed = free[None] + reach * scatter((STARTS // 2, self.size), free)
        # The smaller penalty is Bayes's, if the entries vary as a random rotation's do.
        variance = residual_variance(factor)
        centres = scatter((STARTS, self.size), free) / side**0.5
        penalties = side * variance * jnp.asarray(np.resize([1, 30], len(centres)), free.dtype)
        guesses = jnp.concatenate(
            [disturbed, _ridge_fits(factor.lower, factor.whitened, penalties, centres)]
        )
        return jnp.concatenate([guesses, guesses.at[:, -side:].multiply(-1)])


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class LowRank(CurvedPrior):
    """Products of a tall matrix and a wide one."""

    rows: int = field(metadata=STATIC)
    rank: int = field(metadata=STATIC)

    def theta(self, parameters: Parameters, factor: Factor) -> Array:
        left, right = jnp.split(parameters, [self.rows * self.rank])
        return matmul(left.reshape(self.rank, -1).T, right.reshape(self.rank, -1)).ravel()

    def settled(self, parameters: Parameters, factor: Factor) -> Parameters:
        return with_best_linear(parameters, len(parameters) - self.rows * self.rank, self, factor)

    def starts(self, factor: Factor) -> Array:
        """Mixtures of the columns of free and ridge fits, weighed by precision, then sharpened."""
        lengths = jnp.sqrt(squared_norm(factor.lower)).reshape(self.rows, -1)
        units = jnp.exp(jnp.log(lengths).mean(axis=1) - jnp.log(lengths).mean())
        weighed = free_fit(factor).reshape(self.rows, -1) * lengths

        penalties = jnp.geomspace(1e-7, 1e-1, STARTS, dtype=lengths.dtype)
        ridge = _ridge_fits(
            factor.lower / lengths.reshape(-1, 1),
            factor.whitened,
            penalties,
            jnp.zeros((STARTS, self.size), lengths.dtype),
        )
        fits = jnp.concatenate(
            [jnp.tile(weighed, (STARTS, 1, 1)), ridge.reshape(-1, *weighed.shape)]
        )

        def start(weighed: Array, mixture: Array, is_sharpened: Array) -> Array:
            left = orthogonalise(matmul(mixture, weighed.T)).directions
            sharper = orthogonalise(matmul(left, gram_of_rows(weighed))).directions
            left = jnp.where(is_sharpened, sharper, left) / units[None]
            return jnp.concatenate([left.ravel(), mixture.ravel()])

        mixtures = scatter((len(fits), self.rank, weighed.shape[1]), weighed)
        return jax.vmap(start)(fits, mixtures, np.arange(len(fits)) % 2 == 0)


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class Lossless(CurvedPrior):
    """A constant matrix times a field of a linear space, plus any multiples of the free terms.

    At first order the matrix is skew and the fields are gradients. At second order it is the
    inverse of the mass matrix, and the fields are potential and gyroscopic forces.
    """

    matrices: Leaf  # (a, d, d), a basis for the matrix
    fields: Leaf  # (b, d, terms)
    free: Leaf  # (c, d, terms)
    curls: Leaf  # (e, d, terms), the equations of the fields' space
    origin: Any = field(metadata=STATIC)

    def theta(self, parameters: Parameters, factor: Factor) -> Array:
        parts = jnp.split(parameters, np.cumsum([len(self.matrices), len(self.fields)]))
        matrix, force, free = (
            jnp.tensordot(weights, jnp.asarray(basis, weights.dtype), 1, precision="highest")
            for weights, basis in zip(parts, (self.matrices, self.fields, self.free), strict=True)
        )
        return (matmul(matrix, force) + free).ravel()

    def settled(self, parameters: Parameters, factor: Factor) -> Parameters:
        return with_best_linear(parameters, len(self.fields) + len(self.free), self, factor)

    def is_regular(self, parameters: Parameters, tangents: Array, factor: Factor) -> Array:
        """Always: without a magnetic force the parameters lose rank, but the set does not."""
        return jnp.array(True)

    def starts(self, factor: Factor) -> Array:
        """The inverses of matrices that leave the free fit little curl, by inverse iteration."""
        dtype, side = factor.rss.dtype, self.matrices.shape[1]
        matrices, curls = (jnp.asarray(array, dtype) for array in (self.matrices, self.curls))
        contract = partial(jnp.einsum, precision="highest")
        inverse = solve_lower(factor.lower, jnp.eye(self.size, dtype=dtype))
        errors = jnp.sqrt(squared_norm(inverse)).reshape(side, -1)
        # Each state's errors give it a unit, in which all of the matrix's entries are alike.
        units = jnp.exp(jnp.log(errors).mean(axis=1) - jnp.log(errors).mean())
        slopes = contract("eit,aij->eajt", curls, matrices / jnp.outer(units, units)[None])
        noise = jnp.sqrt(contract("eajt,jt->e", slopes**2, errors**2))
        left = contract(
            "eajt,jt,e->ea", slopes, free_fit(factor).reshape(side, -1), safe_reciprocal(noise)
        )
        moments = gram(left)
        ridge = jnp.finfo(dtype).eps ** 0.75 * jnp.trace(moments) + jnp.finfo(dtype).tiny ** 0.25
        lower = cholesky(moments / ridge + jnp.eye(len(moments), dtype=dtype))

        def start(weights: Array, steps: Leaf) -> Array:
            def sharpened(_: Array, vector: Array) -> Array:
                vector = solve_transposed(lower, solve_lower(lower, vector))
                return vector / abs(vector).max()

            form = contract("a,aij->ij", lax.fori_loop(0, steps, sharpened, weights), matrices)
            root = cholesky(gram(form))
            matrix = solve_transposed(root, solve_lower(root, form)).T * jnp.outer(units, units)
            weights = contract("ij,aij->a", matrix, matrices) / jnp.sum(matrices**2, axis=(1, 2))
            return jnp.pad(weights, (0, len(self.fields) + len(self.free)))

        return jax.vmap(start)(
            scatter((STARTS, len(matrices)), moments), np.resize([6, 1, 1, 0], STARTS)
        )


@pytree
@dataclass(frozen=True, eq=False, repr=False)
class _Procrustes(Orthogonal):
    """An orthogonal matrix with a response for each row, which one SVD nearly finds."""

    def starts(self, factor: Factor) -> Array:
        """The best matrix of each determinant, were all the responses equally noisy."""
        side = math.isqrt(self.size)
        # The Gram matrix is a Kronecker product, and these are its two factors, up to their scale.
        by_response = factor.lower.reshape(side, -1)
        by_term = factor.lower.reshape(side, side, -1).swapaxes(0, 1).reshape(side, -1)
        moments = matmul(free_fit(factor).reshape(side, side), gram_of_rows(by_term))
        left, _ = svd(moments)
        right = orthogonalise(matmul(left.T, moments)).directions
        best, mirrored = (matmul(left, rows).ravel() for rows in (right, right.at[-1].multiply(-1)))
        # Unequal noise can change the ratio of two losses by at most that of the precisions. If
        # even that cannot save the other determinant, its long search is spared.
        _, precisions = svd(gram_of_rows(by_response))
        least, other = (squared_norm(misfit(start, self, factor)) for start in (best, mirrored))
        is_hopeless = other * precisions[-1] > least * precisions[0]
        return jnp.stack([best, jnp.where(is_hopeless, best, mirrored)])


def _ridge_fits(lower: Array, whitened: Array, penalties: Array, centres: Array) -> Array:
    """A fit drawn towards each centre. An ill-conditioned design's free fit is a poor guide."""
    right = matmul(lower, whitened)[None] + penalties[:, None] * centres
    return solve_shifted(gram_of_rows(lower), penalties, right[:, None])[:, 0]
