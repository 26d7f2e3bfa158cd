"""The errors of a fit, as the truth moves in a straight line away from the prior."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float
from pydantic import Field

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels import Decision, EuclideanBlock, Factor, Split, superpose
from spade_jax.kernels.primitives.linalg import cholesky, gram_of_rows, matmul, squared_norm
from spade_jax.studies._shared import rivals

Method = Literal["free", "hard", "held_out", "adaptive", "spade", "oracle", "soft_oracle", "bic"]
LinearMap = Callable[[Float[Array, "c p"]], Float[Array, "c q"]]


def risks_of(decision: Decision, factor: Factor, truth: Float[Array, " p"]) -> dict[str, Array]:
    """The squared error of the fitted values, summed over the rows."""
    estimates = {"free": decision.theta_free, "hard": decision.theta_hard, "spade": decision.theta}
    return {
        name: squared_norm(matmul(theta - truth, factor.lower)) for name, theta in estimates.items()
    }


class Sweep(NamedTuple):
    """Splits of the errors ``fit - truth``, so that an estimate's loss is its squared length.

    Fits are linear in the response, so the errors of a whole sweep are combinations of a few
    vectors. They are held as coordinates in the span of those vectors, which keeps every length
    and makes the cost of a grid point independent of the number of coefficients.
    """

    noise: Split
    signal: Split
    blocks: Float[Array, "b c"]

    def at(self, amount: Float[Array, ""]) -> Split:
        """The split of the errors when the truth is ``amount`` steps from the prior."""
        return superpose(self.noise, self.signal, amount)

    def euclidean_at(self, amount: Float[Array, ""], spread: Float[Array, ""]) -> EuclideanBlock:
        """The Euclidean block there, if the sweep was given its two parts."""
        return EuclideanBlock(self.blocks[0] + amount * self.blocks[1], spread)


def error_sweep(
    noise: Split,
    signal: Split,
    step: Float[Array, " p"],
    blocks: tuple[Float[Array, " p"], ...] = (),
    measure: Callable[[Float[Array, "c p"]], Float[Array, "c q"]] = lambda errors: errors,
) -> Sweep:
    """The sweep from the splits of pure noise and of the noise-free response ``Phi @ step``.

    The part of the truth that obeys the prior moves every fit with it, so it drops out of the
    errors. ``blocks`` are the Euclidean blocks of the two free fits. ``measure`` is a linear map
    from errors to the vectors whose squared length is the loss.
    """
    errors = gram_root(measure(jnp.stack([noise.free, noise.hard, signal.hard - step, *blocks])))
    violations = gram_root(jnp.stack([noise.violation, signal.violation]))
    return Sweep(
        noise._replace(free=errors[0], hard=errors[1], violation=violations[0]),
        signal._replace(free=jnp.zeros_like(errors[0]), hard=errors[2], violation=violations[1]),
        errors[3:],
    )


def gram_root(vectors: Float[Array, "c n"]) -> Float[Array, "c c"]:
    """Short vectors, each combination of which is as long as that of ``vectors``."""
    return cholesky(gram_of_rows(vectors))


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
    """The fits to noise and to one step away from the prior, and the held-out weight.

    Every method is fitted to the same rows. The plug-in alone sees further ones, to set its weight.
    """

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

        def losses(by_method: dict[str, rivals.Score], base: Any) -> dict[str, Array]:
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

    def _scores(self, point: mc.Point, measure: LinearMap) -> dict[str, rivals.Score]:
        errors = error_sweep(self.noise, self.signal, self.step, measure=measure).at(self.amount)
        best_weight = rivals.soft_oracle_weight(self.signal, self.amount, point.sigma)
        rows = int(errors.df_den) + len(self.step)
        _, scores = rivals.common_scores(errors, best_weight, point.alpha, rows)
        return scores | {"held_out": rivals.weight_score(errors, self.weight)}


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
