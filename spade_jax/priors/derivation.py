"""Deriving a law: where to try it, and how its rounded samples give a few clean equations."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import scipy  # it loads each of its slow parts at the first use
from jaxtyping import Float

from spade_jax._text import quoted
from spade_jax.features import Basis, Expression, tree

CANDIDATES_PER_POINT = 16
# Products of two values, as in a derivative or a norm, must not overflow.
LARGEST_VALUE = 1e100

EPSILON = float(np.finfo(float).eps)
# Relative pivots below the first are rounding, and above the second are real.
ROUNDING, REAL = 2e-13, 1e-10
LARGEST_DENOMINATOR = 10_000

# The last column is the constant: a sample says that ``row @ [*theta, 1] = 0``.
Samples = Float[np.ndarray, "points components columns"]
Equations = Float[np.ndarray, "equations columns"]


def sample_points(basis: Basis, count: int, seed: int) -> Float[np.ndarray, "count states"]:
    """Random points of both signs and many sizes, inside the domain of every term."""
    rng = np.random.default_rng(seed)
    pool = CANDIDATES_PER_POINT * count
    points = np.column_stack([_draws(basis.expressions, s, pool, rng) for s in basis.states])
    # A law may have a domain of its own, most often the positive orthant.
    points[::4] = np.abs(points[::4])
    usable = np.abs(basis(points)) < LARGEST_VALUE
    points = points[usable.all(axis=1)][:count]
    if len(points) < count:
        raise _out_of_reach(basis.terms[usable.sum(axis=0).argmin()], "is undefined")
    for term, values in zip(basis.terms, basis(points).T, strict=True):
        if not values.any():
            raise _out_of_reach(term, "is zero")
    return points


def independent_equations(samples: Samples, magnitudes: Samples) -> Equations:
    """Equations with the same solutions as the samples, and none redundant.

    Each sample's rounding error is about ``EPSILON`` times its entry in ``magnitudes``.
    Coefficients that the law does not couple are treated apart, so their sizes cannot interfere.
    """
    involved = samples[..., :-1].any(axis=0)
    components, size = involved.shape
    rows, columns = np.nonzero(involved)
    links = scipy.sparse.coo_array(
        (np.ones(len(rows)), (rows, components + columns)), (components + size,) * 2
    )
    _, labels = scipy.sparse.csgraph.connected_components(links, directed=False)
    equations = [np.zeros((0, size + 1))]
    for label in np.unique(labels[:components]):
        rows = np.flatnonzero(labels[:components] == label)[:, None]
        columns = np.append(np.flatnonzero(labels[components:] == label), size)
        block = _reduce_block(samples[:, rows, columns], magnitudes[:, rows, columns])
        equations.append(np.zeros((len(block), size + 1)))
        equations[-1][:, columns] = block
    return np.concatenate(equations)


def simplest(values: np.ndarray, tolerance: np.ndarray | float) -> np.ndarray:
    """Replace each value by zero or a simple fraction, if one lies within its tolerance."""
    tolerance = np.broadcast_to(tolerance, values.shape)
    values = np.where(np.abs(values) <= tolerance, 0.0, values)
    for at in zip(*np.nonzero(values != np.round(values)), strict=True):
        fraction = Fraction(values[at]).limit_denominator(LARGEST_DENOMINATOR)
        # Any number lies close to some fraction: take only one that is too close for chance.
        if abs(fraction - values[at]) <= min(tolerance[at], 1e-4 / fraction.denominator**2):
            values[at] = float(fraction) or values[at]
    return values


def _draws(
    terms: Sequence[Expression], state: str, count: int, rng: np.random.Generator
) -> Float[np.ndarray, " count"]:
    """Values of one state. Its own terms sift them, or ten logarithms would pass one in 1,024."""
    centres = rng.choice(_landmarks(terms, state), count) * rng.choice([-1, 1], count)
    values = centres * np.exp(rng.normal(size=count) * rng.choice([1, 1, 1, 0.1, 0.003], count))
    usable = np.ones(count, dtype=bool)
    for term in terms:
        if term.variables == (state,):
            usable &= np.abs(term({state: values})) < LARGEST_VALUE
    return values[usable][rng.integers(usable.sum(), size=count)] if usable.any() else values


def _landmarks(terms: Sequence[Expression], state: str) -> list[float]:
    """Sizes at which something happens: ``log(T - 273)`` needs 273, ``tanh(1000*v)`` 1/1000."""
    constants = {
        abs(argument.value)
        for term in terms
        for node in tree.walk(term.tree)
        if isinstance(node, tree.Call) and state in tree.variables_of(node)
        for argument in node.arguments[: 1 if node.function == "**" else None]
        if isinstance(argument, tree.Number) and argument.value != 0
    }
    return sorted({1.0, *constants, *(1 / constant for constant in constants)})


def _out_of_reach(term: str, fault: str) -> ValueError:
    return ValueError(
        f"The term {quoted(term)} {fault} nearly everywhere that the law was tried. "
        "Shift or rescale the states, or pass typical states as points=."
    )


def _reduce_block(samples: Samples, magnitudes: Samples) -> Equations:
    row_scale, column_scale = _balance(magnitudes)
    scaled = (samples * row_scale * column_scale).reshape(-1, samples.shape[-1])
    reference = np.sqrt(((magnitudes * row_scale * column_scale) ** 2).sum(axis=(0, 1)).max())
    if reference == 0:
        return scaled[:0]
    # The plain factorisation is the fast one, and leaves the pivoted one a small problem.
    scaled = np.linalg.qr(scaled, mode="r") / reference
    rotation, triangle, order = scipy.linalg.qr(scaled[:, :-1], pivoting=True)
    constant = rotation.T @ scaled[:, -1]
    pivots = np.abs(np.diag(triangle))
    if np.any((pivots > ROUNDING) & (pivots < REAL)):
        raise ValueError(
            "Rounding hides whether some equations of this law are distinct. Drop terms that are "
            "nearly alike, lower the degree, or give the law's constants to full precision."
        )
    rank = int(np.count_nonzero(pivots > ROUNDING))
    right = np.column_stack([triangle[:rank, rank:], constant[:rank]])
    inverse = scipy.linalg.solve_triangular(triangle[:rank, :rank], np.eye(rank))
    solved = scipy.linalg.solve_triangular(triangle[:rank, :rank], right)
    sizes = 1 + np.linalg.norm(solved, axis=0)
    if np.linalg.norm(constant[rank:]) > ROUNDING * sizes[-1]:
        raise ValueError(
            "No coefficients satisfy this law: it contradicts itself, or needs a term that is "
            "not in the basis."
        )
    error = 32 * EPSILON * np.outer(np.linalg.norm(inverse, axis=1), sizes)
    leading, others = order[:rank], np.append(order[rank:], [-1])
    units = column_scale[leading, None] / column_scale[others]
    equations = np.zeros((rank, len(column_scale)))
    equations[np.arange(rank), leading] = 1
    equations[:, others] = simplest(solved * units, error * units)
    return equations


def _balance(magnitudes: Samples) -> tuple[np.ndarray, np.ndarray]:
    """Powers of two that bring the largest entry of each point, component and column near one.

    No single row has a scale of its own: one that held only rounding would be blown up.
    """
    points, components, columns = (np.ones(length) for length in magnitudes.shape)
    for _ in range(3):
        by_point = (magnitudes * columns).max(axis=2)
        points = _reciprocal((by_point * components).max(axis=1))
        components = _reciprocal((by_point * points[:, None]).max(axis=0))
        rows = np.outer(points, components)[..., None]
        columns = _reciprocal((magnitudes * rows).max(axis=(0, 1)))
    return rows, columns


def _reciprocal(sizes: np.ndarray) -> np.ndarray:
    return np.ldexp(1.0, -np.clip(np.frexp(sizes)[1], -900, 900))
