"""Turn the averaged equations into a regression with independent noise of variance one.

To first order, a window's residual is a weighted sum of the measurement noise, with weights that
depend on the Jacobian of the field, plus the mean of the process noise. The coefficients, the
whitening and the size of each noise, by restricted likelihood (REML), are therefore found together.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.linalg import lapack

from spade_jax.dynamics._weak_form.banded import (
    Band,
    Columns,
    cholesky,
    multiply,
    quadratic_forms,
    solve,
    total,
)
from spade_jax.dynamics._weak_form.terms import Terms
from spade_jax.dynamics._weak_form.tuning import (
    LARGEST_MARGIN,
    NOTABLE_ITO_BIAS,
    OVERLAP,
    PROCESS_EVIDENCE,
    SINGLE_PROCESS_EVIDENCE,
    STUDENT,
)
from spade_jax.dynamics._weak_form.windows import Windows

# The relative change in a variance by which the log determinant is differentiated.
PROBE = 1e-3
LONGEST_STEP = 2.5
# A gain in log likelihood that is not worth another round.
TOLERANCE = 0.02


MOST_ROUNDS = 50
# After this many rounds the steps shorten, which ends any cycle.
FULL_ROUNDS = 20
# With this much evidence for process noise, a fit without it is not worth trying.
BEYOND_DOUBT = 30

Jacobians = list[Float[np.ndarray, "measured samples equations"]]
PerState = Float[np.ndarray, " measured"]


class Remainder(NamedTuple):
    """What other terms could still explain. Its rows go by window, and then by equation."""

    factor: Band
    design: Float[np.ndarray, "rows p"]
    theta: Float[np.ndarray, " p"]
    residual: Float[np.ndarray, " rows"]
    errors: Float[np.ndarray, "samples measured"]  # the noise that the residuals reveal

    def whitened(self, averages: Float[np.ndarray, "windows terms"]) -> Columns:
        """Other terms as columns like those of the design."""
        return solve(self.factor, design_of(averages, self.errors.shape[1]))


class Whitened(NamedTuple):
    """The regression, with one equation's rows after another's, and the noise behind it."""

    Phi: Float[np.ndarray, "rows p"]
    z: Float[np.ndarray, " rows"]
    noise: PerState
    process_noise: PerState
    settled: bool
    noise_driven: bool  # whether process noise drives much of the motion
    deviance: float
    drift: float  # the p-value for coefficients that change along a trajectory
    remainder: Remainder
    full_deviance: float  # by the unrestricted likelihood, so that other terms can be compared


def whiten(
    terms: Terms,
    response: Float[np.ndarray, "windows equations"],
    windows: Windows,
    noise: PerState,
    least_noise: PerState,
    least_process_noise: PerState,
    age: Float[np.ndarray, " windows"],
) -> Whitened:
    """Generalised least squares from a guess at the ``noise``. ``age`` is each window's time."""
    count = len(noise)
    fit = _Iteration(terms, response, windows, noise)
    least = np.append(least_noise, least_process_noise) ** 2
    settled = fit.settle(least)
    if not least_process_noise.any() and fit.process_evidence() < BEYOND_DOUBT:
        plain = copy(fit)
        plain.levels = fit.levels[:count]
        plain_settled = plain.settle(least_noise**2)
        needed = SINGLE_PROCESS_EVIDENCE if count == 1 else PROCESS_EVIDENCE + count
        if plain.solution.deviance - fit.solution.deviance < needed:
            fit, settled = plain, plain_settled
    noise_driven = len(fit.levels) > count and bool(
        np.linalg.norm(fit.ito_bias()) > NOTABLE_ITO_BIAS
    )
    if noise_driven:
        settled = fit.settle(least, noise_driven=True)
    found = np.sqrt(np.pad(fit.levels, (0, 2 * count - len(fit.levels))))
    found[:count] *= np.sqrt(terms.profile.mean(axis=0))
    deviance, drift = fit.solution.deviance, fit.drift(age)
    full = fit.full_deviance()
    if len(fit.levels) > count:
        fit.levels[count:] *= min(1 + STUDENT * fit.process_uncertainty(), LARGEST_MARGIN)
        fit.refit()
        fit.remove_ito_bias()
    left = fit.remainder()
    Phi, z = _rows(left)
    return Whitened(
        Phi,
        z,
        noise=found[:count],
        process_noise=found[count:],
        settled=settled,
        noise_driven=noise_driven,
        deviance=deviance,
        drift=drift,
        remainder=left,
        full_deviance=full,
    )


