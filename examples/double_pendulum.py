"""A double pendulum, written as a Lagrangian and fitted to its angles alone. Has it friction?"""

import jax
import jax.numpy as jnp
import numpy as np

import spade_jax as sj

jax.config.update("jax_enable_x64", True)

Params = dict[str, jax.Array]


def lagrangian(p: Params, angles: jax.Array, rates: jax.Array) -> jax.Array:
    """Kinetic less potential energy, in units of the lower arm's inertia."""
    kinetic = (p["inertia"] * rates[0] ** 2 + rates[1] ** 2) / 2
    kinetic += p["coupling"] * rates[0] * rates[1] * jnp.cos(angles[0] - angles[1])
    return kinetic + p["weight"] @ jnp.cos(angles)


def dissipation(p: Params, rates: jax.Array) -> jax.Array:
    """Rayleigh's function, for viscous friction in each of the two joints."""
    return p["friction"] @ jnp.array([rates[0], rates[1] - rates[0]]) ** 2 / 2


def motion(p: Params, state: jax.Array) -> jax.Array:
    """The equations of Euler and Lagrange, solved for the accelerations."""
    angles, rates = state[:2], state[2:]
    mixed, ((a, b), (c, d)) = jax.jacfwd(jax.grad(lagrangian, 2), (1, 2))(p, angles, rates)
    force = jax.grad(lagrangian, 1)(p, angles, rates) - jax.grad(dissipation, 1)(p, rates)
    inverse_mass = jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    return jnp.concatenate([rates, inverse_mass @ (force - mixed @ rates)])


def angles_of(p: Params, cut: sj.dynamics.Segments, steps: int = 2) -> jax.Array:
    """The model: the two angles in each segment, from the state at its start."""
    return cut.solve(lambda _, state: motion(p, state), p["starts"], steps)[..., :2]


# Ten seconds of chaotic motion at 50 frames a second, with a little friction in the upper joint.
t = np.arange(500) / 50
truth = {"inertia": 2.0, "coupling": 1.0, "weight": np.array([19.6, 9.8])}
truth |= {"friction": np.array([0.005, 0.0]), "starts": np.array([[1.8, 1.0, 0.0, 0.0]])}
exact = angles_of(truth, sj.dynamics.segments(t, np.zeros((500, 2)), length=500), steps=8)[0]
measured = exact + 0.002 * np.random.default_rng(0).normal(size=exact.shape)

cut = sj.dynamics.segments(t, measured, length=50, order=2)
start = {
    "inertia": 2.2,
    "coupling": 0.9,
    "weight": [18, 9],
    "friction": [0, 0],
    "starts": cut.starts,
}
result = sj.fit_model(angles_of, cut, cut.y, start, "friction = 0")
print(result.headline)
print(result.tidy().head(6)[["free", "se_free", "spade"]])
