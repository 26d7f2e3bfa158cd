"""Reasons to doubt a verdict: a coarse grid, missing terms, or noise that is not white."""

import math
from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy import linalg, ndimage, special

from spade_jax._text import Objection, listed, percent, quoted
from spade_jax.dynamics._pde.fitting import AveragedEquations, FieldFit
from spade_jax.dynamics._pde.grid import Grid
from spade_jax.dynamics._pde.lattice import Field
from spade_jax.dynamics._pde.noise import MEDIAN_TO_STD, FieldNoise, differences
from spade_jax.dynamics._pde.terms import Library, Orders
from spade_jax.dynamics._weak_form.tuning import (
    COARSE_RATIO,
    LEAST_MISFIT,
    LEVELLED_OFF,
    MISFIT_LEVEL,
    NOISE_RATIO,
    QUADRATURE_SHIFT,
    SHARED_LEVEL,
    UNEVEN_NOISE,
)
from spade_jax.dynamics._weak_form.whitening import design_of

GROUPS, MOST_NAMED, MOST_COMPARED = 5, 3, 50_000
# Candidates for a missing term: each field up to its fourth derivative, and each product of two or
# three fields up to its second.
CANDIDATE_ORDERS = {0: 0, 1: 4, 2: 2, 3: 2}
# What the terms leave of a candidate is rounding or noise if it is under this share of its length.
LEAST_REMAINDER = 1e-3
# Past this variance of a row, a term is named if it explains this share of the plain residuals.
GROSS_MISFIT, GROSS_SHARE = 10, 0.3
# Sampling error is allowed for up to this many standard errors.
MARGIN = 4
# The orders of the differences that may part shared noise from the field. Each is compared with
# those of an order that is higher by FURTHER_ORDERS.
SHARED_ORDERS, FURTHER_ORDERS = range(4, 13, 2), 4
# A sharp front is rough at a few places, so none counts for more than so many standard errors.
LARGEST_SCORE = 3


def objections(equations: AveragedEquations, free: FieldFit, tested: FieldFit) -> list[str]:
    """What speaks against any verdict, from the free fit and the one that is tested."""
    found = _coarse_axes(equations, free)
    found += _misfit(equations, free)
    found += _uneven_noise(equations)
    found += shared_noise(equations.grid, equations.noise)
    found += _inseparable_terms(equations, free)
    if not tested.settled and not found:
        found.append(
            "The fit did not settle, so the verdict may be wrong. A term is probably missing, or "
            "the data are too noisy for this many terms."
        )
    return list(map(Objection, found))


def _coarse_axes(equations: AveragedEquations, fit: FieldFit) -> list[str]:
    grid, coarse = equations.grid, []
    for axis in range(len(grid.axes)):
        shift = equations.quadrature_shift(fit, axis)
        roughness = [math.sqrt(np.mean(differences(u, [axis]) ** 2)) for u in grid.values]
        if shift > 2 * QUADRATURE_SHIFT or any(roughness > COARSE_RATIO * equations.noise.levels):
            coarse.append(grid.axes[axis])
    if not coarse:
        return []
    return [
        f"The grid may be too coarse in {listed(coarse)}, so the verdict may be wrong: from one "
        "point to the next the field changes too abruptly for its windows. Measure at closer "
        "points, or leave out a sharp front or a faulty value."
    ]


def _misfit(equations: AveragedEquations, fit: FieldFit) -> list[str]:
    """White noise is as large over a window as from point to point, and other errors are not."""
    ratio, remedy = math.sqrt(fit.variance), ""
    if missing := _missing_terms(equations, fit):
        remedy = f" These terms explain the most of what is left: {', '.join(missing)}."
    if abs(math.log(ratio)) > math.log(NOISE_RATIO) + MARGIN / math.sqrt(2 * fit.df):
        return [
            "The terms do not fit, or the noise is not white, so the verdict may be wrong. The "
            f"equation leaves {ratio:,.1f} times what the noise from point to point would. Add "
            f"terms, or use data without smoothing, drift or an error in each sensor.{remedy}"
        ]
    return [f"The terms do not fit, so the verdict may be wrong.{remedy}"] if missing else []


