"""What a lossless field says of its masses and its energy.

A field conserves H if ``form @ field`` is the gradient of H for a skew matrix ``form``. Its curl
is linear in the form, so the forms that serve are a null space.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy  # it loads each of its slow parts at the first use
from jaxtyping import Float

from spade_jax.features import Basis, parse
from spade_jax.features.parser import backticked
from spade_jax.priors._derivation.points import sample_points
from spade_jax.priors.accelerations import first_order
from spade_jax.priors.curved import jacobians
from spade_jax.priors.energy import Hamiltonian
from spade_jax.priors.fields import Origin, gradient_flow
from spade_jax.priors.law import autonomous
from spade_jax.priors.lossless import skew_matrices

# These decide only what a report adds. A coefficient is 0 or 1 if within so many standard errors,
# and a ratio is identified if it is as many above zero.
CLEAR = 5
# Very clean data show the faults of a solver or a clock, so this relative misfit is let pass.
SLACK = 0.01
# If the field contradicts point masses at this level, the errors grow to cover the misfit.
LEVEL = 1e-4
# Terms within this many powers of ten of each other all survive the energy's rounding.
BALANCED = 3
ROUNDS, POINTS, TOLERANCE = 20, 256, 1e-6


class Conservation(NamedTuple):
    """The energy, and each mass over the first with its standard error, if they are identified."""

    energy: Hamiltonian | None
    mass_ratios: dict[str, tuple[float, float]]
    negative_masses: tuple[str, ...] = ()  # the positions that would need one


def conservation(
    origin: Origin,
    hard: Float[np.ndarray, " p"],
    free: Float[np.ndarray, " p"],
    root: Float[np.ndarray, "p p"],
) -> Conservation:
    """The hard fit's energy, and the masses by the free fit and a root of its covariance.

    A linear system conserves the energy of each mode, and so every mixture of them. The one given
    is the nearest to that of point masses.
    """
    whole = first_order(origin.basis, origin.order)
    basis, side = whole.basis, len(whole.basis.states)
    curls = np.asarray(gradient_flow(basis).constraints).reshape(-1, side, len(basis.terms))
    noise = np.zeros((basis.size, root.shape[1]))
    rounding = 1e-12 * (abs(free) + abs(free).mean() * ~root.any(axis=1))  # for exact data
    noise[whole.places] = root + np.diag(rounding)
    hard, free = (whole.filled(theta).reshape(side, -1) for theta in (hard, free))
    errors = np.linalg.norm(noise, axis=1).reshape(side, -1)
    pairs = _positions_and_velocities(basis, free, errors)
    forms = _point_mass_forms(pairs or [(i, i + side // 2) for i in range(side // 2)], side)
    weights, spreads = _best_weights(curls, forms, free, noise)
    masses = dict(
        zip(
            (basis.states[q] for q, _ in pairs),
            zip(weights.tolist(), spreads.tolist(), strict=True),
            strict=False,
        )
    )
    negative = tuple(name for name, (ratio, error) in masses.items() if ratio < -CLEAR * error)
    if len(masses) < 2 or not all(ratio > CLEAR * error for ratio, error in masses.values()):
        masses, weights = {}, np.arange(len(forms)) < side // 2
    points = _natural_points(basis, np.where(abs(hard) > CLEAR * errors, hard, 0))
    units = _natural_units(basis, hard, points)
    form = _nearest_form(curls, hard, errors, np.tensordot(weights, forms, 1), units)
    energy = None if form is None else Hamiltonian(basis, hard.ravel(), form, points)
    return Conservation(energy, masses, negative)


def _natural_points(basis: Basis, theta: np.ndarray) -> np.ndarray:
    """Random states, rescaled if one term of an equation would swamp another, as in SI units."""
    terms, sizes = autonomous(basis), abs(theta[:, ~basis.uses_input])
    points = sample_points(terms, POINTS, seed=0)

    def imbalance(scale: float) -> float:
        values = abs(terms(scale * points))
        shares = sizes * np.median(values, axis=0)
        if not np.isfinite(values).all() or not shares[sizes > 0].all():
            return np.inf
        return max((np.ptp(np.log10(own[own > 0])) for own in shares if own.any()), default=0)

    with np.errstate(all="ignore"):
        costs = {power: max(imbalance(10.0**power), BALANCED) for power in range(-30, 31)}
    return points * 10.0 ** min(costs, key=lambda power: (costs[power], abs(power)))


def _natural_units(basis: Basis, theta: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Units of the states in which each moves the others about as much as they move it."""
    slopes = jacobians(autonomous(basis).field(theta[:, ~basis.uses_input]), points)
    typical = np.median(np.nan_to_num(abs(slopes)), axis=0)
    return scipy.linalg.matrix_balance(typical, permute=False, separate=True)[1][0]


