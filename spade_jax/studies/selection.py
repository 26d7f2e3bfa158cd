"""Which structure an oscillator has: Hamiltonian, port-Hamiltonian or free."""

from typing import Any, Literal

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray
from pydantic import Field

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels.deciding.several import select_from_splits
from spade_jax.kernels.primitives.linalg import squared_norm
from spade_jax.studies._shared import oscillator

STRUCTURES = ("hamiltonian", "port_hamiltonian", "free")
# In the order of the structure that each regime has.
REGIMES = ("conservative", "damped", "friction")


class SelectionSettings(oscillator.OscillatorSettings):
    damping: float = Field(gt=0, le=1e6)
    friction: float = Field(gt=0, le=1e6)
    regime: Literal["conservative", "damped", "friction"]


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, Any]:
    """The structure selected on one data set, and the error of the fit inside it."""
    frame = oscillator.frame_for(point.half_width)
    sample = oscillator.draw(key, point, frame)
    true_structure = REGIMES.index(point.regime)
    forces = [(point.damping, oscillator.force("p")), (point.friction, oscillator.force("p**3"))]
    dissipation = jnp.zeros(oscillator.BASIS.size)
    for strength, force in forces[:true_structure]:
        dissipation += strength * frame.coordinates(force)
    # The conservative part of the truth lies in every structure, so it moves no decision.
    factor = kernels.add_signal(sample.factor, dissipation)
    chain = [_split(factor, kept) for kept in (frame.hamiltonian, frame.port_hamiltonian)]
    selection = select_from_splits(chain, point.alpha)
    fits = [*(parts.hard for parts in chain), chain[0].free]
    thetas = {"free": fits[-1], "spade": selection.theta, "oracle": fits[true_structure]}

    def details() -> dict[str, Any]:
        conservative = jnp.asarray(oscillator.CONSERVATIVE, float)
        truth = conservative + frame.coefficients(dissipation)
        fitted = {f"theta_{k}": conservative + frame.coefficients(c) for k, c in thetas.items()}
        return sample.details(frame, truth) | fitted | {"p_values": selection.p_values}

    return {
        "accuracy": {"spade": selection.selected == true_structure},
        "selected": {name: selection.selected == place for place, name in enumerate(STRUCTURES)},
        "rmse": {name: jnp.sqrt(squared_norm(c - dissipation)) for name, c in thetas.items()},
        "status": selection.status,
        "details": details,
    }


def _split(factor: kernels.Factor, kept: int) -> kernels.Split:
    """An aligned split whose violation has the same coordinates whatever ``kept`` is."""
    parts = kernels.split_aligned(factor, kept)
    return parts._replace(violation=jnp.pad(parts.violation, (kept, 0)))


STUDY = mc.Study(trial, SelectionSettings, static=("alpha", "half_width"))
