"""A model and its data, of any shape, as a loss in one vector of parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import DictKey, GetAttrKey, KeyPath, PyTreeDef
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from spade_jax._compile import STATIC, pytree
from spade_jax._text import listed
from spade_jax.kernels.covariances.keywords import SERIAL
from spade_jax.kernels.deciding.assembly import Solver
from spade_jax.kernels.distributions.distribution import namespace
from spade_jax.kernels.fitting.marquardt import Expansion, Parameters
from spade_jax.kernels.internals.routine import anywhere
from spade_jax.kernels.models.families import Family, deviance, is_certain, working_roots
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
from spade_jax.kernels.status import Status, accuracy_status

Values = Float[Array, " n"]
Flat = TypeVar("Flat", Array, np.ndarray)
PER_VALUE = ("weights", "errors", "mask", "clusters", "time", "panel", "trials")
# A parameter's effect may be far larger than the data, as a frequency's is in a phase, and its
# rounding then shows. Beyond this, it is an origin that the model subtracts, which is exact.
LARGEST_EFFECT = 1e4
# A fit that has converged with more left to gain, in variances, lies on a corner of the model.
CORNER = 1e-3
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
        family: Unless it is normal, the loss is the deviance.
        derivatives: The mode of differentiation. ``"mended"`` is forward mode, with finite
            differences for any entry that comes out as NaN, as in ``(K / x)**n`` at ``x = 0``.
    """

    function: Callable[..., Values] = field(metadata=STATIC)
    arguments: PyTree
    observed: Values | np.ndarray
    roots: Values | np.ndarray | None = None
    solver: Solver = field(default="cholesky", metadata=STATIC)
    derivatives: Derivatives = field(default="forward", metadata=STATIC)
    family: Family = field(default="normal", metadata=STATIC)

    def __call__(self, theta: Parameters) -> Values:
        return self.function(theta, *self.arguments)

    def linearise(
        self, theta: Parameters, directions: Float[Array, "k p"] | None = None
    ) -> Linearised:
        """The model's values, and its slope along each direction: by default, each parameter."""
        if directions is None:
            directions = jnp.eye(len(theta), dtype=theta.dtype)
        if self.derivatives == "reverse":
            jacobian, fitted = jax.jacrev(lambda at: (self(at),) * 2, has_aux=True)(theta)
            return Linearised(fitted, matmul(jacobian, directions.T))
        # With the directions on the last axis, XLA computes what they share once for each value.
        slopes = jax.vmap(lambda along: jax.jvp(self, (theta,), (along,)), 0, (None, 1))
        fitted, jacobian = slopes(directions)
        if self.derivatives == "mended":
            lost = jnp.isnan(jacobian) & jnp.isfinite(fitted)[:, None]
            jacobian = lax.cond(
                anywhere(lost),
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

    def working(self, fitted: Values | np.ndarray) -> "Curve":
        """The least squares that stand for the likelihood near these values of the model."""
        if self.family == "normal":
            return self
        roots = working_roots(self.family, self.roots, self.observed, fitted)
        return replace(self, roots=roots, family="normal")

    def loss(self, fitted: Values) -> Array:
        """The weighted sum of squares at these values of the model, or else the deviance."""
        if self.family == "normal":
            return squared_norm(self.weighted(self.observed - fitted))
        counted = jnp.where(jnp.asarray(self.roots) > 0, fitted, self.observed)
        each = deviance(self.family, self.roots, self.observed, counted)
        return jnp.sum(self.weighted(self.weighted(each)))

    def expansion(self, theta: Parameters, near: Linearised) -> Expansion:
        """The loss near the point ``theta``, where the model is ``near``."""
        eps, weighted = jnp.finfo(theta.dtype).eps, self.working(near.fitted).weighted
        jacobian, residuals = map(weighted, (near.jacobian, self.observed - near.fitted))
        if self.solver == "qr":
            floor = (4 * eps) ** 2 * squared_norm(jacobian.T)
            _, lower, whitened, _ = orthogonalise(jacobian.T, residuals, floor)
        else:
            lower = cholesky(gram(jacobian))
            whitened = solve_lower(lower, combine(residuals, jacobian))
        if self.family == "normal":
            rows = len(residuals) if self.roots is None else jnp.sum(self.roots != 0)
            loss, size2 = squared_norm(residuals), squared_norm(weighted(self.observed))
            variance = loss / jnp.maximum(rows - len(theta), 1).astype(theta.dtype)
        else:
            loss, variance = self.loss(near.fitted), jnp.ones((), theta.dtype)
            size2 = squared_norm(self.weighted(jnp.sqrt(self.observed)))
        # Each parameter is rounded too, and their effects may be far larger than their sum.
        size2 += jnp.sum(squared_norm(lower) * theta**2)
        return Expansion(loss, lower, whitened, variance, 4 * eps * jnp.sqrt(size2))

    def expand(
        self, theta: Parameters, weights: Parameters, directions: Array | None = None
    ) -> Expansion:
        """The loss near ``theta``, whose coordinates along the directions are ``weights``."""
        if self.derivatives != "mended":
            return self.expansion(weights, self.linearise(theta, directions))
        # A search asks at every step, and a choice between two Jacobians would double its time.
        plain = replace(self, derivatives="forward").expand(theta, weights, directions)
        is_lost = jnp.isnan(plain.lower).any() & jnp.isfinite(plain.loss)

        def mended() -> Expansion:
            return self.expansion(weights, self.linearise(theta, directions))

        return lax.cond(anywhere(is_lost), mended, lambda: plain)

    def is_separated(self, theta: Parameters, near: Linearised) -> Bool[Array, ""]:
        """Whether some parameter rests only on values that the fit has pushed to a bound."""
        if self.family == "normal":
            return jnp.array(False)
        certain = is_certain(self.family, self.roots, self.observed, near.fitted)
        doubtful = replace(self, roots=jnp.where(certain, 0, jnp.asarray(self.roots)))
        status = self.rank_status(Curve.expansion(*lax.stop_gradient((doubtful, theta, near))))
        return jnp.any(certain) & (status >= int(Status.SINGULAR))

    def rank_status(self, here: Expansion) -> Array:
        """Whether the parameters can be told apart, as a ``Status``."""
        kappa, eps = condition(here.lower)[0], jnp.finfo(here.lower.dtype).eps
        # A Jacobian is computed, not given, so its columns carry tens of units of rounding.
        return accuracy_status(eps * kappa * (16 if self.solver == "qr" else kappa))

    def _differences(self, theta: Parameters, directions: Array) -> Array:
        sizes = matmul(abs(directions), abs(theta)) / squared_norm(directions)
        lengths = jnp.finfo(theta.dtype).eps ** (1 / 3) * jnp.where(sizes > 0, sizes, 1)[:, None]
        steps = jnp.stack([lengths, -lengths]) * directions[None]
        ahead, behind = jax.vmap(jax.vmap(lambda step: self(theta + step)))(steps)
        return (ahead - behind) / (2 * lengths)


def stationary(jacobian: Any, residuals: Any, roots: Any) -> Any:
    """The Jacobian with the least change that leaves the weighted residuals no slope.

    On a corner of the model the least squares have a slope on either side, and a regression on
    either Jacobian would step off it.
    """
    xp, weighted = namespace(jacobian, residuals, roots), roots**2 * residuals
    slopes = xp.sum(weighted[:, None] * xp.where(roots[:, None] > 0, jacobian, 0), axis=0)
    return jacobian - residuals[:, None] * (slopes / xp.sum(weighted * residuals))[None]


def is_astray(curve: Curve, blend: Parameters, ends: Float[Array, "fits p"]) -> Bool[Array, ""]:
    """Whether a point between some fits is clearly worse than all of them.

    That happens if they lie in different valleys, as two phases do that are a turn apart.
    """
    curve, points = lax.stop_gradient((curve, jnp.vstack([blend, ends])))
    losses = jax.vmap(lambda at: curve.loss(curve(at)))(points)
    worst = losses[1:].max()
    return jnp.isfinite(worst) & ~(losses[0] <= 1.01 * worst)


def in_parts(values: Any) -> Any:
    """Complex values as their real and imaginary parts, along a last axis."""
    if not np.issubdtype(values.dtype, np.complexfloating):
        return values
    return (np if isinstance(values, np.ndarray) else jnp).stack([values.real, values.imag], -1)


def keywords_in_parts(keywords: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, Any]:
    """The keywords for complex data of this shape. Complex errors give each part its own."""
    spread = dict(keywords)
    for name in PER_VALUE:
        if (given := keywords.get(name)) is None:
            continue
        given = given if isinstance(given, jax.Array) else np.asarray(given)
        if np.issubdtype(given.dtype, np.complexfloating):
            spread[name] = in_parts(given)
        elif given.shape == shape:
            spread[name] = given[..., None]
    return spread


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


def flat_keywords(keywords: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, Any]:
    """The keywords with an entry for each value of data of this shape, in ``flat_values``' order.

    Each of several responses is a series of its own. Their correlation within a row is allowed for
    by taking each row as a cluster.
    """
    flat = {name: value for name, value in keywords.items() if value is not None}
    for name in flat.keys() & PER_VALUE:
        if len(shape) > 1 or not np.ndim(flat[name]):
            flat[name] = _per_value(flat[name], name, shape)
    if len(shape) == 1:
        return flat
    response, row = np.divmod(np.arange(math.prod(shape)), math.prod(shape[:-1]))
    covariance = str(flat.get("covariance")).lower()
    if covariance == "multivariate" and "clusters" not in flat:
        flat |= {"covariance": "cluster", "clusters": row}
    if covariance in SERIAL or "time" in flat or "panel" in flat:
        panel = flat.get("panel", 0 * row)
        if not isinstance(panel, jax.Array):
            panel = np.unique(panel, return_inverse=True)[1]
        flat["panel"] = panel * shape[-1] + response
    return flat


def _per_value(given: ArrayLike, name: str, shape: tuple[int, ...]) -> Array | np.ndarray:
    xp: Any = jnp if isinstance(given, jax.Array) else np
    values = xp.asarray(given)
    if values.shape == shape[:1]:
        values = values.reshape(-1, *[1] * (len(shape) - 1))
    try:
        return flat_values(xp.broadcast_to(values, shape))
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, but y has shape {shape}.\n"
            "Give one entry for each value of y, for each row, or for each column."
        ) from None