class WeightedFit(NamedTuple):
    """A least-squares fit to whitened rows."""

    coefficients: Float[np.ndarray, " p"]
    root: Float[np.ndarray, "p p"]  # their covariance is root @ root.T
    directions: Float[np.ndarray, "rows p"]  # an orthonormal basis of the whitened design
    residual: Float[np.ndarray, " rows"]
    explained: float  # the whitened sum of squares
    deviance: float  # -2 times the restricted log likelihood, at the best common scale


class VarianceStep(NamedTuple):
    """A change to the logarithm of each variance, and whether the likelihood has levelled off."""

    change: Float[np.ndarray, " sources"]
    settled: bool
    information: Float[np.ndarray, "sources sources"]  # on those logarithms
    freedom: Float[np.ndarray, " sources"]  # the degrees of freedom that each source explains


def covariance(loadings: Float[np.ndarray, "windows equations width"], windows: Windows) -> Band:
    """The covariance of sums of white noise over the windows, a row per window and equation."""
    count, equations, width = loadings.shape
    band = np.zeros((count, equations, OVERLAP * equations))
    for lag in range(min(OVERLAP, count)):
        shift = lag * width // OVERLAP
        blocks = loadings[: count - lag, :, shift:] @ loadings[lag:, :, : width - shift].mT
        blocks *= windows.overlaps(lag)[:, None, None]
        for row in range(equations):
            first, skipped = lag * equations - row, 0 if lag else row
            band[: count - lag, row, first + skipped : first + equations] = blocks[:, row, skipped:]
    return band.reshape(count * equations, -1).T


def solve_weighted(
    factor: Band, design: Columns, response: Float[np.ndarray, " rows"]
) -> WeightedFit:
    """Generalised least squares, given the Cholesky factor of the noise's covariance."""
    design, response = solve(factor, design), solve(factor, response[:, None])[:, 0]
    upper = np.linalg.cholesky(design.T @ design).T
    inverse = lapack.dtrtri(upper)[0]
    directions = design @ inverse
    along = response @ directions
    residual = response - directions @ along
    volume = 2 * np.log(factor[0]).sum() + 2 * np.log(upper.diagonal()).sum()
    misfit = (len(design) - len(upper)) * np.log(residual @ residual + np.finfo(float).tiny)
    return WeightedFit(
        inverse @ along, inverse, directions, residual, along @ along, volume + misfit
    )


def reml_step(
    sources: list[Band], factor: Band, solution: WeightedFit, room: Float[np.ndarray, " sources"]
) -> VarianceStep:
    """One step of Newton's method, with the average of the observed and expected information.

    ``room`` is how far the logarithm of each variance may fall.
    """
    directions = solution.directions
    solved = solve(factor, np.column_stack([solution.residual, directions]), transposed=True)
    pulls = np.column_stack([multiply(source, solved[:, 0]) for source in sources])
    # How many degrees of freedom each source explains: the slope of the log determinant, less
    # what the fit takes up.
    band = total(sources)
    probed = [np.log(cholesky(band + PROBE * source)[0] / factor[0]).sum() for source in sources]
    expected = 2 * np.array(probed) / np.log1p(PROBE) - quadratic_forms(sources, solved[:, 1:])
    score = (solved[:, 0] @ pulls - expected) / 2

    pulls = solve(factor, pulls)
    pulls -= directions @ (directions.T @ pulls)
    information = pulls.T @ pulls / 2
    free = (score > 0) | ((room > 0) & (expected > TOLERANCE / 4))
    # Damping by the score bounds the steps where the likelihood is far from quadratic.
    damped = information + np.diag(np.abs(score) / LONGEST_STEP + 1e-12)
    change = np.zeros(len(sources))
    change[free] = np.linalg.solve(damped[np.ix_(free, free)], score[free])
    change = np.clip(change, -np.minimum(room, LONGEST_STEP), LONGEST_STEP)
    # A source near zero gains little from one step, even if it has far to grow.
    growing = (score > 0) & (score**2 > 10 * TOLERANCE * information.diagonal())
    settled = abs(score @ change) < 2 * TOLERANCE and not growing.any()
    return VarianceStep(change, bool(settled), information, expected)


def design_of(averages: Float[np.ndarray, "windows terms"], count: int) -> Columns:
    """A row per window and equation, and a column per equation and term."""
    windows, terms = averages.shape
    columns = np.zeros((count, terms, windows, count))
    for equation in range(count):
        columns[equation, :, :, equation] = averages.T
    return columns.reshape(count * terms, -1).T