def _positions_and_velocities(
    basis: Basis, theta: np.ndarray, errors: np.ndarray
) -> list[tuple[int, int]]:
    """The pairs of states with ``q' = v``, if they take in every state."""
    keys = np.array([term.key for term in basis.expressions])
    pairs: list[tuple[int, int]] = []
    for q, v in np.ndindex(len(theta), len(theta)):
        velocity = keys == parse(backticked(basis.states[v])).key
        is_new = q != v and not np.isin([q, v], pairs).any()
        if is_new and velocity.any():
            most = errors[q] * max(CLEAR, SLACK / (errors[q] @ velocity or np.inf))
            if np.all(abs(theta[q] - velocity) <= most):
                pairs.append((q, v))
    return pairs if 2 * len(pairs) == len(theta) else []


def _point_mass_forms(
    pairs: list[tuple[int, int]], side: int
) -> Float[np.ndarray, "forms side side"]:
    """A form for each mass, then one for the magnetic force between each two positions."""
    units, positions = np.eye(side), [q for q, _ in pairs]
    links = [*pairs, *combinations(positions, 2)]
    return np.array([np.outer(units[b], units[a]) - np.outer(units[a], units[b]) for a, b in links])


def _best_weights(
    curls: np.ndarray, forms: np.ndarray, theta: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Iterated generalised least squares on the curl, with the first weight held at 1."""
    weights, slopes = np.ones(len(forms)), np.tensordot(curls, forms @ theta, ((1, 2), (1, 2)))
    weights[len(theta) // 2 :] = 0
    unknown = weights.copy(), np.full(len(forms), np.inf)
    for _ in range(ROUNDS):
        reach = (np.tensordot(weights, forms, 1).T @ curls).reshape(len(curls), theta.size) @ noise
        sizes = np.linalg.norm(reach, axis=1, keepdims=True)
        used = sizes[:, 0] > 0
        axes, lengths, _ = np.linalg.svd(reach[used] / sizes[used], full_matrices=False)
        whitened = (axes[:, lengths > TOLERANCE] / lengths[lengths > TOLERANCE]).T @ (
            slopes[used] / sizes[used]
        )
        informed = np.flatnonzero(whitened[:, 1:].any(axis=0)) + 1
        inverse = np.linalg.pinv(whitened[:, informed])
        weights[informed] = -inverse @ whitened[:, 0]
    if (df := len(whitened) - len(informed)) < 0:
        return unknown
    spreads, chi2 = np.append(0, unknown[1][1:]), np.sum((whitened @ weights) ** 2)
    spreads[informed] = np.linalg.norm(inverse, axis=1)
    if df > 0 and scipy.special.chdtrc(df, chi2) < LEVEL:
        spreads *= np.sqrt(chi2 / df)
        if np.any((spreads > SLACK * abs(weights))[: len(theta) // 2]):
            return unknown
    return weights, spreads


def _nearest_form(
    curls: np.ndarray, theta: np.ndarray, errors: np.ndarray, wanted: np.ndarray, units: np.ndarray
) -> np.ndarray | None:
    """Of the forms that leave no curl, the nearest in these units to the one wanted, if any."""
    areas = np.outer(units, units)
    skew = skew_matrices(len(theta)) / areas
    slopes = np.tensordot(curls, skew @ theta, ((1, 2), (1, 2)))
    sizes = np.tensordot(abs(curls), abs(skew) @ (abs(theta) + errors), ((1, 2), (1, 2)))
    rows = 1 / np.maximum(sizes.max(axis=1, keepdims=True, initial=0), np.finfo(float).tiny)
    columns = (sizes * rows).max(axis=0, initial=0)
    columns[columns == 0] = 1
    _, values, axes = np.linalg.svd(
        np.pad(slopes * rows / columns, ((0, len(skew)), (0, 0))), full_matrices=False
    )
    null = (
        scipy.linalg.orth((axes[values < TOLERANCE] / columns).T)
        if values[-1] < TOLERANCE
        else None
    )
    if null is None:
        return None
    form = np.tensordot(null @ (np.tensordot(skew * areas, wanted * areas) @ null), skew, 1)
    first = form.flat[np.flatnonzero(wanted == -1)[0]]
    return form / -first if first else form
