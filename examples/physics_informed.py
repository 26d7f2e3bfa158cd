"""Before building a heat equation into a network, test it. Then blend networks with and without it.

The rod obeys u_t = 0.1 u_xx, or also loses heat through its side. The rival tries four weights of
the physics penalty, and keeps the one that best predicts the held-out points.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import spade_jax as sj

DIFFUSIVITY, NOISE, STEPS = 0.1, 0.05, 1500
PENALTIES = (0.0, 0.01, 0.1, 1.0)
Layers = list[tuple[jax.Array, jax.Array]]


def temperature(points: np.ndarray, loss: float) -> np.ndarray:
    """The solution of u_t = 0.1 u_xx - loss * u, at rows of x and t."""
    x, t = points.T
    modes = ((np.pi, 1), (2 * np.pi, 0.5))
    return sum(a * np.sin(k * x) * np.exp(-(DIFFUSIVITY * k**2 + loss) * t) for k, a in modes)


def network(layers: Layers, points: jax.Array) -> jax.Array:
    units = 2 * points - 1
    for weights, bias in layers[:-1]:
        units = jnp.tanh(units @ weights + bias[None])
    return (units @ layers[-1][0] + layers[-1][1][None])[:, 0]


def slope(function: Callable, axis: int) -> Callable:
    """The derivative along x, which is axis 0, or along t."""
    return lambda z: jax.jvp(function, (z,), (jnp.zeros_like(z).at[:, axis].set(1),))[1]


@jax.jit
def train(layers: Layers, points: jax.Array, values: jax.Array, penalty: float) -> Layers:
    def loss(layers: Layers) -> jax.Array:
        def u(z: jax.Array) -> jax.Array:
            return network(layers, z)

        defect = slope(u, 1)(points) - DIFFUSIVITY * slope(slope(u, 0), 0)(points)
        return jnp.mean((u(points) - values) ** 2) + penalty * jnp.mean(defect**2)

    def step(state: tuple, _: None) -> tuple[tuple, None]:
        updates, moments = optimiser.update(jax.grad(loss)(state[0]), state[1])
        return (optax.apply_updates(state[0], updates), moments), None

    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))
    return jax.lax.scan(step, (layers, optimiser.init(layers)), length=STEPS)[0][0]


rng, x, t = np.random.default_rng(0), np.linspace(0, 1, 32), np.linspace(0, 1, 32)
grid = np.stack(np.meshgrid(x, t, indexing="ij"), axis=-1).reshape(-1, 2)
sizes = [(2, 16), (16, 16), (16, 1)]
start = [(rng.normal(size=(m, n)) / m**0.5, rng.normal(size=n) / 3) for m, n in sizes]
# The networks learn from few of the points, which is when physics helps them most.
learned, held_out = np.split(rng.permutation(len(grid))[:200], 2)

figure, verdicts, errors = Figure(figsize=(9, 3.4), layout="constrained"), {}, {}
for panel, heat_loss in zip(figure.subplots(1, 2, sharex=True), (0.0, 1.0), strict=True):
    truth = temperature(grid, heat_loss)
    measured = rng.normal(truth, NOISE)
    verdicts[heat_loss] = verdict = sj.dynamics.fit_pde(
        measured.reshape(len(x), len(t)), {"x": x, "t": t}, "u, u_xx", "[u] = 0, [u_xx] = 0.1"
    )
    trained = (train(start, grid[learned], measured[learned], weight) for weight in PENALTIES)
    fits = np.column_stack([network(layers, grid) for layers in trained])
    free, hard = np.eye(len(PENALTIES))[[0, -1]]
    share = float(sj.kernels.held_out_weight(fits[held_out], measured[held_out], free, hard))
    validated = np.argmin(np.sum((fits[held_out] - measured[held_out, None]) ** 2, axis=0))
    predictions = {
        "no physics": fits @ free,
        "physics": fits @ hard,
        "blend of those two": fits @ (share * free + (1 - share) * hard),
        "validated penalty (4 trainings)": fits[:, validated],
    }
    errors[heat_loss] = {
        name: np.sqrt(np.mean((u - truth) ** 2)) for name, u in predictions.items()
    }
    print(f"Heat loss {heat_loss}. {verdict.headline}\nShare of the free network: {share:.2f}")
    bars = panel.barh(list(predictions), list(errors[heat_loss].values()), color="#0072B2")
    panel.bar_label(bars, fmt="%.3f", padding=3)
    outcome = "rejected" if verdict.rejected else "not rejected"
    title = f"Heat loss {heat_loss:g}: the equation is {outcome}\n(p = {verdict.p_value:.1g})"
    panel.set(title=title, xlabel="root mean square error")
    panel.margins(x=0.2)
    panel.invert_yaxis()
    panel.label_outer()
figure.savefig("physics_informed.png", dpi=110)
