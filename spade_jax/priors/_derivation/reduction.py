"""Many rounded samples of an affine law, reduced to a few clean, independent equations."""

from fractions import Fraction

import numpy as np
import scipy  # it loads each of its slow parts at the first use
from jaxtyping import Float

EPSILON = float(np.finfo(float).eps)
# Relative pivots below the first are rounding, and above the second are real.
ROUNDING, REAL = 2e-13, 1e-10
LARGEST_DENOMINATOR = 10_000

# The last column is the constant: a sample says that ``row @ [*theta, 1] = 0``.
Samples = Float[np.ndarray, "points components columns"]
Equations = Float[np.ndarray, "equations columns"]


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
    leading, others = order[:rank], np.append(order[rank:], -1)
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