class Layout(NamedTuple):
    """Where each entry of a pytree lies in the vector ``theta``.

    Attributes:
        names: Such as ``rate``, ``peak.width`` or ``k[0]``, in the order of the vector.
        order: The place of each entry of the vector among the leaves, as JAX flattens them.
    """

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    order: Int[np.ndarray, " p"]

    @classmethod
    def of(cls, start: PyTree) -> "Layout":
        """The layout in JAX's order, which sorts the keys of a dict."""
        leaves, structure = jax.tree.flatten_with_path(_with_arrays(start))
        shapes = tuple(np.shape(leaf) for _, leaf in leaves)
        names = tuple(
            _name(path) + (f"[{','.join(map(str, index))}]" if index else "")
            for (path, _), shape in zip(leaves, shapes, strict=True)
            for index in np.ndindex(shape)
        )
        if not names:
            raise ValueError("start holds no parameter. Give a guess for each, such as {'k': 1.0}.")
        return cls(structure, shapes, names, np.arange(len(names)))

    @property
    def has_names(self) -> bool:
        """Whether the user named the parameters, which those of an array or a tuple are not."""
        return not all(name.partition("[")[0] == "theta" for name in self.names)

    def ordered(self, names: Sequence[str]) -> "Layout":
        """The layout of a vector that holds the same parameters in this order."""
        places = {name: place for place, name in enumerate(self.names)}
        if sorted(names) != sorted(places):
            raise ValueError(
                f"The prior is on {listed(names)}, but start holds {listed(self.names)}.\n"
                "Build the prior on the names in start."
            )
        return self._replace(names=tuple(names), order=self.order[[places[name] for name in names]])

    def flat(self, parameters: PyTree) -> Float[Array, " p"]:
        """The vector of a pytree."""
        leaves = jax.tree.leaves(_with_arrays(parameters))
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf)) for leaf in leaves])[self._taken]

    def tree(self, theta: Float[Array | np.ndarray, " p"]) -> PyTree:
        """The pytree of a vector."""
        theta = theta if isinstance(self._taken, slice) else theta[np.argsort(self.order)]
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes)])
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        leaves = [theta[a:b].reshape(shape) if shape else theta[a] for a, b, shape in parts]
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def _taken(self) -> np.ndarray | slice:
        return self.order if (np.diff(self.order) < 0).any() else slice(None)


def _with_arrays(start: PyTree) -> PyTree:
    """A list of numbers stands for an array, as it does in NumPy."""

    def is_numbers(node: object) -> bool:
        return isinstance(node, list) and all(
            isinstance(x, Real) or getattr(x, "shape", None) == () for x in node
        )

    return jax.tree.map(
        lambda node: jnp.asarray(node) if is_numbers(node) else node, start, is_leaf=is_numbers
    )


def _name(path: KeyPath) -> str:
    text = ""
    for key in path:
        if isinstance(key, DictKey | GetAttrKey):
            text += f".{key.key if isinstance(key, DictKey) else key.name}"
        else:
            text += f"[{getattr(key, 'idx', key)}]"
    return text[1:] if text.startswith(".") else f"theta{text}"
