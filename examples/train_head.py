"""Train features end to end through a SPADE head.

Each task is two waves with a phase of its own. In half of the tasks the waves cancel, as the prior
says, and in the rest the second is weaker. The model learns features that suit every task, and the
head decides task by task whether to impose the prior.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import spade_jax as sj

TASKS, ROWS, WIDTH, SIGMA = 32, 40, 3, 0.1
CANCEL = sj.Prior.from_constraints(np.hstack([np.eye(WIDTH), np.eye(WIDTH)]))
LAWFUL = np.arange(TASKS) % 2 == 0
rng = np.random.default_rng(0)


class Model(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.layer = nnx.Linear(1, WIDTH, rngs=rngs)
        self.head = sj.nn.SpadeHead(CANCEL, ridge=1e-3)

    def __call__(self, x: jax.Array, y: jax.Array, mask: jax.Array, query: jax.Array) -> tuple:
        return self.head(jnp.sin(self.layer(x)), y, jnp.sin(self.layer(query)), mask=mask)


def draw_tasks() -> tuple[np.ndarray, ...]:
    """Rows to fit, a mask that leaves each task 20 to 40 of them, and rows to predict."""
    x = rng.uniform(-2, 2, (2, TASKS, ROWS, 1))
    wave = np.sin(3 * x + rng.uniform(0, 2 * np.pi, (TASKS, 1, 1)))
    y = np.concatenate([wave, -np.where(LAWFUL, 1, 0.5)[:, None, None] * wave], axis=-1)
    y += SIGMA * rng.normal(size=y.shape)
    mask = np.arange(ROWS) < rng.integers(ROWS // 2, ROWS + 1, (TASKS, 1))
    return x[0], y[0], mask, x[1], y[1]


@nnx.jit
def step(model: Model, optimiser: nnx.Optimizer, tasks: tuple) -> tuple:
    def loss(model: Model) -> tuple:
        *given, answers = tasks
        predictions, decisions = jax.vmap(model)(*given)
        return jnp.mean((predictions - answers) ** 2), decisions.rejected

    report, gradients = nnx.value_and_grad(loss, has_aux=True)(model)
    optimiser.update(model, gradients)
    return report


model = Model(nnx.Rngs(0))
optimiser = nnx.Optimizer(model, optax.adam(0.05), wrt=nnx.Param)
losses, rejected = np.zeros(200), np.zeros((200, TASKS))
for index in range(200):
    losses[index], rejected[index] = step(model, optimiser, draw_tasks())

print(f"Held-out error: {losses[0] ** 0.5:.3f}, then {losses[-1] ** 0.5:.3f}. Noise: {SIGMA}.")
print(f"Rejected in the last 50 steps: {rejected[-50:, LAWFUL].mean():.1%} of true priors", end="")
print(f" and {rejected[-50:, ~LAWFUL].mean():.1%} of false ones.")
