"""What a fitted field says of its energy and its masses.

A field conserves H if ``form @ field`` is the gradient of H for a skew matrix ``form``. Its curl is
linear in the form, so the forms that serve are a null space.
"""

import re
from collections.abc import Callable, Iterator
from itertools import combinations, compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # it loads each of its slow parts at the first use
from jaxtyping import Array, ArrayLike, Float

from spade_jax.features import Basis, Expression, parse
from spade_jax.features.expression import factor, formula
from spade_jax.features.tree import backticked
from spade_jax.priors.curved import jacobians
from spade_jax.priors.derivation import sample_points
from spade_jax.priors.fields import Origin, gradient_flow, hamiltonian
from spade_jax.priors.law import autonomous
from spade_jax.priors.lossless import first_order, skew_matrices

NODES = 32
TOLERANCE = 1e-8
PRIMITIVES = {"sin": "cos", "cos": "sin", "sinh": "cosh", "cosh": "sinh"}
Points = Float[np.ndarray, "points states"]

# These decide only what a report adds. A coefficient is 0 or 1 if within so many standard errors,
# and a ratio is identified if it is as many above zero.
CLEAR = 5
# Very clean data show the faults of a solver or a clock, so this relative misfit is let pass.
SLACK = 0.01
# If the field contradicts point masses at this level, the errors grow to cover the misfit.
LEVEL = 1e-4
# Terms within this many powers of ten of each other all survive the energy's rounding.
BALANCED = 3
ROUNDS, POINTS, MASS_TOLERANCE = 20, 256, 1e-6


class Hamiltonian:
    """``H(x)`` in JAX, for states on the last axis and no input. The first mass is taken as 1.

    ``formula`` is its text, or None if no sum of simple terms gives it.
    """

    def __init__(self, basis: Basis, theta: np.ndarray, form: np.ndarray, points: Points) -> None:
        gradient = _transformed(basis, theta, form)
        self.formula: str | None = None
        self._function = _line_integral(gradient, points.mean(axis=0))
        distinct = {term.key: term for term in _candidates(autonomous(basis))}
        candidates = Basis(basis.states, tuple(distinct.values()))
        if (weights := _match(candidates, gradient(points), points)) is not None:
            used = Basis(basis.states, tuple(compress(candidates.expressions, weights)))
            kept = weights[weights != 0]
            # Each is shown, however small its units make it beside the others.
            self.formula = formula(kept, used.expressions, 1 / abs(kept))
            self._function = lambda x: jnp.dot(used(x), kept, precision="highest")

    def __call__(self, x: ArrayLike) -> Array:
        return self._function(jnp.asarray(x, float))

    def __repr__(self) -> str:
        return f"H = {self.formula or 'the line integral of the field, from the mean state'}"


def hamiltonian_of(
    basis: Basis, theta: np.ndarray, errors: np.ndarray, points: Points
) -> Hamiltonian | None:
    """The field's Hamiltonian, if it has one to within a sliver of the standard ``errors``."""
    try:
        masses = _masses(basis, theta, points)
        rows = np.asarray(hamiltonian(basis, masses=masses.tolist()).constraints)
    except ValueError:  # the law cannot be stated on this basis, or with positive masses
        return None
    if np.any(abs(rows @ theta) > TOLERANCE * (abs(rows) @ (abs(theta) + errors))):
        return None
    return Hamiltonian(basis, theta, _canonical(masses), points)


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
    masses = {
        basis.states[position]: (float(weight), float(spread))
        for (position, _), weight, spread in zip(pairs, weights, spreads, strict=False)
    }
    negative = tuple(name for name, (ratio, error) in masses.items() if ratio < -CLEAR * error)
    if len(masses) < 2 or not all(ratio > CLEAR * error for ratio, error in masses.values()):
        masses, weights = {}, np.arange(len(forms)) < side // 2
    points = _natural_points(basis, np.where(abs(hard) > CLEAR * errors, hard, 0))
    units = _natural_units(basis, hard, points)
    form = _nearest_form(curls, hard, errors, np.tensordot(weights, forms, 1), units)
    energy = None if form is None else Hamiltonian(basis, hard.ravel(), form, points)
    return Conservation(energy, masses, negative)


def _canonical(masses: np.ndarray) -> np.ndarray:
    return np.kron([[0, -1], [1, 0]], np.diag(masses))


def _transformed(basis: Basis, theta: np.ndarray, form: np.ndarray) -> Callable[[Any], Any]:
    """The field without inputs, turned into what is the gradient of H if there is one."""
    rates = theta.reshape(len(basis.states), -1)[:, ~basis.uses_input]
    return autonomous(basis).field(form @ rates)


