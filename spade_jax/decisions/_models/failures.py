"""What went wrong in a fit, and what may be wrong with one that ended, said by parameter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spade_jax._text import Objection, counted, listed, option, printable, quoted
from spade_jax.decisions._models import compiled
from spade_jax.decisions._regression.least_squares import LARGE_CONSTANT
from spade_jax.kernels import NoVerdictError
from spade_jax.kernels.fitting.marquardt import CONVERGED
from spade_jax.kernels.models.curve import CORNER, LARGEST_EFFECT, Curve
from spade_jax.kernels.models.families import Family, deviance, is_certain, working_roots
from spade_jax.kernels.models.fits import Fit

Vector = Float[np.ndarray, " p"]

# With unit columns, a smaller singular value of the Jacobian leaves under four digits.
LEAST_SINGULAR = 1e-12
# A search that failed is blamed on parameters that are this hard to tell apart.
ENTANGLED = 1e-6
MOST_NAMED = 6


class Near(NamedTuple):
    """The model's values and their slopes."""

    fitted: Float[np.ndarray, " n"]
    jacobian: Float[np.ndarray, "n p"]


@dataclass(frozen=True)
class ModelAt:
    """The model at one value of its parameters."""

    curve: Curve
    theta: Vector
    names: Sequence[str]

    @cached_property
    def near(self) -> Near:
        """Its values and Jacobian, with zeros for the values that are left out."""
        fitted, jacobian = compiled.linearise(self.curve, self.theta)
        used = self._given_roots > 0
        return Near(np.where(used, fitted, 0), np.where(used[:, None], jacobian, 0))

    @cached_property
    def residuals(self) -> Float[np.ndarray, " n"]:
        """The weighted residuals."""
        return self.roots * (np.asarray(self.curve.observed) - self.near.fitted)

    @cached_property
    def loss(self) -> float:
        """Their sum of squares, or else the deviance."""
        if self.curve.family == "normal":
            return float(self.residuals @ self.residuals)
        return float(self._given_roots**2 @ self._deviances)

    @cached_property
    def variance(self) -> float:
        """That of a weighted value."""
        df = max(int(np.count_nonzero(self.roots)) - len(self.theta), 1)
        return self.loss / df if self.curve.family == "normal" else 1.0

    @cached_property
    def is_on_a_corner(self) -> bool:
        """Whether this least loss has a slope all the same."""
        gain = np.sum((self.residuals @ self._decomposition[0]) ** 2)
        return gain > CORNER * self.variance and self.loss > (2 * self.rounding) ** 2

    @cached_property
    def roots(self) -> np.ndarray:
        """What each value is multiplied by. Under a likelihood they follow the fit."""
        if self.curve.family == "normal":
            return self._given_roots
        return working_roots(*self._counts)

    @cached_property
    def rounding(self) -> float:
        """The length of the rounding errors in the weighted values."""
        size = float(np.hypot.reduce(self.roots * np.asarray(self.curve.observed)))
        effects = float(np.hypot.reduce(self._lengths * self.theta))
        # Adding an origin rounds once, where the steps of a model may each lose a little.
        units = 0.5 if self.is_far_from_zero else 16
        return units * float(np.finfo(float).eps) * (size + min(effects, LARGEST_EFFECT * size))

    @cached_property
    def is_far_from_zero(self) -> bool:
        """Whether the data are mostly an origin. Each group or response may have its own."""
        used = self._given_roots > 0
        observed, slopes = np.asarray(self.curve.observed)[used], self.near.jacobian[used]
        is_origin = np.all((slopes == 0) | (slopes == 1), axis=0)
        rest = observed - slopes[:, is_origin] @ self.theta[is_origin]
        return bool(LARGE_CONSTANT * np.ptp(rest) < abs(observed).max())

    def mirror_image(self, place: int) -> Vector | None:
        """Parameters that fit as well with this one's sign changed, if there are any.

        One other may change its sign too, or turn by half a circle as a phase does.
        """
        flipped = self.theta * np.where(np.arange(len(self.theta)) == place, -1, 1)
        axes = np.eye(len(flipped))
        for change in [0, *(np.pi * axes), *(-2 * np.delete(flipped * axes, place, 0))]:
            with np.errstate(all="ignore"):
                loss = replace(self, theta=flipped + change).loss
            if loss <= self.loss + CONVERGED * self.variance:
                return flipped + change
        return None

    def require_finite(self, locate: Callable[[int], str]) -> None:
        """Refuse a start at which the model or its slope is NaN or infinite."""
        if (bad := np.flatnonzero(~np.isfinite(self.near.fitted))).size:
            more = f" and {counted(len(bad) - 1, 'other value')}" if len(bad) > 1 else ""
            culprits = self._culprits()
            cause = f"Another value of {self._stated(culprits, 'or')} makes it finite."
            raise ValueError(
                f"The model is not finite at the start: it is {self.near.fitted[bad[0]]} at "
                f"{locate(int(bad[0]))}{more}.\n"
                + (
                    cause
                    if len(culprits)
                    else f"The start is {self._stated(range(len(self.theta)))}."
                )
                + " Start elsewhere, or leave out the rows where the model is undefined."
            )
        if self.curve.family != "normal" and not np.isfinite(self.loss):
            self._refuse_impossible_mean(locate)
        if (bad := np.flatnonzero(~np.isfinite(self.near.jacobian).all(axis=0))).size:
            raise ValueError(
                f"At the start, the model's slope in {self._stated(bad)} is not finite, as that of "
                "sqrt is at 0.\nStart a little way from there."
            )
        with np.errstate(over="ignore"):
            if not np.isfinite(self.loss + np.sum(self.near.jacobian**2)):
                worst = abs(self.near.jacobian * self.theta).max(axis=0).argmax()
                raise ValueError(
                    "At the start, the model is so large that its square is not finite.\n"
                    f"Start from another value of {self._stated([worst])}, or use larger units."
                )

    def require_solved(self, fit: Fit, start: Vector) -> None:
        """Raise ``NoVerdictError`` if this, the end of a free search, is no unique minimum."""
        if self.curve.family != "normal" and compiled.separates(self.curve, self.theta):
            certain = is_certain(*self._counts)
            rest = replace(self, curve=replace(self.curve, roots=self._given_roots * ~certain))
            endless = rest._idle if rest._idle.size else rest._entangled(ENTANGLED)
            raise NoVerdictError(
                f"There is no verdict: the data are separated. The model predicts "
                f"{certain.sum():,} of the values perfectly by taking {self._named(endless)} "
                "without bound, so the likelihood has no maximum.\nMerge or leave out a group "
                "whose outcomes are all alike, drop a term, or add data."
            )
        if (idle := self._idle).size:
            raise NoVerdictError(
                f"There is no verdict: the parameter {self._stated(idle)} is not identified, since "
                "it has no effect on the model where the fit ended.\nRemove it from the model, or "
                "start from a value at which it matters."
            )
        if fit.status:
            raise NoVerdictError(
                "There is no verdict: the free fit did not converge"
                f"{self._unsettled(int(fit.steps), start)}"
                f"\nGive a nearer start or a simpler model, or raise {option('max_steps')} if it "
                "was still improving."
            )
        if (entangled := self._entangled(LEAST_SINGULAR)).size:
            raise NoVerdictError(
                f"There is no verdict: the parameters {self._named(entangled)} are not identified, "
                "since a change in one can be undone by the others.\nWrite the model with fewer "
                "parameters, or add data that tell them apart."
            )

    def require_regular(self, fit: Fit, free: "ModelAt") -> None:
        """Raise ``NoVerdictError`` if this, the end of a search under the prior, allows no test."""
        if not np.isfinite(self.near.jacobian).all() or not np.isfinite(self.loss):
            moved = np.argsort(-abs(self.theta - free.theta) / free.errors)[:MOST_NAMED]
            raise NoVerdictError(
                "There is no verdict: under the prior, the model or its slope is not finite at "
                f"{self._stated(np.sort(moved))}.\nState a prior under which the model is smooth."
            )
        lost = self._idle if self._idle.size else self._entangled(LEAST_SINGULAR)
        if lost.size and (not fit.status or self._idle.size):
            fault = "has no effect" if self._idle.size else "cannot be told from the others"
            raise NoVerdictError(
                f"There is no verdict: under the prior, {self._named(lost)} {fault}, and so is not "
                "identified. When a parameter vanishes under the prior, the F test does not hold.\n"
                "Write a value for it into the model, chosen without these data, and test again."
            )
        if fit.status:
            raise NoVerdictError(
                "There is no verdict: the fit under the prior did not converge"
                f"{self._unsettled(int(fit.steps), free.theta)}\nIts sum of squares got down to "
                f"{self.loss:.4g}, against {free.loss:.4g} without the prior. No finite parameters "
                "may fit best under this prior. Otherwise, give a start that obeys it."
            )

    @cached_property
    def errors(self) -> Vector:
        """The classical standard errors."""
        return np.hypot.reduce(self._inverse, axis=1) * np.sqrt(self.variance)

    def doubts(self) -> list[str]:
        """Warnings about parameters that have few right digits, or misleading errors."""
        found, step = [], abs(self._step(self.residuals))
        rough = np.flatnonzero((step > 3e-7 * abs(self.theta)) & (step > 1e-6 * self.errors))
        is_exact = abs(step) < 4 * np.spacing(abs(self.theta))  # a parameter has no finer steps
        if self.is_on_a_corner and not is_exact[np.argmax(step / self.errors)]:
            found.append(
                "The best fit lies on a corner of the model, such as a joint on a data point. The "
                "standard errors are those of one side of it, and the test is only approximate."
            )
        elif rough.size and not self.is_on_a_corner:
            found.append(
                f"Fewer than six digits of {self._named(rough)} may be right: the search could get "
                f"no nearer than {(step / self.errors)[rough].max():.1g} standard errors to the "
                "minimum. If the model calls a solver, tighten its tolerance."
            )
        if self._is_on_a_bound:
            found.append(
                "The best fit lies on a bound of the family, with a mean count of 0 or a chance of "
                "0 or 1. Some standard errors are then too small, and the test is only approximate."
            )
        elif (bent := self._bent()).size:
            found.append(
                Objection(
                    f"The data hardly identify {self._named(bent)}: within two standard errors "
                    "the model is far from linear, so the errors and the p-value are only rough. "
                    "Add data where the model depends on them, or simplify it."
                )
            )
        return found

    @property
    def _is_on_a_bound(self) -> bool:
        """Whether values that the fit predicts without doubt decide a parameter's error."""
        if self.curve.family == "normal":
            return False
        return bool(np.sum(self._decomposition[0][is_certain(*self._counts)] ** 2) > 0.5)

    @property
    def _given_roots(self) -> np.ndarray:
        roots = self.curve.roots
        return np.ones(len(self.curve.observed)) if roots is None else np.asarray(roots)

    @cached_property
    def _lengths(self) -> Vector:
        return np.hypot.reduce(self.roots[:, None] * self.near.jacobian, axis=0, initial=0)

    @property
    def _idle(self) -> np.ndarray:
        return np.flatnonzero(self._lengths < 1e-150)

    @cached_property
    def _decomposition(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        unit = self.roots[:, None] * self.near.jacobian / self._lengths
        return np.linalg.svd(unit, full_matrices=False)

    @cached_property
    def _inverse(self) -> Float[np.ndarray, "p p"]:
        _, singular, right = self._decomposition
        return right.T / np.maximum(singular, 1e-17) / self._lengths[:, None]

    def _step(self, residuals: Float[np.ndarray, "*k n"]) -> Float[np.ndarray, "*k p"]:
        """The change in the parameters that would explain these residuals, were it linear."""
        return residuals @ self._decomposition[0] @ self._inverse.T

    def _entangled(self, least: float) -> np.ndarray:
        _, singular, right = self._decomposition
        return np.flatnonzero(np.sum(right[singular < least] ** 2, axis=0) > 1e-4)

    def _bent(self) -> np.ndarray:
        """The parameters for which a move of two errors acts like one under half or twice as far.

        The others move with each as their covariance says.
        """
        covariance = self._inverse @ self._inverse.T
        moves = 2 * covariance * (self.errors / np.diagonal(covariance))[:, None]
        try:
            values = compiled.values_at(self.curve, self.theta + np.vstack([moves, -moves]))
        except ValueError:  # the model's solver refuses such parameters
            return np.zeros(0, int)
        with np.errstate(all="ignore"):
            shifts = np.where(self.roots > 0, self.roots * (values - self.near.fitted), 0)
            ahead, behind = map(np.diagonal, np.split(self._step(shifts), 2))
            ratios = np.stack([ahead, -behind]) / (2 * self.errors)
        is_resolved = self.errors > 1e-9 * abs(self.theta)
        return np.flatnonzero(is_resolved & ~((ratios > 0.5) & (ratios < 2)).all(axis=0))

    def _unsettled(self, steps: int, start: Vector) -> str:
        distances = abs(self._step(self.residuals)) / np.where(self.errors > 0, self.errors, 1)
        worst = np.argsort(-distances, kind="stable")[:MOST_NAMED]
        moves = ", ".join(
            f"{quoted(self.names[at])} (from {start[at]:.4g} to {self.theta[at]:.4g})"
            for at in worst[distances[worst] >= distances.max() / 3]
        )
        entangled = self._entangled(ENTANGLED)
        account = f" in {counted(steps, 'step')}. Still unsettled: {moves}."
        if entangled.size:
            return f"{account} There, {self._named(entangled)} are not identified apart."
        return account

    def _culprits(self) -> np.ndarray:
        """The parameters that make the model finite if they alone are changed."""
        others = np.stack([*np.outer([-1, 1e-3, 1e3], self.theta), self.theta + 1])
        points = np.where(np.eye(len(self.theta), dtype=bool), others[:, None], self.theta)
        values = compiled.values_at(self.curve, points.reshape(-1, len(self.theta)))
        is_finite = np.isfinite(values[:, self.roots > 0]).all(axis=1)
        return np.flatnonzero(is_finite.reshape(others.shape).any(axis=0))

    def _refuse_impossible_mean(self, locate: Callable[[int], str]) -> None:
        family, fitted = self.curve.family, self.near.fitted
        first = int(np.isfinite(self._deviances).argmin())
        needed = "a mean count above 0" if family == "poisson" else "a chance between 0 and 1"
        raise ValueError(
            f"At the start the model is {fitted[first]:.4g} at {locate(first)}, where the family "
            f"{family!r} needs {needed}.\nStart elsewhere, or mend the model."
        )

    @property
    def _counts(self) -> tuple[Family, np.ndarray, np.ndarray, np.ndarray]:
        """The arguments of the family's functions."""
        observed = np.asarray(self.curve.observed)
        return self.curve.family, self._given_roots, observed, self.near.fitted

    @cached_property
    def _deviances(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return deviance(*self._counts)

    def _named(self, places: np.ndarray) -> str:
        return listed([self.names[at] for at in places])

    def _stated(self, places: Sequence[int] | np.ndarray, joint: str = "and") -> str:
        shown = [
            f"{printable(self.names[at])} = {self.theta[at]:.4g}" for at in places[:MOST_NAMED]
        ]
        if len(places) > MOST_NAMED:
            shown.append("others")
        return f" {joint} ".join(shown)
