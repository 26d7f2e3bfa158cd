import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from spade_jax.montecarlo import draws
from spade_jax.montecarlo.program import precision

KEY = jax.random.key(0)
LIMIT = 4.5  # standard errors, for the largest of a few dozen comparisons


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with precision(request.param):
        yield request.param


def many(sampler, count):
    """One draw from each of ``count`` keys, numbered as the engine numbers its replications."""
    keys = draws.derive(KEY, 0, jnp.arange(count))
    return np.asarray(jax.jit(jax.vmap(sampler))(keys))


def assert_follows(sample, distribution):
    """In the bulk by Kolmogorov and Smirnov's test, and in each tail by counting."""
    sample = sample.ravel().astype(float)
    assert stats.kstest(sample[:200_000], distribution.cdf).pvalue > 1e-4
    for share in 10.0 ** -np.arange(1, np.log10(len(sample) / 20)):
        expected = share * len(sample)
        for tail in sample < distribution.ppf(share), sample > distribution.isf(share):
            assert abs(tail.sum() - expected) < LIMIT * np.sqrt(expected)


def test_splitmix_gives_the_published_outputs(x64):
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert draws.splitmix64(jnp.uint64(1234567), (3,)).tolist() == published


def test_keys_split_as_in_jax():
    ours = jnp.stack(draws.split(KEY, 5))
    assert_array_equal(jax.random.key_data(ours), jax.random.key_data(jax.random.split(KEY, 5)))


def test_the_series_are_good_to_rounding(x64):
    x = np.append(np.geomspace(2.0**-53, 1e3, 10_001), 1 - 2.0**-53)
    assert_allclose(jax.jit(draws._log)(x), np.log(x), rtol=1e-15)
    half_turns = np.linspace(-0.5, 0.5, 10_001)
    assert_allclose(jax.jit(draws._sin_pi)(half_turns), np.sin(np.pi * half_turns), rtol=1e-15)


def test_uniform_numbers(dtype):
    sample = many(lambda key: draws.uniform(key, (10,), -1.0, 3.0), 300_000)
    assert sample.dtype == dtype
    assert_follows(sample, stats.uniform(-1, 4))


@pytest.mark.parametrize("shape", [(), (3, 3), (3, 4)])
def test_normal_numbers_are_normal_and_independent(dtype, shape):
    sample = many(lambda key: draws.normal(key, shape), 400_000)
    assert (sample.dtype, sample.shape[1:]) == (dtype, shape)
    assert_follows(sample, stats.norm())
    # Within one key and between neighbouring keys; squares would show a shared radius.
    pairs = sample.reshape(len(sample) // 2, -1).astype(float)
    for values in pairs, pairs**2:
        correlations = np.corrcoef(values.T) - np.eye(values.shape[1])
        assert abs(correlations).max() < LIMIT / np.sqrt(len(values))


def test_chisquare_numbers(dtype):
    degrees = np.array([1, 1.5, 2, 3, 64, 1e6])
    sample = many(lambda key: draws.chisquare(key, degrees), 250_000)
    for column, df in zip(sample.T, degrees, strict=True):
        assert_follows(column, stats.chi2(df))
    assert abs(np.corrcoef(sample.T) - np.eye(len(degrees))).max() < LIMIT / np.sqrt(len(sample))


def test_chisquare_numbers_at_the_largest_sample_size(dtype):
    sample = many(lambda key: draws.chisquare(key, 1e9), 250_000)
    assert_follows(sample, stats.chi2(1e9))


def test_too_few_degrees_of_freedom_are_refused():
    with pytest.raises(ValueError, match="at least 1"):
        draws.chisquare(KEY, 0)