class _Iteration:
    """The state of the iteration. ``levels`` are the variances of measurement, then of process."""

    def __init__(
        self, terms: Terms, response: np.ndarray, windows: Windows, noise: PerState
    ) -> None:
        self.terms, self.response, self.windows, self.count = terms, response, windows, len(noise)
        # Orthonormal terms keep the normal equations well conditioned.
        self.mixing = np.linalg.inv(np.linalg.qr(terms.averages, mode="r"))
        self.theta = (self.mixing @ (terms.averages @ self.mixing).T @ response).T
        kicks = windows.weights[0] / np.sqrt(windows.spacing[windows.rows])
        self.process = [
            covariance(kicks[:, None] * unit[:, None], windows) for unit in np.eye(self.count)
        ]
        misfit = np.mean((response - terms.averages @ self.theta.T) ** 2, axis=0)
        misfit += noise**2 * np.mean(np.sum(windows.weights[-1] ** 2, axis=1))
        self.levels = np.append(noise**2, misfit / np.mean(np.sum(kicks**2, axis=1)) / 200)
        # Residuals say nothing of the measurement noise until the fit is near.
        self.near = False

    def settle(self, least: Float[np.ndarray, " sources"], noise_driven: bool = False) -> bool:
        """Update the coefficients and the variances in turn, and say whether they came to rest."""
        self.levels = np.maximum(self.levels, least)
        for done in range(MOST_ROUNDS):
            stride = 1 if done < FULL_ROUNDS else 0.4
            self.refit(1 if noise_driven else stride)
            solution = self.solution
            if noise_driven:
                shift = self.remove_ito_bias()
                left = np.linalg.solve(solution.root, solution.coefficients) - shift
                residual = solution.residual + solution.directions @ shift
                solution = solution._replace(residual=residual, explained=left @ left)
            with np.errstate(divide="ignore"):
                room = np.log(self.levels / least)
            self.step = reml_step(self.sources, self.factor, solution, room)
            if self.near and self.step.settled and solution.explained < TOLERANCE:
                return True
            self.levels, self.near = self.levels * np.exp(stride * self.step.change), True
        return False

    def refit(self, stride: float = 1) -> None:
        """Whiten for the present coefficients and variances, and solve for better coefficients."""
        terms, windows, count = self.terms, self.windows, self.count
        jacobians = [slopes @ self.theta.T for slopes in terms.slopes]
        units = [_measurement(jacobians, state, windows, terms.profile) for state in range(count)]
        units += self.process
        self.sources = [level * unit for level, unit in zip(self.levels, units, strict=False)]
        self.factor = cholesky(total(self.sources))
        self.misfit = (self.response - terms.averages @ self.theta.T).ravel()
        self.denoised, self.errors = terms.averages, np.zeros_like(terms.profile)
        if self.near:
            pull = solve(self.factor, solve(self.factor, self.misfit[:, None]), transposed=True)
            pull = pull.reshape(-1, count)
            self.errors = _errors(terms, jacobians, windows, pull, self.levels[:count])
            self.denoised = _denoised(terms, windows, self.errors)
        self.design = design_of(self.denoised @ self.mixing, count)
        self.solution = solve_weighted(self.factor, self.design, self.misfit)
        change = self.solution.coefficients.reshape(count, -1) @ self.mixing.T
        self.theta = self.theta + stride * change

    def full_deviance(self) -> float:
        """-2 times the log likelihood at the best common scale, but for a constant."""
        residual = self.solution.residual
        misfit = len(residual) * np.log(residual @ residual + np.finfo(float).tiny)
        return float(2 * np.log(self.factor[0]).sum() + misfit)

    def process_evidence(self) -> float:
        """The likelihood ratio statistic for process noise."""
        factor = cholesky(total(self.sources[: self.count]))
        return solve_weighted(factor, self.design, self.misfit).deviance - self.solution.deviance

    def drift(self, age: Float[np.ndarray, " windows"]) -> float:
        """The p-value of the F test for adding each term times the age."""
        residual, directions = self.solution.residual, self.solution.directions
        size, df = self.theta.size, len(residual) - 2 * self.theta.size
        if df < size:
            return 1.0
        aged = design_of(self.denoised @ self.mixing * age[:, None], self.count)
        aged = solve(self.factor, aged)
        aged -= directions @ (directions.T @ aged)
        slopes = residual @ aged
        gain = slopes @ np.linalg.lstsq(aged.T @ aged, slopes, rcond=1e-10)[0]
        # As in the test itself, data that are cleaner than the levels get no smaller errors.
        variance = max((residual @ residual - gain) / df, 1)
        return float(special.fdtrc(size, df, gain / size / variance))

    def process_uncertainty(self) -> float:
        """The variance of the logarithm of the process noise, beyond what the F test allows for."""
        information = self.step.information
        process = information[self.count :, self.count :].sum()
        shared = information[self.count :, : self.count].sum()
        measurement = information[: self.count, : self.count].sum()
        alone = max(process - shared**2 / (measurement + 1), 1e-6)
        return max(1 / alone - 2 / len(self.misfit), 0)

    def remove_ito_bias(self) -> Float[np.ndarray, " p"]:
        """Take Ito's bias out of the coefficients, and return it."""
        shift = self.ito_bias()
        bias = (self.solution.root @ shift).reshape(self.count, -1)
        self.theta = self.theta - bias @ self.mixing.T
        return shift

    def ito_bias(self) -> Float[np.ndarray, " p"]:
        """The bias, in standard errors, by which energy from process noise passes for less damping.

        A window is symmetric in time, so a state in it has felt half of the window's kicks. That
        adds half the integral of each term's slope to the score: Stratonovich's integral for Ito's.
        """
        order = len(self.windows.means) - 1
        weights = np.sum(self.windows.means[0], axis=0) * self.windows.spacing
        weights *= self.windows.rows.shape[1] / OVERLAP
        slopes, scale = weights @ self.terms.slopes[-1], weights.sum() * self.count * order
        # The fit follows only the kicks that show above measurement noise before they decay.
        shown = max(self.step.freedom[self.count :].sum() / scale, np.finfo(float).tiny)
        decay = abs(np.sum(slopes * self.theta)) / scale
        share = 1 - decay / (shown + np.hypot(shown, decay))
        return self.solution.root.T @ (share / 2 * slopes @ self.mixing).ravel()

    def remainder(self) -> Remainder:
        """The whitened design, and what it leaves."""
        design = solve(self.factor, design_of(self.denoised, self.count))
        theta, residual = self.theta.ravel(), self.solution.residual
        return Remainder(self.factor, design, theta, residual, self.errors)


