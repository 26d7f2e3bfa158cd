"""Fit the averaged equations by generalised least squares, and choose the windows.

To first order the windows' residuals are J times the noise, where J depends on the coefficients.
Each round whitens by the Cholesky factor of J J', and takes the likeliest noise out of the terms,
as total least squares does.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from numbers import Integral
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg, special

from spade_jax._checks import require_memory
from spade_jax._text import listed, quoted
from spade_jax.dynamics._pde.grid import Grid
from spade_jax.dynamics._pde.lattice import Field, Lattice, Overlaps, window_counts
from spade_jax.dynamics._pde.noise import FieldNoise, noise_of, shortest_waves
from spade_jax.dynamics._pde.terms import Function, Library, Orders
from spade_jax.dynamics._weak_form import banded
from spade_jax.dynamics._weak_form.terms import linearised
from spade_jax.dynamics._weak_form.tuning import (
    AXIS_SHARE,
    FEWEST_RESIDUAL_WINDOWS,
    LEAST_GAIN,
    NARROWEST,
    OVERLAP,
    PLAUSIBLE,
    QUADRATURE_SHIFT,
    SOLVER_BIAS,
    USUAL_NARROWEST,
    WAVES_PER_WINDOW,
)
from spade_jax.dynamics._weak_form.whitening import design_of
from spade_jax.dynamics._weak_form.windows import whole_cells
from spade_jax.features.collinearity import require_independent
from spade_jax.kernels import Prior

MOST_ROUNDS = 15
# A step of this squared length, in standard errors, is not worth another round.
TOLERANCE = 0.01
# The multiplications that one factoring of the covariance may take, and more for a large grid.
USUAL_COST, COST_PER_VALUE = 3e8, 1000
WIDENING = 1.4

Theta = Float[np.ndarray, " p"]
# The slope of each equation's residual in each field, by the derivative that acts on it.
Gains = dict[Orders, Float[np.ndarray, "equations fields *grid"]]


class SampledPiece(NamedTuple):
    """A piece of a term on the grid, and its slope in each field."""

    term: int
    orders: Orders
    values: Field
    slopes: Float[np.ndarray, "fields *grid"]


class FieldFit(NamedTuple):
    """Least squares on the whitened rows, which go by window and then by equation."""

    theta: Theta
    root: Float[np.ndarray, "p p"]  # at a variance of 1, the covariance is root @ root.T
    directions: Float[np.ndarray, "rows p"]  # an orthonormal basis of the whitened terms
    residual: Float[np.ndarray, " rows"]
    variance: float  # of a row, which is 1 if the noise is what the differences show
    factor: banded.Band
    errors: Float[np.ndarray, "fields *grid"]  # the noise that the residuals reveal
    settled: bool = False

    @property
    def df(self) -> int:
        return len(self.residual) - len(self.theta)

    @property
    def covariance(self) -> Float[np.ndarray, "p p"]:
        return self.variance * self.root @ self.root.T

    @property
    def typical_error(self) -> float:
        """The geometric mean of the axes of the ellipsoid of errors, at a variance of 1."""
        return math.exp(np.mean(np.log(abs(self.root.diagonal()))))

    def restricted(self, law: Prior | None) -> tuple[Theta, float]:
        """The fit under a law, and the rise in the sum of squares that it costs."""
        if law is None or not law.codimension:
            return self.theta, 0.0
        rows, target = np.asarray(law.constraints), np.asarray(law.target)
        directions, upper = np.linalg.qr((rows @ self.root).T)
        gaps = linalg.solve_triangular(upper, rows @ self.theta - target, trans="T")
        return self.theta - self.root @ directions @ gaps, gaps @ gaps

    def p_value(self, law: Prior) -> float:
        """That of the F test of a law."""
        count = max(law.codimension, 1)
        return special.fdtrc(count, self.df, self.restricted(law)[1] / count / self.variance)


class AveragedEquations:
    """Both sides of each field's equation, averaged over windows of these widths."""

    def __init__(
        self,
        grid: Grid,
        library: Library,
        noise: FieldNoise,
        pieces: list[SampledPiece],
        widths: Sequence[int],
    ) -> None:
        self.grid, self.library, self.noise, self.pieces = grid, library, noise, pieces
        self.lattice = Lattice(grid.shape, grid.steps, widths)
        self.rates, self.terms = self._sides(self.lattice)
        require_independent(
            self.terms, library.terms, "Drop one of them, or measure a richer field.", 1e-10
        )

    def first_guess(self) -> Theta:
        """Ordinary least squares on the means."""
        lengths = np.linalg.norm(self.terms, axis=0)
        return (np.linalg.lstsq(self.terms / lengths, self.rates)[0].T / lengths).ravel()

    def fit_for(self, laws: Iterable[Prior], free: FieldFit) -> FieldFit:
        """The free fit to test these laws on, linearised where the plausible ones hold."""
        joint = None
        for law in sorted(laws, key=free.p_value, reverse=True):
            if free.p_value(law) > PLAUSIBLE:
                with suppress(ValueError):  # it contradicts a likelier law
                    joint = law if joint is None else joint & law
        return free if joint is None else self.settled(free.restricted(joint)[0], joint)

    def solver_covariance(self, fit: FieldFit) -> Float[np.ndarray, "p p"]:
        """The allowance for a solver's bias, which unlike noise does not average away."""
        is_simulated = np.repeat(self.noise.exact, len(self.library.terms))
        covariance = np.diag((SOLVER_BIAS * fit.theta * is_simulated) ** 2)
        if is_simulated.all():
            # The residual is then the solver's error that no term resembles. As much again may
            # pass for any of the terms, even for one whose true coefficient is zero.
            covariance += (fit.residual @ fit.residual) * fit.root @ fit.root.T
        return covariance

    def quadrature_shift(self, fit: FieldFit, axis: int) -> float:
        """How many standard errors the fit moves under a less exact rule along one axis."""
        rough = Lattice(self.grid.shape, self.grid.steps, self.lattice.widths, axis)
        change = self._misfit(fit.theta, *self._sides(rough))
        change -= self._misfit(fit.theta, self.rates, self.terms)
        shift = fit.directions.T @ banded.solve(fit.factor, change[:, None])
        return float(np.linalg.norm(shift)) / math.sqrt(fit.variance)

    def whitened(self, fit: FieldFit, means: Float[np.ndarray, "windows k"]) -> banded.Columns:
        """Other means over the windows, as columns like those of a fit's terms."""
        return banded.solve(fit.factor, design_of(means, len(self.grid.fields)))

    def carried(self, errors: Float[np.ndarray, "fields *grid"]) -> Float[np.ndarray, "windows k"]:
        """What these errors in the fields add to the mean of each term."""
        means = np.zeros_like(self.terms)
        for piece in self.pieces:
            change = np.sum(piece.slopes * errors, axis=0)
            means[:, piece.term] += self.lattice.means(change, piece.orders)
        return means

    def settled(self, theta: Theta, law: Prior | None = None) -> FieldFit:
        """Step from these coefficients until the fit under a law, or under none, comes to rest."""
        for done in range(MOST_ROUNDS):
            fit = self.step(theta)
            step = fit.restricted(law)[0] - theta
            if np.sum(linalg.solve_triangular(fit.root, step) ** 2) < TOLERANCE * fit.variance:
                return fit._replace(settled=True)
            # Shorter steps end any cycle.
            theta = theta + (step if done < MOST_ROUNDS // 3 else step / 2)
        return fit

    def step(self, theta: Theta) -> FieldFit:
        """One step of Gauss and Newton from these coefficients."""
        count, gains = len(self.grid.fields), self._gains(theta)
        factor = banded.cholesky(banded.total([self.lattice.band(self._blocks(gains), count)]))
        misfit = banded.solve(factor, self._misfit(theta, self.rates, self.terms)[:, None])
        errors = np.zeros_like(self.grid.values)
        pulls = banded.solve(factor, misfit, transposed=True).reshape(-1, count).T
        for orders, equation in product(gains, range(count)):
            errors += gains[orders][equation] * self.lattice.spread(pulls[equation], orders)
        errors *= self._levels
        design = banded.solve(factor, design_of(self.terms - self.carried(errors), count))
        directions, upper = np.linalg.qr(design)
        root = linalg.solve_triangular(upper, np.eye(len(upper)))
        along = misfit[:, 0] @ directions
        residual = misfit[:, 0] - directions @ along
        variance = residual @ residual / (len(residual) - len(theta))
        if self.noise.exact.any():
            variance = max(variance, 1)
        return FieldFit(theta + root @ along, root, directions, residual, variance, factor, errors)

    def _sides(self, lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
        rates = np.column_stack([lattice.means(u, self.library.rate) for u in self.grid.values])
        terms = np.zeros((len(rates), len(self.library.terms)))
        for piece in self.pieces:
            terms[:, piece.term] += lattice.means(piece.values, piece.orders)
        return rates, terms

    def _misfit(self, theta: Theta, rates: np.ndarray, terms: np.ndarray) -> np.ndarray:
        return (rates - terms @ theta.reshape(rates.shape[1], -1).T).ravel()

    @property
    def _levels(self) -> Float[np.ndarray, "fields *ones"]:
        return self.noise.levels.reshape(-1, *[1] * len(self.grid.shape))

    def _gains(self, theta: Theta) -> Gains:
        """For noise of variance one."""
        count, ones = len(self.grid.fields), [1] * len(self.grid.shape)
        gains: Gains = defaultdict(lambda: np.zeros((count, count, *ones)))
        gains[self.library.rate] = np.eye(count).reshape(count, count, *ones) * self._levels
        coefficients = theta.reshape(count, -1, 1, *ones)
        for piece in self.pieces:
            gain = coefficients[:, piece.term] * (piece.slopes * self._levels)
            gains[piece.orders] = gains[piece.orders] - gain
        return gains

    def _blocks(self, gains: Gains) -> Iterator[tuple[int, int, Overlaps]]:
        """The covariance of each pair of equations."""
        for first, second in product(range(len(self.grid.fields)), repeat=2):
            parts = (
                self.lattice.overlaps(
                    np.einsum("f...,f...->...", gains[left][first], gains[right][second]),
                    left,
                    right,
                )
                for left, right in product(gains, repeat=2)
            )
            yield first, second, sum(parts, next(parts))


def best_windows(
    grid: Grid, library: Library, window: Mapping[str, int] | None = None
) -> tuple[AveragedEquations, FieldFit]:
    """The equations over windows that suit the field, or those given, and their free fit.

    High derivatives let much noise through narrow windows. So the windows start narrow, and widen
    along each axis for as long as that makes the coefficients more precise.
    """
    count, pieces = len(grid.fields), sum(map(len, library.pieces))
    require_memory(
        grid.values.size * (pieces * (count + 2) + 10),
        f"A fit of {len(library.terms)} terms to {grid.values.size:,} values",
        "Use fewer terms, or a part of the grid.",
    )
    noise = noise_of(grid)
    widths = _usual_widths(grid, library, noise)
    if window is not None:
        widths = _checked_widths(grid, library, window, widths)
    sampled = list(_sampled_pieces(grid, library, noise))
    equations = AveragedEquations(grid, library, noise, sampled, widths)
    if window is not None:
        return equations, equations.settled(equations.first_guess())
    fit = equations.step(equations.first_guess())
    for axis in reversed(range(len(widths))):
        while (wider := _widened(equations, axis)) is not None:
            other = wider.step(fit.theta)
            is_inexact = equations.quadrature_shift(fit, axis) > QUADRATURE_SHIFT
            if other.typical_error > (1 - LEAST_GAIN) * fit.typical_error and not is_inexact:
                break
            equations, fit = wider, other
    return equations, equations.settled(fit.theta)


def _widened(equations: AveragedEquations, axis: int) -> AveragedEquations | None:
    """The equations over windows that are wider along one axis, if enough of those fit."""
    grid, library, widths = equations.grid, equations.library, list(equations.lattice.widths)
    widths[axis] = whole_cells(WIDENING * widths[axis])
    if widths[axis] > grid.shape[axis] / 2 or not _are_enough(grid, library, widths, 3):
        return None
    return AveragedEquations(grid, library, equations.noise, equations.pieces, widths)


def _sampled_pieces(grid: Grid, library: Library, noise: FieldNoise) -> Iterator[SampledPiece]:
    """Each piece of each term, without the bias that noise gives a curved function."""
    mesh = np.meshgrid(*grid.coordinates.values(), indexing="ij", sparse=True)
    coordinates = dict(zip(grid.axes, mesh, strict=True))
    points = grid.values.reshape(len(grid.fields), -1).T
    # A field without noise has slopes like any other, but no bias.
    profile = (noise.scatter / noise.levels)[None] ** 2

    def column(function: Function, points: np.ndarray) -> np.ndarray:
        fields = dict(zip(grid.fields, points.T.reshape(grid.values.shape), strict=True))
        return np.broadcast_to(function(coordinates | fields), grid.shape).reshape(-1, 1)

    for term, pieces in enumerate(library.pieces):
        for function, orders in pieces:
            values = column(function, points)
            if (bad := np.flatnonzero(~np.isfinite(values))).size:
                raise ValueError(
                    f"The term {quoted(library.terms[term])} has no finite value at "
                    f"{grid.locate(bad[0])}. Change the term, or use another part of the grid."
                )
            values, slopes = linearised(
                partial(column, function), points, values, noise.levels, profile
            )
            yield SampledPiece(
                term, orders, values.reshape(grid.shape), slopes.reshape(grid.values.shape)
            )


def _usual_widths(grid: Grid, library: Library, noise: FieldNoise) -> list[int]:
    """A few of the shortest waves: more if that costs too much, and less if windows are few."""
    pairs = zip(shortest_waves(grid, noise), grid.shape, strict=True)
    wanted = [min(WAVES_PER_WINDOW * wave, AXIS_SHARE * length) for wave, length in pairs]
    widths = [
        whole_cells(max(width, min(USUAL_NARROWEST, length / 2)))
        for width, length in zip(wanted, grid.shape, strict=True)
    ]
    while _cost(grid, widths) > max(USUAL_COST, COST_PER_VALUE * grid.values.size):
        widths[np.argmax(window_counts(grid.shape, widths))] += OVERLAP
    while not _are_enough(grid, library, widths, 3) and max(widths) > NARROWEST:
        widths[np.argmax(widths)] -= OVERLAP
    _require_enough(grid, library, widths, "Measure at more points, or use fewer terms.")
    return widths


def _checked_widths(
    grid: Grid, library: Library, window: Mapping[str, int], usual: list[int]
) -> list[int]:
    if not isinstance(window, Mapping) or not all(
        axis in grid.axes and isinstance(width, Integral) and width >= NARROWEST
        for axis, width in window.items()
    ):
        raise ValueError(
            f"The window is {window!r}. For some of the axes {listed(grid.axes)}, give a count of "
            f"{NARROWEST} samples or more."
        )
    widths = [whole_cells(window.get(*pair)) for pair in zip(grid.axes, usual, strict=True)]
    _require_enough(grid, library, widths, "Narrow the window.")
    if _cost(grid, widths) > 100 * USUAL_COST:
        raise ValueError("So many windows would take minutes to fit. Widen the window.")
    return widths


def _cost(grid: Grid, widths: Sequence[int]) -> float:
    """The rows, times the square of their covariance's bandwidth."""
    times, *places = window_counts(grid.shape, widths)
    return times * OVERLAP**2 * (len(grid.fields) * math.prod(places)) ** 3


def _window_count(grid: Grid, widths: Sequence[int]) -> int:
    return math.prod(max(count, 0) for count in window_counts(grid.shape, widths))


def _are_enough(grid: Grid, library: Library, widths: Sequence[int], margin: int) -> bool:
    return _window_count(grid, widths) >= margin * (len(library.terms) + FEWEST_RESIDUAL_WINDOWS)


def _require_enough(grid: Grid, library: Library, widths: Sequence[int], remedy: str) -> None:
    if not _are_enough(grid, library, widths, 1):
        raise ValueError(
            f"The grid is too small for a verdict: it holds {_window_count(grid, widths)} windows, "
            f"and these terms need {len(library.terms) + FEWEST_RESIDUAL_WINDOWS}. {remedy}"
        )
