"""The level, the power and the error of ``fit_field``, for each law, dimension and noise.

python benchmarks/neural_laws.py [LAW ...] [--states N ...] [--replications N]

Each data set has 500 rows. A broken law is broken by a tenth of the field's size, and gets a third
as many data sets as a true one. The error is the estimate's over that of the better network.
"""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from timing import heading, show

import spade_jax as sj
from spade_jax.studies._shared.fields import FIELDS, draw_states, field, law_of

ROWS, FRESH, NOISES, BROKEN = 500, 1000, (0.02, 0.25), 0.1


@partial(jax.jit, static_argnames=("name", "states"))
def trial(key: jax.Array, sigma: float, gamma: float, name: str, states: int) -> jax.Array:
    """The verdict, and the error of the estimate, the lawful network and the MLP."""
    state_key, noise_key, fit_key = jax.random.split(key, 3)
    x, fresh = jnp.split(draw_states(state_key, ROWS + FRESH, states // 2), [ROWS])
    y = field(x, gamma, name) + sigma * jax.random.normal(noise_key, x.shape)
    law = law_of(name, states)
    stated = {"law": law.lift, "shape": law.shape} if name == "quarter-turn" else {"law": name}
    found, truth = sj.nn.fit_field(fit_key, x, y, **stated), field(fresh, gamma, name)
    errors = [jnp.sqrt(jnp.mean((f(fresh) - truth) ** 2)) for f in (found, found.lawful, found.mlp)]
    return jnp.array([found.rejected, *errors])


def cells(keys: jax.Array, *settings: float | str) -> list[str]:
    rejected, spade, lawful, mlp = np.array([trial(key, *settings) for key in keys]).T
    return [
        f"{rejected.sum():.0f} of {len(keys)}",
        f"{spade.mean() / min(lawful.mean(), mlp.mean()):.2f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("laws", nargs="*", metavar="LAW", default=list(FIELDS))
    parser.add_argument("--states", nargs="+", type=int, default=[2, 4, 6])
    parser.add_argument("--replications", type=int, default=30)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    heading(["Law", "States", "σ", "True: rejected", "Error", "Broken: rejected", "Error"])
    for states in given.states:
        for name in given.laws:
            for sigma in NOISES:
                seed = [states, list(FIELDS).index(name), NOISES.index(sigma)]
                key = jax.random.key(np.random.SeedSequence(seed).generate_state(1)[0])
                keys = jax.random.split(key, given.replications)
                true = cells(keys, sigma, 0.0, name, states)
                broken = cells(keys[: len(keys) // 3], sigma, BROKEN, name, states)
                show(name, str(states), f"{sigma:g}", *true, *broken)
