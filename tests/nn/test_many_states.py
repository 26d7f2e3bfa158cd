"""A law in five states, where the blocks stop at degree 2 and single terms take over."""

import jax
import numpy as np
import pytest

from spade_jax.nn.laws import named_law
from spade_jax.nn.verdict import Predictions, Schedule, train_networks, verdict_on

pytestmark = pytest.mark.slow

LAW, ROWS, NOISE = named_law("gradient", 5), 500, 0.25


def gradient_of_waves(rng, x):
    """Plane waves have many faint terms, in every set of states."""
    numbers = 1.4 * rng.normal(size=(6, x.shape[1])) / np.linalg.norm(x.std(axis=0))
    field = np.cos(x @ numbers.T + rng.uniform(0, 2 * np.pi, 6)) * rng.normal(size=6) @ numbers
    return 0.85 * field / np.sqrt(np.mean(field**2))


def test_a_product_of_three_states_is_found_unless_it_is_part_of_a_gradient():
    rng, count = np.random.default_rng(0), 30

    @jax.jit
    def rejects(x, y):
        """With no help from the lawful network."""
        return verdict_on(Predictions(0 * y, y), x, y, LAW, 0.05).rejected

    x = rng.uniform(-2, 2, (count, ROWS, 5))
    y = np.stack([gradient_of_waves(rng, own) for own in x]) + NOISE * rng.normal(size=x.shape)
    # These are the four entries of the gradient of a product of four states.
    first, *others = (0.15 * np.delete(x[..., :4], entry, -1).prod(-1) for entry in range(4))
    y[..., 0] += first
    assert all(map(rejects, x[:4], y[:4]))
    y[..., 1:4] += np.stack(others, axis=-1)
    assert np.mean(list(map(rejects, x, y))) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / count)


def test_with_much_noise_a_true_law_makes_the_better_network():
    rng = np.random.default_rng(0)

    @jax.jit
    def errors(x, y, truth):
        networks = train_networks(jax.random.key(0), x[:ROWS], y, LAW, Schedule((32, 32), 300))
        return [((own(x[ROWS:]) - truth[ROWS:]) ** 2).mean() ** 0.5 for own in networks]

    ratios = []
    for x in rng.normal(size=(6, 2 * ROWS, 5)):
        truth = gradient_of_waves(rng, x)
        lawful, free = errors(x, truth[:ROWS] + NOISE * rng.normal(size=(ROWS, 5)), truth)
        ratios.append(lawful / free)
    assert np.mean(ratios) + 3 * np.std(ratios, ddof=1) / np.sqrt(len(ratios)) < 1
