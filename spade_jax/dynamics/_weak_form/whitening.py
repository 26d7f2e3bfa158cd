"""Turn the averaged equations into a regression with independent noise of variance one.

To first order, a window's residual is a weighted sum of the measurement noise, with weights that
depend on the Jacobian of the field, plus the mean of the process noise. The coefficients, the
size of each noise and the whitening are therefore found together, by iteration.
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from spade_jax.dynamics._weak_form import banded, variances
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

MOST_ROUNDS = 50
# After this many rounds the steps shorten, which ends any cycle.
FULL_ROUNDS = 20
# With this much evidence for process noise, a fit without it is not worth trying.
BEYOND_DOUBT = 30

Jacobians = list[Float[np.ndarray, "measured samples equations"]]
PerState = Float[np.ndarray, " measured"]


class Remainder(NamedTuple):
    """What other terms could still explain. Its rows go by window, and then by equation."""

    factor: banded.Band
    design: Float[np.ndarray, "rows p"]
    theta: Float[np.ndarray, " p"]
    residual: Float[np.ndarray, " rows"]
    errors: Float[np.ndarray, "samples measured"]  # the noise that the residuals reveal

    def whitened(self, averages: Float[np.ndarray, "windows terms"]) -> banded.Columns:
        """Other terms as columns like those of the design."""
        return banded.solve(self.factor, _design(averages, self.errors.shape[1]))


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
    fit = _Fit(terms, response, windows, noise)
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
    noises = found[:count], found[count:]
    return Whitened(*_rows(left), *noises, settled, noise_driven, deviance, drift, left, full)


class _Fit:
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
            banded.covariance(kicks[:, None] * own[:, None], windows) for own in np.eye(self.count)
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
            self.step = variances.reml_step(self.sources, self.factor, solution, room)
            if self.near and self.step.settled and solution.explained < variances.TOLERANCE:
                return True
            self.levels, self.near = self.levels * np.exp(stride * self.step.change), True
        return False

    def refit(self, stride: float = 1) -> None:
        """Whiten for the present coefficients and variances, and solve for better coefficients."""
        terms, windows, count = self.terms, self.windows, self.count
        jacobians = [slopes @ self.theta.T for slopes in terms.slopes]
        units = [
            _measurement(jacobians, state, windows, terms.profile) for state in range(count)
        ] + self.process
        self.sources = [level * unit for level, unit in zip(self.levels, units, strict=False)]
        self.factor = banded.cholesky(variances.total(self.sources))
        self.misfit = (self.response - terms.averages @ self.theta.T).ravel()
        self.denoised, self.errors = terms.averages, np.zeros_like(terms.profile)
        if self.near:
            pull = banded.solve(self.factor, banded.solve(self.factor, self.misfit[:, None]), True)
            pull = pull.reshape(-1, count)
            self.errors = _errors(terms, jacobians, windows, pull, self.levels[:count])
            self.denoised = _denoised(terms, windows, self.errors)
        self.design = _design(self.denoised @ self.mixing, count)
        self.solution = variances.solve(self.factor, self.design, self.misfit)
        change = self.solution.coefficients.reshape(count, -1) @ self.mixing.T
        self.theta = self.theta + stride * change

    def full_deviance(self) -> float:
        """-2 times the log likelihood at the best common scale, but for a constant."""
        residual = self.solution.residual
        misfit = len(residual) * np.log(residual @ residual + np.finfo(float).tiny)
        return float(2 * np.log(self.factor[0]).sum() + misfit)

    def process_evidence(self) -> float:
        """The likelihood ratio statistic for process noise."""
        factor = banded.cholesky(variances.total(self.sources[: self.count]))
        return variances.solve(factor, self.design, self.misfit).deviance - self.solution.deviance

    def drift(self, age: Float[np.ndarray, " windows"]) -> float:
        """The p-value of the F test for adding each term times the age."""
        residual, directions = self.solution.residual, self.solution.directions
        size, df = self.theta.size, len(residual) - 2 * self.theta.size
        if df < size:
            return 1.0
        aged = _design(self.denoised @ self.mixing * age[:, None], self.count)
        aged = banded.solve(self.factor, aged)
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
        design = banded.solve(self.factor, _design(self.denoised, self.count))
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


def _design(averages: Float[np.ndarray, "windows terms"], count: int) -> banded.Columns:
    """A row per window and equation, and a column per equation and term."""
    windows, terms = averages.shape
    columns = np.zeros((count, terms, windows, count))
    for equation in range(count):
        columns[equation, :, :, equation] = averages.T
    return columns.reshape(count * terms, -1).T


def _measurement(
    jacobians: Jacobians, state: int, windows: Windows, profile: np.ndarray
) -> banded.Band:
    """The covariance of the residuals under noise of variance one in one state."""
    pairs = zip(windows.weights, jacobians, strict=False)
    parts = (weights * own[state].T.take(windows.rows, axis=1) for weights, own in pairs)
    loadings = -sum(parts, next(parts))
    loadings[state] += windows.weights[-1]
    if np.ptp(profile[:, state]):
        loadings *= np.sqrt(profile[:, state])[windows.rows]
    return banded.covariance(loadings.swapaxes(0, 1), windows)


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
    return terms.averages - sum(mean @ np.einsum("jnk,nj->nk", own, errors) for mean, own in pairs)
