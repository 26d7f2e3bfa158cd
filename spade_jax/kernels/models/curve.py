"""A model and its data, as a weighted sum of squares in one vector of parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from spade_jax._pytrees import STATIC, pytree
from spade_jax.kernels.deciding.assembly import Solver
from spade_jax.kernels.fitting.marquardt import Expansion, Parameters
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    combine,
    condition,
    gram,
    matmul,
    orthogonalise,
    solve_lower,
    squared_norm,
)
from spade_jax.kernels.status import accuracy_status

Values = Float[Array, " n"]
Flat = TypeVar("Flat", Array, np.ndarray)
Derivatives = Literal["forward", "reverse", "mended"]


class Linearised(NamedTuple):
    """The model near a point, before any weights."""

    fitted: Values
    jacobian: Float[Array, "n k"]


@pytree
@dataclass(frozen=True)
class Curve:
    """The problem of fitting ``function(theta, *arguments)`` to ``observed``.

    Attributes:
        roots: The square root of each value's weight. Zero leaves the value out.
        derivatives: The mode of differentiation. ``"mended"`` is forward mode, with finite
            differences for any entry that comes out as NaN, as in ``(K / x)**n`` at ``x = 0``.
    """

    function: Callable[..., Values] = field(metadata=STATIC)
    arguments: PyTree
    observed: Values | np.ndarray
    roots: Values | np.ndarray | None = None
    solver: Solver = field(default="cholesky", metadata=STATIC)
    derivatives: Derivatives = field(default="forward", metadata=STATIC)

    def __call__(self, theta: Parameters) -> Values:
        return self.function(theta, *self.arguments)

    def linearise(
        self, theta: Parameters, directions: Float[Array, "k p"] | None = None
    ) -> Linearised:
        """The model's values, and its slope along each direction: by default, each parameter."""
        if directions is None:
            directions = jnp.eye(len(theta), dtype=theta.dtype)
        if self.derivatives == "reverse":
            jacobian, fitted = jax.jacrev(lambda own: (self(own),) * 2, has_aux=True)(theta)
            return Linearised(fitted, matmul(jacobian, directions.T))
        # With the directions on the last axis, XLA computes what they share once for each value.
        slopes = jax.vmap(lambda own: jax.jvp(self, (theta,), (own,)), 0, (None, 1))
        fitted, jacobian = slopes(directions)
        if self.derivatives == "mended":
            lost = jnp.isnan(jacobian) & jnp.isfinite(fitted)[:, None]
            jacobian = lax.cond(
                lost.any(),
                lambda: jnp.where(lost, self._differences(theta, directions).T, jacobian),
                lambda: jacobian,
            )
        return Linearised(fitted, jacobian)

    def weighted(self, values: Float[Array | np.ndarray, "n *k"]) -> Float[Array, "n *k"]:
        """The values times the roots of their weights. Those left out may hold anything."""
        if self.roots is None:
            return jnp.asarray(values)
        roots = self.roots.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.where(roots == 0, 0, values) * roots

    def expansion(self, theta: Parameters, near: Linearised) -> Expansion:
        """The sum of squares near the point ``theta``, where the model is ``near``."""
        eps = jnp.finfo(theta.dtype).eps
        jacobian, residuals = map(self.weighted, (near.jacobian, self.observed - near.fitted))
        if self.solver == "qr":
            floor = (4 * eps) ** 2 * squared_norm(jacobian.T)
            _, lower, whitened, _ = orthogonalise(jacobian.T, residuals, floor)
        else:
            lower = cholesky(gram(jacobian))
            whitened = solve_lower(lower, combine(residuals, jacobian))
        rows = len(residuals) if self.roots is None else jnp.sum(self.roots != 0)
        loss, df = squared_norm(residuals), jnp.maximum(rows - len(theta), 1).astype(theta.dtype)
        # Each parameter is rounded too, and their effects may be far larger than their sum.
        size2 = squared_norm(self.weighted(self.observed)) + jnp.sum(squared_norm(lower) * theta**2)
        return Expansion(loss, lower, whitened, loss / df, 4 * eps * jnp.sqrt(size2))

    def rank_status(self, here: Expansion) -> Array:
        """Whether the parameters can be told apart, as a ``Status``."""
        kappa, eps = condition(here.lower)[0], jnp.finfo(here.lower.dtype).eps
        # A Jacobian is computed, not given, so its columns carry tens of units of rounding.
        return accuracy_status(eps * kappa * (16 if self.solver == "qr" else kappa))

    def _differences(self, theta: Parameters, directions: Array) -> Array:
        sizes = abs(directions) @ abs(theta) / squared_norm(directions)
        lengths = jnp.finfo(theta.dtype).eps ** (1 / 3) * jnp.where(sizes > 0, sizes, 1)[:, None]
        steps = jnp.stack([lengths, -lengths]) * directions[None]
        ahead, behind = jax.vmap(jax.vmap(lambda step: self(theta + step)))(steps)
        return (ahead - behind) / (2 * lengths)


def is_astray(curve: Curve, blend: Parameters, ends: Float[Array, "fits p"]) -> Bool[Array, ""]:
    """Whether a point between some fits is clearly worse than all of them.

    That happens if they lie in different valleys, as two phases do that are a turn apart.
    """
    curve, points = lax.stop_gradient((curve, jnp.vstack([blend, ends])))
    losses = jax.vmap(lambda own: squared_norm(curve.weighted(curve.observed - curve(own))))(points)
    worst = losses[1:].max()
    return jnp.isfinite(worst) & ~(losses[0] <= 1.01 * worst)


def flat_values(values: Flat) -> Flat:
    """The values as a vector. With several responses, one's values come after another's."""
    return values.transpose(np.roll(np.arange(values.ndim), 1).tolist()).ravel()


def shaped_values(values: Flat, shape: tuple[int, ...]) -> Flat:
    """The inverse of ``flat_values``."""
    axes = np.roll(np.arange(len(shape)), -1).tolist()
    return values.reshape(shape[-1:] + shape[:-1]).transpose(axes)


def has_forward_mode(
    function: Callable[[Parameters], Array], theta: Parameters | np.ndarray
) -> bool:
    """Whether ``jax.jacfwd`` works. It fails on a ``custom_vjp``, such as Diffrax's by default."""
    try:
        jax.eval_shape(jax.jacfwd(function), theta)
    except TypeError:
        return False
    return True
