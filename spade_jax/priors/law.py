"""The one mechanism behind every prior: differentiate a law, and reduce what it demands."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from spade_jax._checks import require_few_coefficients
from spade_jax._compile import unoptimised_jit
from spade_jax._text import warn
from spade_jax.features import Basis, tree
from spade_jax.kernels import Prior
from spade_jax.priors.derivation import (
    EPSILON,
    Equations,
    Samples,
    independent_equations,
    sample_points,
)

Point = Float[Array, " states"]
Field = Callable[[Point], Point]
Residual = Callable[[Float[Array, " size"], Point], object]

FEWEST_TO_WARN = 10
FEWEST_POINTS = 128
MOST_BATCHES = 64
MOST_SAMPLES = 40_000_000
NUDGE = 8 * EPSILON
PROBE_SIZES = (1e-6, 1e-2, 1.0, 1e2, 1e8)


def from_law(
    law: Callable[..., object],
    over: Basis | int | tuple[int, ...],
    *,
    points: ArrayLike | None = None,
    names: Sequence[str] | None = None,
) -> Prior:
    """The coefficients at which a residual, affine in them and written in JAX, is zero.

    The residual is differentiated with respect to the coefficients at sample states, in float64,
    and the results are reduced to independent equations. States are added until they bring no new
    equation. They come from a fixed seed, have both signs and many sizes, and lie where every term
    is defined. A law with over 40 million derivatives at one batch of states is refused.

    Args:
        law: Over a basis, ``law(field, x)``, which must vanish at every state ``x``. Terms that use
            an input are left free. Otherwise ``law(theta)``.
        over: A basis, or the length or shape of ``theta``.
        points: States to try the law at, in place of random ones.
        names: Those of the coefficients.

    Returns:
        The linear ``Prior``. A warning says if it leaves almost nothing free.

    >>> from spade_jax.features import polynomial
    >>> print(from_law(lambda field, x: field(-x) + field(x), polynomial(["x"], 3)).equations())
    ['x[1] = 0', 'x[x**2] = 0']

    Over a length or a shape it is ``law(theta)``, and ``names`` may label the entries.

    >>> from_law(lambda matrix: matrix @ jnp.ones(3) - 1, (3, 3)).dimension
    6
    """
    prior = derived(law, over, points=points, names=names)
    # Of n**2 entries, even a diagonal matrix keeps n. A law that keeps under half that is suspect.
    if prior.size >= FEWEST_TO_WARN and prior.dimension < math.sqrt(prior.size) / 2:
        warn(
            f"The law leaves only {prior.dimension} of {prior.size} dimensions free. If these "
            "terms cannot combine to obey it exactly, as a network's features cannot, the test "
            "will reject the law even where it holds. For a network, use spade_jax.nn.fit_field. "
            "Otherwise, check that the terms can describe a field that obeys the law."
        )
    return prior


def derived(
    law: Callable[..., object],
    over: Basis | int | tuple[int, ...],
    *,
    points: ArrayLike | None = None,
    names: Sequence[str] | None = None,
) -> Prior:
    """``from_law`` without its warning, for the laws of the catalogue."""
    if isinstance(over, Basis):
        require_few_coefficients(over.size)
        equations = in_float64(_field_equations, law, over, points)
        names = over.names
    else:
        shape = tuple(np.atleast_1d(over).tolist())
        if not all(isinstance(length, int) and length > 0 for length in shape):
            raise ValueError(
                f"Expected a basis, or a size in positive whole numbers, not {over!r}."
            )
        require_few_coefficients(math.prod(shape))
        equations = in_float64(_array_equations, law, shape)
    return Prior.from_constraints(equations[:, :-1], 0.0 - equations[:, -1], names=names)


def autonomous(basis: Basis) -> Basis:
    """The basis without its inputs, and without the terms that use them."""
    if basis.uses_input.all():
        raise ValueError("Every term uses an input, so a law has none to act on. Add state terms.")
    return Basis(basis.states, tuple(compress(basis.expressions, ~basis.uses_input)))


def in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call in a new thread: it has its own precision, and no part in a trace under way."""

    def call() -> Any:
        with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
            return function(*arguments)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(call).result()


def _array_equations(law: Callable[..., object], shape: tuple[int, ...]) -> Equations:
    sample = _sampler(lambda theta, _: law(theta.reshape(shape)), math.prod(shape))
    samples, magnitudes = sample(np.zeros((1, 0)))
    if not len(samples):
        raise _not_affine()
    return independent_equations(samples, magnitudes)


def _field_equations(
    law: Callable[..., object], basis: Basis, points: ArrayLike | None
) -> Equations:
    unforced = autonomous(basis)
    sample = _sampler(lambda theta, x: law(_field(unforced, theta), x), unforced.size)
    if points is None:
        count = max(FEWEST_POINTS, 2 * len(unforced.terms))
        reduced = _saturate(sample(sample_points(unforced, count, s)) for s in range(MOST_BATCHES))
    else:
        points = np.asarray(points, dtype=float)
        points = points[np.isfinite(unforced(points)).all(axis=-1)]
        reduced = _saturate(sample(half) for half in (points[::2], points[1::2]))
    equations = np.zeros((len(reduced), basis.size + 1))
    equations[:, np.append(np.tile(~basis.uses_input, len(basis.states)), True)] = reduced
    return equations


