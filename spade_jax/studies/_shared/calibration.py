"""The held-out plug-in beside its rivals, for the two studies that use it.

Every method is fitted to the same rows. The plug-in alone sees further ones, to set its weight.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float
from pydantic import Field

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.studies._rivals import blends
from spade_jax.studies._shared.sweep import error_sweep, gram_root

Method = Literal["free", "hard", "held_out", "adaptive", "spade", "oracle", "soft_oracle", "bic"]
LinearMap = Callable[[Float[Array, "c p"]], Float[Array, "c q"]]


class CalibrationSettings(mc.Settings):
    samples: int = Field(ge=4, le=10**6)
    held_out: int = Field(ge=1, le=10**6)
    sigma: float = Field(ge=1e-6, le=1e6)
    alpha: float = Field(gt=0, lt=1)
    methods: list[Method] = Field(min_length=1)


class HeldOut(NamedTuple):
    """Rows that no fit has seen."""

    predict: LinearMap
    noise: Float[Array, " q"]


class Comparison(NamedTuple):
    """The fits to noise and to one step away from the prior, and the held-out weight."""

    noise: kernels.Split
    signal: kernels.Split
    step: Float[Array, " p"]
    amount: Float[Array, ""]
    weight: Float[Array, ""]

    def outputs(self, point: mc.Point, risk: LinearMap, field: LinearMap) -> dict[str, Any]:
        """A trial's metrics. The maps take errors to vectors whose squared length is a loss.

        ``field`` gives the mean squared error of the noise-free response at fresh states.
        """
        scores, field_scores = self._scores(point, risk), self._scores(point, field)

        def losses(by_method: dict[str, blends.Score], base: Any) -> dict[str, Array]:
            return {name: by_method[name].loss + base for name in point.methods}

        test = kernels.decide(kernels.superpose(self.noise, self.signal, self.amount), point.alpha)
        return {
            "risk": losses(scores, 0),
            "regret": losses(scores, -scores["oracle"].loss),
            "prediction": losses(field_scores, point.sigma**2),
            "prediction_regret": losses(field_scores, -field_scores["oracle"].loss),
            "shrinkage": {name: scores[name].shrinkage for name in point.methods},
            "reject": {"spade": test.rejected},
            "status": test.status,
        }

    def fits(self, alpha: float) -> dict[str, Float[Array, " p"]]:
        """The estimates, less the part of the truth that obeys the prior."""
        parts = kernels.superpose(self.noise, self.signal, self.amount)
        return {
            "theta_truth": self.amount * self.step,
            "theta_free": parts.free,
            "theta_hard": parts.hard,
            "theta_spade": kernels.decide(parts, alpha).theta,
            "theta_held_out": kernels.shrink(parts.hard, parts.free, self.weight),
        }

    def _scores(self, point: mc.Point, measure: LinearMap) -> dict[str, blends.Score]:
        errors = error_sweep(self.noise, self.signal, self.step, measure=measure).at(self.amount)
        best_weight = blends.soft_oracle_weight(self.signal, self.amount, point.sigma)
        rows = int(errors.df_den) + len(self.step)
        _, scores = blends.common_scores(errors, best_weight, point.alpha, rows)
        return scores | {"held_out": blends.weight_score(errors, self.weight)}


def compare_methods(
    factor: kernels.Factor, kept: int, step: Float[Array, " p"], amount: Array, held_out: HeldOut
) -> Comparison:
    """The comparison when the truth is ``amount`` steps from the first ``kept`` coordinates.

    ``factor`` is that of pure noise.
    """
    noise = kernels.split_aligned(factor, kept)
    silent = factor._replace(whitened=jnp.zeros_like(step))
    signal = kernels.split_aligned(kernels.add_signal(silent, step), kept)
    # Every error is a combination of these three, so four numbers stand for all the held-out rows.
    errors = held_out.predict(jnp.stack([noise.free, noise.hard, signal.hard - step]))
    reduced = gram_root(jnp.vstack([errors, held_out.noise]))
    free, hard = jnp.array([1.0, 0, 0]), jnp.array([0, 1, amount])
    weight = kernels.held_out_weight(reduced[:3].T, reduced[3], free, hard)
    return Comparison(noise, signal, step, amount, weight)
