"""The level and the power of ``lossless`` on noisy trajectories of two coupled masses.

Its rival knows the order of the states, the masses and the magnetic force, and so tests a linear
prior: ``hamiltonian`` in the right coordinates.
"""

from functools import cache
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from pydantic import Field

from spade_jax import kernels, priors
from spade_jax import montecarlo as mc
from spade_jax.features import from_terms
from spade_jax.priors.lossless import coefficients_of
from spade_jax.studies._shared.sweep import risks_of
from spade_jax.studies._shared.systems import SimulatedSystem, by_weak_form, factors_of, integrate

STARTS = {"x": [1, 0, -0.5], "y": [0, 0.6, 0.5], "u": [0, 0.8, 0], "v": [0.5, 0, -0.4]}


class LosslessSettings(mc.Settings):
    system: Literal["interleaved", "unequal_masses", "magnetic", "nonlinear"]
    order: int = Field(ge=1, le=2)
    samples: int = Field(ge=50, le=10**5)
    step: float = Field(gt=0, le=1)
    noise: float = Field(ge=0, le=1)
    damping: float = Field(ge=0, le=10)
    alpha: float = Field(gt=0, lt=1)


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, Any]:
    """Whether each prior is rejected, and the risks under ``lossless``."""
    system, lossless, known = _system(point.system, point.order)
    t = point.step * jnp.tile(jnp.arange(point.samples)[:, None], (1, len(system.starts)))
    kick_key, noise_key = mc.split(key)
    x = integrate(kick_key, system, t, point.damping, jnp.zeros(4))[..., : 4 // point.order]
    x += point.noise * mc.normal(noise_key, x.shape)
    factor = jax.tree.map(
        lambda stack: stack[0], factors_of([by_weak_form], system, t.T, x.swapaxes(0, 1))
    )
    curved, linear = (
        kernels.spade_from_factor(factor, prior, point.alpha) for prior in (lossless, known)
    )
    return {
        "reject": {"lossless": curved.rejected, "known_coordinates": linear.rejected},
        "risk": risks_of(curved, factor, system.theta(point.damping)[-lossless.size :]),
        "status": curved.status,
    }


@cache
def _system(name: str, order: int) -> tuple[SimulatedSystem, Any, kernels.Prior]:
    """The system, ``lossless``, and the law for one who knows the coordinates."""
    mass = 2.5 if name in ("unequal_masses", "nonlinear") else 1.0
    field = 0.3 if name == "magnetic" else 0.0
    cubic = 0.5 if name == "nonlinear" else 0.0
    states = ["x", "u", "y", "v"] if name == "interleaved" and order == 1 else list("xyuv")
    cubes = ["x**3", "x**2*y", "x*y**2", "y**3"] if cubic else []
    basis = from_terms(states, ["1", *states, *cubes])
    # The potential is x**2 - x*y + 1.5*y**2 + cubic * (x - y)**4 / 4.
    spring = {"x**3": -cubic, "x**2*y": 3 * cubic, "x*y**2": -3 * cubic, "y**3": cubic}
    first = {"x": -2, "y": 1, "v": field} | spring
    second = {"x": 1, "y": -3, "u": -field} | {term: -size for term, size in spring.items()}
    coefficients = {"x[u]": 1.0, "y[v]": 1.0} | {f"u[{term}]": size for term, size in first.items()}
    coefficients |= {f"v[{term}]": size / mass for term, size in second.items()}
    starts = np.transpose([STARTS[state] for state in states]).tolist()
    form = np.zeros((4, 4))
    for a, b, weight in ("u", "x", 1), ("v", "y", mass), ("x", "y", field):
        form[states.index(a), states.index(b)] = weight

    def curl(f: Any, x: Any) -> Any:
        slopes = (form - form.T) @ jax.jacfwd(f)(x)
        return slopes - slopes.T

    known = coefficients_of(basis, order).law(lambda whole: priors.from_law(curl, whole))
    system = SimulatedSystem(basis, coefficients, ("u[u]", "v[v]"), starts, "lossless", order)
    return system, priors.lossless(basis, order=order), known


STUDY = mc.Study(trial, LosslessSettings)