def _saturate(batches: Iterator[tuple[Samples, Samples]]) -> Equations:
    """Add batches of points until one brings no new equation."""
    seen, count = [], -1
    for batch in batches:
        if len(batch[0]):
            seen.append(batch)
            equations = independent_equations(*map(np.concatenate, zip(*seen, strict=True)))
            if len(equations) == count:
                return equations
            count = len(equations)
    raise ValueError(
        "The law is finite at too few distinct points to settle its equations. Check that it is "
        "affine and keeps the states where the terms are defined, or pass more states as points=."
    )


def _sampler(residual: Residual, size: int) -> Callable[[np.ndarray], tuple[Samples, Samples]]:
    """A function from points to the law's rows there, and the sizes that set their rounding."""
    rng = np.random.default_rng(0)
    probes = np.concatenate([scale * rng.normal(size=(2, size)) for scale in PROBE_SIZES])
    probes = np.concatenate([probes, -probes, np.abs(probes), -np.abs(probes)])

    def flat(theta: Array, x: Point) -> Array:
        parts = jax.tree.leaves(residual(theta, x))
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parts)])

    def at_point(x: Point) -> tuple[Array, Array]:
        constant, linear = jax.linearize(lambda theta: flat(theta, x), jnp.zeros(size))
        if jnp.iscomplexobj(constant):
            raise ValueError("The law is complex. Return its real and imaginary parts as a pair.")
        rows = jnp.column_stack([jax.vmap(linear, out_axes=1)(jnp.eye(size)), constant])
        return rows, jax.vmap(flat, (0, None), 1)(jnp.asarray(probes), x)

    compiled = unoptimised_jit(jax.vmap(at_point))

    def sample(points: np.ndarray) -> tuple[Samples, Samples]:
        _check_workload(compiled.eval_shape(points)[0].size, size)
        rows, values = map(np.asarray, compiled(points))
        # A nudge of a few last digits changes an entry that is only rounding by its own size.
        nudged = np.asarray(compiled(points * (1 + NUDGE * rng.normal(size=points.shape)))[0])
        with np.errstate(all="ignore"):
            magnitudes = np.abs(rows) + np.abs(nudged - rows) / NUDGE
            finite = np.isfinite(magnitudes).all(axis=(1, 2))
            _check_affine(rows[finite], magnitudes[finite], probes, values[finite])
        return rows[finite], magnitudes[finite]

    return sample


def _check_affine(
    rows: Samples, magnitudes: Samples, probes: np.ndarray, values: np.ndarray
) -> None:
    """The law's values, at coefficients small and large, must be those its slope predicts."""
    if not rows.size:
        return
    probes = np.column_stack([probes, np.ones(len(probes))]).T
    sizes = magnitudes @ np.abs(probes)
    largest = sizes.max(axis=1, keepdims=True)
    tolerance = 1e-9 * sizes + 1e-13 * (largest + largest.mean(axis=0))
    if not np.all(np.abs(values - rows @ probes) <= tolerance):
        raise _not_affine()


def _check_workload(samples: int, size: int) -> None:
    if samples > MOST_SAMPLES:
        raise ValueError(
            f"A law over {size:,} coefficients is too large to derive. Use fewer terms, or build "
            "the prior with Prior.from_constraints."
        )


def _not_affine() -> ValueError:
    return ValueError(
        "The law is not affine in the coefficients, or not finite. A prior is a linear subspace "
        "or a shift of one: return the residual itself, without squares, norms or products of "
        "coefficients."
    )


def _field(basis: Basis, theta: Array) -> Field:
    """As ``basis.field`` at one point, except that a jump has a slope."""
    functions = tree.OPERATORS | {name: _with_slope(name) for name in ("sign", "floor", "ceil")}
    trees = [_with_signs(term.tree) for term in basis.expressions]

    def field(x: Point) -> Point:
        values = dict(zip(basis.states, jnp.asarray(x, dtype=float), strict=True))
        terms = [tree.evaluate(node, values, functions) for node in trees]
        return theta.reshape(len(basis.states), -1) @ jnp.array(terms)

    return field


def _with_signs(node: tree.Node) -> tree.Node:
    """The same term, with the jump in ``v / abs(v)`` or ``abs(v) / v`` written as ``sign(v)``."""
    if not isinstance(node, tree.Call):
        return node
    node = tree.Call(node.function, tuple(map(_with_signs, node.arguments)))
    match node:
        case tree.Call("/", (top, tree.Call("abs", (v,)))) if top == v or (
            isinstance(v, tree.Variable) and tree.degree_in(top, v.name) == 1
        ):
            return tree.Call("*", (tree.Call("/", (top, v)), tree.Call("sign", (v,))))
        case tree.Call("/", (tree.Call("abs", (v,)), bottom)) if bottom == v:
            return tree.Call("sign", (v,))
    return node


def _with_slope(step: str) -> Callable[[Array], Array]:
    """Differentiation sees a step as flat, and would pass dry friction, sign(v), as conservative.

    An arbitrary even bump, unlike any likely term, stands in for the spike at the jump.
    """

    def function(x: Array) -> Array:
        ramp = jnp.arcsinh(0.7319 * x)
        return getattr(jnp, step)(x) + (ramp - jax.lax.stop_gradient(ramp))

    return function