def _missing_terms(equations: AveragedEquations, fit: FieldFit) -> list[str]:
    """Ramsey's test: noise is never a function of the field, but what a term leaves out is."""
    grid, library = equations.grid, equations.library
    # A gross misfit passes for so much noise that the fit is of no use, and plain least squares is
    # better. Otherwise the noise that is in the residuals must go, or it would explain them.
    is_gross = fit.variance > GROSS_MISFIT
    fields = dict(
        zip(grid.fields, grid.values if is_gross else grid.values - fit.errors, strict=True)
    )
    names, means = [], []
    for degree, highest in CANDIDATE_ORDERS.items():
        for factors in combinations_with_replacement(grid.fields, degree):
            values = math.prod((fields[name] for name in factors), start=np.ones(grid.shape))
            for orders in _derivatives(library, highest):
                names.append(_name(factors, orders, grid.axes))
                means.append(equations.lattice.means(values, orders))
    if is_gross:
        columns = design_of(np.column_stack(means), len(fields))
        span = np.linalg.qr(design_of(equations.terms, len(fields)))[0]
        residual = equations.rates.ravel() - span @ (equations.rates.ravel() @ span)
        total = residual @ residual
        least = GROSS_SHARE * total
    else:
        columns = equations.whitened(fit, np.column_stack(means))
        span, residual, total = fit.directions, fit.residual, fit.variance * fit.df
        chance = fit.variance * special.chdtri(1, MISFIT_LEVEL / columns.shape[1])
        least = max(LEAST_MISFIT * total, chance)
    columns /= np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    columns -= span @ (span.T @ columns)
    lengths = np.linalg.norm(columns, axis=0)
    gains = (residual @ columns / np.where(lengths > LEAST_REMAINDER, lengths, np.inf)) ** 2
    best, named = np.argsort(-gains)[:MOST_NAMED], []
    for column in best[gains[best] > least]:
        equation, candidate = divmod(column, len(names))
        place = f" for {quoted(grid.fields[equation])}" if len(grid.fields) > 1 else ""
        named.append(f"{quoted(names[candidate])}{place} ({percent(gains[column] / total)})")
    return named


def _derivatives(library: Library, highest: int) -> list[Orders]:
    """Those in space up to this order, and for an equation of second order the first in time."""
    count = len(library.axes)
    found = [(0, *orders) for orders in np.ndindex(*[highest + 1] * (count - 1))]
    found = [orders for orders in found if sum(orders) <= highest]
    if library.order == 2 and highest:
        found.append((1,) + (0,) * (count - 1))
    return found


def _name(factors: tuple[str, ...], orders: Orders, axes: tuple[str, ...]) -> str:
    powers = {name: factors.count(name) for name in factors}
    text = "*".join(name if power == 1 else f"{name}^{power}" for name, power in powers.items())
    letters = "".join(axis for axis, order in zip(axes, orders, strict=True) for _ in range(order))
    if not letters:
        return text or "1"
    return f"{text}_{letters}" if len(factors) == 1 else f"({text})_{letters}"


def _uneven_noise(equations: AveragedEquations) -> list[str]:
    """Compare the noise between fifths of a field's range, and of each axis."""
    grid = equations.grid
    for name, field, is_exact in zip(grid.fields, grid.values, equations.noise.exact, strict=True):
        if is_exact:
            continue
        sizes = abs(differences(field, range(field.ndim)))
        edge = (len(field) - len(sizes)) // 2
        smooth = ndimage.uniform_filter(field, 3)[(slice(edge, -edge),) * field.ndim]
        chosen = np.random.default_rng(0).choice(sizes.size, min(sizes.size, MOST_COMPARED), False)
        places = np.unravel_index(chosen, sizes.shape)
        causes = {name: smooth[places], **dict(zip(grid.axes, places, strict=True))}
        # A median of sizes has a relative error near 2.5 over the root of their number, since
        # neighbouring differences overlap.
        limit = UNEVEN_NOISE * math.exp(MARGIN * 2.5 * math.sqrt(GROUPS / len(chosen)))
        for cause, values in causes.items():
            groups = np.array_split(sizes[places][np.argsort(values)], GROUPS)
            levels = [MEDIAN_TO_STD * np.median(group) for group in groups]
            if max(levels) > limit * min(levels):
                return [
                    f"The noise is not white, so the verdict may be wrong: that of {quoted(name)} "
                    f"changes with {cause}, between {min(levels):.2g} and {max(levels):.2g}. Use a "
                    "part of the grid over which it is even."
                ]
    return []


