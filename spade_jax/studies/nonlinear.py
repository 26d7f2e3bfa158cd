"""The level, the power and the risk of SPADE on models that are nonlinear in their parameters.

The truth starts on the prior, and one parameter moves ``distance`` standard errors away from it.
``noise`` multiplies the usual noise: the larger it is, the more the model's curvature shows. Of
counts, it divides the mean count or the trials in a bin, which start at 72, by its square.
"""

from collections.abc import Callable
from functools import cache
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree
from pydantic import Field

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.dynamics.simulation import Segments, segments
from spade_jax.priors.law import in_float64

TIMES, DOSES = np.linspace(0, 10, 100), np.geomspace(0.1, 10, 30)
FRAMES, SEGMENT = np.arange(500) * 0.02, 50
RELEASE = np.array([[1.8, 1.0, 0, 0]])

Arranged = tuple[PyTree, Array, Array, Array]


class Case(NamedTuple):
    """A model with a prior that holds at its true parameters, and how its data come about.

    Attributes:
        constrained: The parameters that the prior fixes at their true values.
        measure: From the true parameters to the measurements, without noise.
        arrange: From noisy and exact measurements to ``x``, ``y``, the start and the exact ``y``.
    """

    model: Callable[[Array, PyTree], Array]
    truth: np.ndarray
    constrained: tuple[int, ...]
    sigma: float
    measure: Callable[[Array], Array]
    arrange: Callable[[Array, Array], Arranged]


def damped_cosine(theta: Array, t: Array | np.ndarray) -> Array:
    """An oscillation that may be damped, offset and chirped."""
    size, damping, frequency, phase, offset, chirp = theta
    angle = frequency * t + phase + chirp * t**2 / 10
    return size * jnp.exp(-damping * t) * jnp.cos(angle) + offset


def hill(theta: Array, dose: Array | np.ndarray) -> Array:
    """Hill's curve, which is Michaelis and Menten's if the exponent is 1."""
    top, half, exponent = theta
    return top / (1 + jnp.exp(exponent * jnp.log(half / dose)))


def double_pendulum(theta: Array, cut: Segments, steps: int = 2) -> Array:
    """The two angles. Six constants come first, and then the state at each segment's start."""
    inertia, coupling, upper_weight, lower_weight, upper_friction, lower_friction = theta[:6]

    def field(_: Array, state: Array) -> Array:
        upper, lower, upper_rate, lower_rate = state
        along, across = coupling * jnp.cos(upper - lower), coupling * jnp.sin(upper - lower)
        joint = lower_friction * (lower_rate - upper_rate)
        first = joint - upper_friction * upper_rate - across * lower_rate**2
        first -= upper_weight * jnp.sin(upper)
        second = across * upper_rate**2 - lower_weight * jnp.sin(lower) - joint
        forces = jnp.stack([first - along * second, inertia * second - along * first])
        return jnp.concatenate([state[2:], forces / (inertia - along**2)])

    return cut.solve(field, theta[6:].reshape(-1, 4), steps)[..., :2]


def _swing(theta: Array) -> Array:
    whole = Segments(FRAMES[None], FRAMES[None, :, None], RELEASE)
    return double_pendulum(jnp.append(theta, RELEASE.copy()), whole, steps=8)[0]


def _in_segments(y: Array, exact: Array) -> Arranged:
    cut = segments(FRAMES, y, SEGMENT, order=2)
    start = jnp.append(jnp.array([2.2, 0.9, 18, 9, 0, 0]), jnp.asarray(cut.starts))
    return cut, jnp.asarray(cut.y), start, exact.reshape(-1, SEGMENT, 2)


# Each trace gets its own copy of an array, since JAX remembers one's precision between traces.
CASES = {
    "cosine": Case(
        damped_cosine,
        truth=np.array([1, 0, 2, 0.3, 0, 0]),
        constrained=(1, 4, 5),
        sigma=0.2,
        measure=lambda theta: damped_cosine(theta, TIMES.copy()),
        arrange=lambda y, exact: (TIMES.copy(), y, jnp.array([0.9, 0.01, 2.02, 0.2, 0, 0]), exact),
    ),
    "hill": Case(
        hill,
        truth=np.array([1, 1.5, 1]),
        constrained=(2,),
        sigma=0.03,
        measure=lambda theta: hill(theta, DOSES.copy()),
        arrange=lambda y, exact: (DOSES.copy(), y, jnp.array([0.8, 1, 1.2]), exact),
    ),
    "pendulum": Case(
        double_pendulum,
        truth=np.array([2, 1, 19.6, 9.8, 0, 0]),
        constrained=(4, 5),
        sigma=0.002,
        measure=_swing,
        arrange=_in_segments,
    ),
}