def _rows(left: Remainder) -> tuple[Float[np.ndarray, "rows p"], Float[np.ndarray, " rows"]]:
    """A regression whose least-squares fit and covariance are those of this fit."""
    Phi, residual = left.design, left.residual
    # Data cleaner than the levels allow must not get smaller standard errors than they give.
    spread = np.sqrt(residual @ residual / (len(Phi) - left.theta.size))
    z = Phi @ left.theta + residual / np.clip(spread, np.finfo(float).tiny, 1)
    by_equation = np.arange(len(z)).reshape(-1, left.errors.shape[1]).T.ravel()
    return Phi[by_equation], z[by_equation]


def _measurement(jacobians: Jacobians, state: int, windows: Windows, profile: np.ndarray) -> Band:
    """The covariance of the residuals under noise of variance one in one state."""
    pairs = zip(windows.weights, jacobians, strict=False)
    parts = (weights * jacobian[state].T.take(windows.rows, axis=1) for weights, jacobian in pairs)
    loadings = -sum(parts, next(parts))
    loadings[state] += windows.weights[-1]
    if np.ptp(profile[:, state]):
        loadings *= np.sqrt(profile[:, state])[windows.rows]
    return covariance(loadings.swapaxes(0, 1), windows)


def _errors(
    terms: Terms,
    jacobians: Jacobians,
    windows: Windows,
    pull: Float[np.ndarray, "windows equations"],
    levels: Float[np.ndarray, " measured"],
) -> Float[np.ndarray, "samples measured"]:
    """The expected noise of each sample, given the residuals."""
    spread = [mean.T @ pull for mean in windows.means]
    carried = sum(np.einsum("jne,ne->nj", *pair) for pair in zip(jacobians, spread, strict=False))
    return levels * terms.profile * (spread[-1] - carried)


def _denoised(
    terms: Terms, windows: Windows, errors: Float[np.ndarray, "samples measured"]
) -> Float[np.ndarray, "windows terms"]:
    """The terms without the noise that the residuals reveal, as in total least squares.

    That noise is in both the design and the residual, and would bias the fit by an amount that
    does not shrink with more data.
    """
    pairs = zip(windows.means, terms.slopes, strict=False)
    return terms.averages - sum(
        mean @ np.einsum("jnk,nj->nk", slopes, errors) for mean, slopes in pairs
    )