def _masses(basis: Basis, theta: np.ndarray, points: Points) -> np.ndarray:
    """The masses nearest to 1 among those that leave the least curl, which is linear in them."""
    half = len(basis.states) // 2
    if half < 2:
        return np.ones(half)
    slopes = np.array(
        [jacobians(_transformed(basis, theta, _canonical(unit)), points) for unit in np.eye(half)]
    )
    curls = np.nan_to_num(slopes - slopes.mT).reshape(half, -1).T
    curls[abs(curls) < TOLERANCE * np.nan_to_num(abs(slopes)).max()] = 0
    return np.append(1, 1 - np.linalg.lstsq(curls[:, 1:], curls.sum(axis=1), TOLERANCE)[0])


def _line_integral(gradient: Callable[[Any], Any], origin: np.ndarray) -> Callable[[Array], Array]:
    nodes, weights = np.polynomial.legendre.leggauss(NODES)

    def integral(x: Array) -> Array:
        start = jnp.broadcast_to(jnp.asarray(origin, x.dtype), x.shape)
        slopes = jax.vmap(lambda s: jnp.sum(gradient(start + s * (x - start)) * (x - start), -1))
        return jnp.tensordot(weights / 2, slopes(jnp.asarray(nodes + 1, x.dtype) / 2), 1)

    return integral


def _candidates(basis: Basis) -> Iterator[Expression]:
    """Terms whose derivatives may lie in the basis: a power more, or a sine for a cosine."""
    for term in basis.expressions:
        degrees: list[Any] = [term.degree_in(state) for state in basis.states]
        is_monomial = None not in degrees and parse(_monomial(basis, degrees)).key == term.key
        for raised, state in enumerate(basis.states):
            if is_monomial:
                yield parse(_monomial(basis, np.add(degrees, np.eye(len(degrees))[raised])))
            else:
                yield parse(f"{backticked(state)}*{factor(term)}")
        if not is_monomial:
            yield term
        for call in re.finditer(rf"\b({'|'.join(PRIMITIVES)})(?=\()", term.text):
            yield parse(term.text[: call.start()] + PRIMITIVES[call[0]] + term.text[call.end() :])


def _monomial(basis: Basis, degrees: Any) -> str:
    pairs = zip(map(backticked, basis.states), degrees, strict=True)
    powers = [name if degree == 1 else f"{name}**{degree:g}" for name, degree in pairs if degree]
    return "*".join(powers) or "1"


def _match(candidates: Basis, gradient: Points, points: Points) -> np.ndarray | None:
    """The weights at which the candidates have this gradient, if any do."""
    slopes = jacobians(candidates, points).mT
    sizes = abs(gradient).max(axis=0)
    if not np.isfinite(slopes).all() or not sizes.all():
        return None
    design = (slopes / sizes[:, None]).reshape(gradient.size, -1)
    lengths, wanted = abs(design).max(axis=0) + np.finfo(float).tiny, (gradient / sizes).ravel()
    weights = np.linalg.lstsq(design / lengths, wanted)[0]
    weights[abs(weights) < TOLERANCE] = 0
    exact = abs(design / lengths @ weights - wanted).max() < 10 * TOLERANCE
    return weights / lengths if exact else None


def _natural_points(basis: Basis, theta: np.ndarray) -> np.ndarray:
    """Random states, rescaled if one term of an equation would swamp another, as in SI units."""
    terms, sizes = autonomous(basis), abs(theta[:, ~basis.uses_input])
    points = sample_points(terms, POINTS, seed=0)

    def imbalance(scale: float) -> float:
        values = abs(terms(scale * points))
        shares = sizes * np.median(values, axis=0)
        if not np.isfinite(values).all() or not shares[sizes > 0].all():
            return np.inf
        return max((np.ptp(np.log10(row[row > 0])) for row in shares if row.any()), default=0)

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
        real = lengths > MASS_TOLERANCE
        whitened = (axes[:, real] / lengths[real]).T @ (slopes[used] / sizes[used])
        informed = np.flatnonzero(whitened[:, 1:].any(axis=0)) + 1
        inverse = np.linalg.pinv(whitened[:, informed])
        weights[informed] = -inverse @ whitened[:, 0]
    if (df := len(whitened) - len(informed)) < 0:
        return unknown
    spreads = np.append(0, np.full(len(forms) - 1, np.inf))
    chi2 = np.sum((whitened @ weights) ** 2)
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
    if not values[-1] < MASS_TOLERANCE:
        return None
    null = scipy.linalg.orth((axes[values < MASS_TOLERANCE] / columns).T)
    form = np.tensordot(null @ (np.tensordot(skew * areas, wanted * areas) @ null), skew, 1)
    first = form.flat[np.flatnonzero(wanted == -1)[0]]
    return form / -first if first else form
