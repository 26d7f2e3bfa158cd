import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spade_jax.dynamics import segments

T = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.06, 60))


def test_segments_start_on_the_motion_and_follow_it(x64):
    cut = segments(T, np.sin(2 * T), length=20, order=2)
    exact = np.stack([np.sin(2 * cut.t), 2 * np.cos(2 * cut.t)], axis=-1)
    np.testing.assert_allclose(cut.starts, exact[:, 0], atol=1e-3)

    def driven(t, state):
        return jnp.array([state[1], -state[0] - 3 * jnp.sin(2 * t)])

    found = jax.jit(lambda own: own.solve(driven, exact[:, 0]))(cut)
    np.testing.assert_allclose(found, exact, atol=1e-6)


def test_samples_that_fill_no_segment_are_reported():
    with pytest.warns(UserWarning, match="last 10 of 60"):
        assert segments(T, T, length=25).y.shape == (2, 25, 1)


@pytest.mark.parametrize(
    ("t", "y", "length", "message"),
    [(T[::-1], T, 20, "do not increase"), (T, T[1:], 20, "row for each"), (T, T, 61, "2 to 60")],
)
def test_mistakes_are_named(t, y, length, message):
    with pytest.raises(ValueError, match=message):
        segments(t, y, length)
