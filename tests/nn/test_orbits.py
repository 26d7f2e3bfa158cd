"""The test of a finite group, on states that cover its orbits unevenly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from spade_jax.nn.laws import equivariance
from spade_jax.nn.separation import nearest_equivariant
from spade_jax.nn.verdict import Predictions, verdict_on


def test_the_nearest_field_weighs_each_image_by_its_density(x64):
    # A third of a turn, in sheared coordinates, so that no inverse is a transpose.
    group, mean = equivariance([[[0, -1], [1, -1]]], 2).group, np.array([0.6, -0.3])
    x = mean + np.random.default_rng(0).normal(size=(5000, 2))

    def terms(state):
        return jnp.concatenate([state, state**2, state[:1] * state[1:]])

    found = jax.jit(lambda x: nearest_equivariant(group, terms, 1, x))(x)[0, 1]
    images = x @ group.transpose(0, 2, 1)
    shares = special.softmax(-np.sum((images - mean) ** 2, axis=-1) / 2, axis=0)
    expected = (shares * images[..., 0]).T @ np.linalg.inv(group)[:, :, 1]
    assert np.std(found - expected) < 0.05 * np.std(expected)


@pytest.mark.slow
def test_what_a_network_misses_of_a_lawful_field_is_no_violation(x64):
    rng, count, mirror = np.random.default_rng(0), 40, np.diag([-1.0, 1, 1, 1])
    x, law = rng.uniform(-1, 2.5, (count, 200, 4)), equivariance([mirror], 4)
    lawful = np.tanh(3 * x[..., :1]) * np.array([1, 0, 0, 0]) + np.cos(x[..., :1]) * [0, 1, 1, 1]
    y = lawful + 0.02 * rng.normal(size=x.shape)

    @jax.jit
    def rejects(x, y):
        return verdict_on(Predictions(0 * y, 0 * y), x, y, law, 0.05).rejected

    assert np.mean(list(map(rejects, x, y))) < 0.05 + 3 * (0.05 * 0.95 / count) ** 0.5
    assert all(map(rejects, x[:3], y[:3] + 0.1 * x[:3, :, :1]))
    # This ripple has no part of degree 1 or 2, so only the blocks of the pairs can find it.
    ripple = np.sin(2.57 * (x[:3, :, 1:2] - 0.75)) * [1, 0, 0, 0]
    assert all(map(rejects, x[:3], y[:3] + 0.1 * ripple))
    assert not any(map(rejects, x[:3], x[:3]))  # a lawful fit that is exact leaves only rounding
