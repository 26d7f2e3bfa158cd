"""Learn a pendulum's field with networks, and test whether it conserves energy."""

import jax
import numpy as np

import spade_jax as sj


def pendulum(x: np.ndarray, damping: float) -> np.ndarray:
    angle, momentum = x.T
    return np.column_stack([momentum, -np.sin(angle) - damping * momentum])


rng = np.random.default_rng(0)
x, fresh = rng.uniform(-2, 2, (2, 500, 2))
fields, errors = {}, {}
for damping in 0.0, 0.3:
    dxdt = pendulum(x, damping) + 0.2 * rng.normal(size=x.shape)
    fields[damping] = field = sj.nn.fit_hamiltonian(jax.random.key(0), x, dxdt)
    errors[damping] = np.sqrt(np.mean((field(fresh) - pendulum(fresh, damping)) ** 2))
    print(f"Damping {damping}: error {errors[damping]:.3f} at fresh states.\n{field}\n")