def shared_noise(grid: Grid, noise: FieldNoise) -> list[str]:
    """Look for noise that is the same along some axes, as flicker is across a frame.

    Differences along every axis miss it, and it does not average away as white noise does.
    """
    axes = range(len(grid.axes))
    # Single axes come first, since a pattern of pixels would also pass for one of rows.
    choices = [along for count in axes[1:] for along in combinations(axes, count)]
    for name, field, level in zip(grid.fields, grid.values, noise.levels, strict=True):
        for along in choices:
            if _sharing_p_value(field, level, along) < SHARED_LEVEL / len(choices):
                return [
                    f"The noise is not white, so the verdict may be wrong: part of that of "
                    f"{quoted(name)} is shared along {listed([grid.axes[k] for k in along])}, as "
                    "flicker or a fixed pattern is. Subtract it, using a dark frame or a part of "
                    "the image without signal."
                ]
    return []


def _sharing_p_value(field: Field, level: float, along: tuple[int, ...]) -> float:
    """Analysis of variance: are the means along these axes rougher than white noise leaves them?"""
    across = [axis for axis in range(field.ndim) if axis not in along]
    means = field.mean(axis=along, keepdims=True)
    if (order := _order_of_noise(means, across)) is None:
        return 1.0
    rough, count = differences(field, across, order), field.size // means.size
    within = max(rough.var(axis=along, ddof=1).mean(), level**2)
    squares = np.minimum(count * rough.mean(axis=along) ** 2 / within, LARGEST_SCORE**2)
    # Satterthwaite's degrees of freedom, from the squared correlations of overlapping differences.
    overlap = math.comb(4 * order, 2 * order) / math.comb(2 * order, order) ** 2
    df = squares.size / overlap ** len(across)
    return special.fdtrc(df, df * (count - 1), squares.mean())


def _order_of_noise(field: Field, axes: list[int]) -> int | None:
    """The lowest order of differences that leaves only noise, for which higher ones are no less."""
    for order in SHARED_ORDERS:
        if order + FURTHER_ORDERS >= min(field.shape[axis] for axis in axes):
            break
        low, high = (differences(field, axes, k) for k in (order, order + FURTHER_ORDERS))
        if np.mean(high**2) > LEVELLED_OFF * np.mean(low**2):
            return order
    return None


def _inseparable_terms(equations: AveragedEquations, fit: FieldFit) -> list[str]:
    """Look for a combination of terms that varies no more than the noise makes it."""
    noise = [
        np.random.default_rng(field).normal(0, level, equations.grid.shape)
        for field, level in enumerate(equations.noise.levels)
    ]
    upper = np.linalg.qr(terms := equations.whitened(fit, equations.terms), mode="r")
    blur = equations.whitened(fit, equations.carried(np.array(noise)))
    _, shares, directions = np.linalg.svd(
        linalg.solve_triangular(upper, blur.T, trans="T").T, full_matrices=False
    )
    if shares[0] ** 2 < 1 - 2 * MARGIN / math.sqrt(len(terms) + 4 * MARGIN**2):
        return []
    weights = abs(linalg.solve_triangular(upper, directions[0])) * np.linalg.norm(terms, axis=0)
    weights = weights.reshape(len(equations.grid.fields), -1).max(axis=0)
    names = [equations.library.terms[k] for k in np.flatnonzero(weights > weights.max() / 5)]
    return [
        f"The field barely shows the terms {listed(names)} apart from the others and the noise, so "
        "the coefficients and the verdict may be wrong. A single travelling wave does that. Drop a "
        "term, or measure a richer field."
    ]