def decay(theta: Array, t: Array | np.ndarray) -> Array:
    """A decay above a background."""
    size, lifetime, background = theta
    return size * jnp.exp(-t / lifetime) + background


def response(theta: Array, dose: Array | np.ndarray) -> Array:
    """The chance of a response, which is Hill's curve with a top of 1."""
    return hill(jnp.append(1, theta), dose)


# Each family's model, its inputs, and its true parameters, of which the prior fixes the last. The
# decay's mean over the bins is 1.
COUNTED = {
    "poisson": (decay, TIMES, np.array([2.94, 2, 0.4])),
    "binomial": (response, DOSES, np.array([1.5, 1])),
}
USUAL_COUNT = 72


class NonlinearSettings(mc.Settings):
    model: Literal["cosine", "hill", "pendulum", "poisson", "binomial"]
    noise: float = Field(gt=0, le=1e3)
    distance: float = Field(ge=0, le=1e3)
    alpha: float = Field(gt=0, lt=1)


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, dict[str, Array] | Array]:
    """Whether the prior is rejected, and each estimate's loss in variances of the noise."""
    if point.model in COUNTED:
        return _trial_of_counts(key, point)
    case = CASES[point.model]
    sigma = point.noise * case.sigma
    moved = np.eye(len(case.truth))[case.constrained[0]] * _error_per_noise(point.model)
    exact = case.measure(case.truth.copy() + point.distance * sigma * moved)
    y = exact + sigma * mc.normal(key, exact.shape)
    x, y, start, exact = case.arrange(y, exact)
    decision = kernels.spade_model(case.model, x, y, start, _prior(case, len(start)), point.alpha)
    estimates = {"free": decision.theta_free, "hard": decision.theta_hard, "spade": decision.theta}
    return {
        "reject": {"spade": decision.rejected},
        "risk": {
            name: jnp.sum((case.model(theta, x) - exact) ** 2) / sigma**2
            for name, theta in estimates.items()
        },
        "status": decision.status,
    }


def _trial_of_counts(key: PRNGKeyArray, point: mc.Point) -> dict[str, dict[str, Array] | Array]:
    shape, inputs, truth = COUNTED[point.model]
    size, is_poisson = USUAL_COUNT / point.noise**2, point.model == "poisson"
    trials = None if is_poisson else jnp.maximum(jnp.round(size), 1)

    def model(theta: Array, x: np.ndarray) -> Array:
        return size * shape(theta, x) if is_poisson else shape(theta, x)

    def deviations(means: Array) -> Array:
        return jnp.sqrt(means if trials is None else means * (1 - means) / trials)

    x, start = inputs.copy(), jnp.asarray(truth.copy())
    slopes = jax.jacfwd(model)(start, x) / deviations(model(start, x))[:, None]
    error = 1 / kernels.cholesky_factor(slopes, slopes[:, 0]).lower[-1, -1]
    exact = model(start.at[-1].add(point.distance * error), x)
    y = mc.poisson(key, exact) if trials is None else mc.binomial(key, trials.astype(int), exact)
    prior = kernels.Prior.from_constraints(np.eye(len(truth))[-1], truth[-1])
    counting = {"family": point.model, "trials": trials}
    decision = kernels.spade_model(model, x, y, 0.9 * start, prior, point.alpha, **counting)
    estimates = {"free": decision.theta_free, "hard": decision.theta_hard, "spade": decision.theta}
    return {
        "reject": {"spade": decision.rejected},
        "risk": {
            name: jnp.sum(((model(theta, x) - exact) / deviations(exact)) ** 2)
            for name, theta in estimates.items()
        },
        "status": decision.status,
    }


@cache
def _error_per_noise(name: str) -> float:
    """How far the moved parameter must go for a noncentrality of 1, with noise of 1."""
    case = CASES[name]

    def slopes() -> Array:
        exact = case.measure(jnp.array(case.truth.tolist()))
        x, _, start, _ = case.arrange(exact, exact)
        theta = jnp.asarray(start).at[: len(case.truth)].set(case.truth.copy())
        return jax.jacfwd(case.model)(theta, x).reshape(-1, len(theta))

    jacobian = np.asarray(in_float64(jax.jit(slopes)))
    others = np.delete(jacobian, case.constrained, axis=1)
    return float(np.linalg.lstsq(others, jacobian[:, case.constrained[0]])[1][0] ** -0.5)


STUDY = mc.Study(trial, NonlinearSettings)


def _prior(case: Case, size: int) -> kernels.Prior:
    places = list(case.constrained)
    return kernels.Prior.from_constraints(np.eye(size)[places], case.truth[places])
