"""The error of the paper's perceptron on Duffing's oscillator, under three ways to train it.

python benchmarks/network_training.py
"""

import jax.numpy as jnp
from timing import heading, show

import spade_jax as sj
from spade_jax import montecarlo as mc


def field(x: jnp.ndarray) -> jnp.ndarray:
    return jnp.column_stack([x[:, 1], -x[:, 0] - x[:, 0] ** 3])


def trial(key: jnp.ndarray, point: mc.Point) -> dict[str, jnp.ndarray]:
    state_key, noise_key, network_key = mc.split(key, 3)
    x, fresh = jnp.split(mc.uniform(state_key, (2500, 2), -2.2, 2.2), [500])
    y = field(x) + 0.25 * mc.normal(noise_key, x.shape)
    network = sj.nn.fit_mlp(network_key, x, y, learning_rate=point.rate, weight_decay=point.decay)
    return {"rmse": jnp.sqrt(jnp.mean((network(fresh) - field(fresh)) ** 2))}


if __name__ == "__main__":
    heading(["`learning_rate`", "`weight_decay`", "RMSE"])
    study = mc.Study(trial, static=("rate", "decay"))
    for rate, decay in (0.01, 0.0), (0.001, 0.0), (0.06, 0.15):
        row = sj.run(study, settings={"rate": rate, "decay": decay}, replications=12).table.iloc[0]
        show(rate, decay, f"{row['mean']:.3f} ± {row['se']:.3f}")
