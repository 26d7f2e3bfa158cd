import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from spade_jax.kernels.internals.settings import precision
from spade_jax.kernels.primitives import streams
from spade_jax.montecarlo import draws

KEY = jax.random.key(0)
LIMIT = 4.5  # standard errors, for the largest of a few dozen comparisons


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with precision(request.param):
        yield request.param


def many(sampler, count):
    """One draw from each of ``count`` keys, numbered as the engine numbers its replications."""
    numbers = np.column_stack([np.zeros(count), np.arange(count)]).astype(np.uint32)
    return np.asarray(jax.jit(jax.vmap(lambda n: sampler(draws.derive(KEY, n))))(numbers))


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
    assert streams.splitmix64(jnp.uint64(1234567), (3,)).tolist() == published


def test_keys_split_as_in_jax():
    ours = jnp.stack(draws.split(KEY, 5))
    assert_array_equal(jax.random.key_data(ours), jax.random.key_data(jax.random.split(KEY, 5)))


def test_the_series_are_good_to_rounding(x64):
    x = np.append(np.geomspace(2.0**-53, 1e3, 10_001), 1 - 2.0**-53)
    assert_allclose(jax.jit(streams.log)(x), np.log(x), rtol=1e-15)
    half_turns = np.linspace(-0.5, 0.5, 10_001)
    assert_allclose(jax.jit(streams._sin_pi)(half_turns), np.sin(np.pi * half_turns), rtol=1e-15)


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


def test_student_numbers(dtype):
    degrees = np.array([0.5, 1, 2.5, 5, 1e9])
    sample = many(lambda key: draws.student_t(key, degrees, (2, 5)), 125_000)
    assert sample.dtype == dtype
    for column, df in zip(sample.T, degrees, strict=True):
        assert_follows(column, stats.t(df))
    sizes = stats.rankdata(abs(sample.reshape(len(sample), -1)), axis=0)
    assert abs(np.corrcoef(sizes.T) - np.eye(10)).max() < LIMIT / np.sqrt(len(sample))
    assert_follows(np.asarray(draws.student_t(KEY, np.inf, 200_000)), stats.norm())


@pytest.mark.parametrize("traced", [False, True])
def test_gamma_numbers(dtype, traced):
    shapes = np.array([0.2, 0.99, 1, 2.5, 1e4])
    sample = many(
        lambda key: draws.gamma(key, shapes + jnp.zeros(()) if traced else shapes), 250_000
    )
    assert sample.dtype == dtype
    for column, a in zip(sample.T, shapes, strict=True):
        assert_follows(column, stats.gamma(a))


def test_gamma_numbers_have_an_unbiased_derivative(x64):
    # The mean of their logarithm is digamma(a).
    slopes = many(lambda key: jax.grad(lambda a: jnp.log(draws.gamma(key, a)))(1.2), 100_000)
    assert abs(slopes.mean() - special.polygamma(1, 1.2)) < LIMIT * stats.sem(slopes)


@pytest.mark.timeout(60)
@pytest.mark.parametrize("sampler", [draws.gamma, draws.student_t, draws.chisquare])
def test_a_bad_traced_parameter_gives_nan_and_does_not_hang(dtype, sampler):
    sample = jax.jit(sampler)(KEY, np.array([3.0, 0.0, -1.0, np.nan]))
    assert np.isnan(sample).tolist() == [False, True, True, True]


def test_integers_are_uniform_and_independent(dtype):
    sample = many(lambda key: draws.integers(key, (2,), -2, np.array([5, 1])), 200_000)
    assert sample.dtype == jnp.result_type(int)
    counts = np.bincount((sample + 2) @ [3, 1])
    assert len(counts) == 21
    assert stats.chisquare(counts).pvalue > 1e-4


def test_integers_have_no_bias_from_the_remainder(dtype):
    # The remainder of a word would fall in the first third of this range half of the time.
    third = 2 ** (jnp.iinfo(jnp.result_type(int)).bits - 2)
    sample = np.asarray(draws.integers(KEY, 100_000, -2 * third, third))
    assert stats.chisquare(np.bincount(sample // third + 2)).pvalue > 1e-4


def test_every_permutation_is_equally_likely(dtype):
    orders, counts = np.unique(
        many(lambda key: draws.permutation(key, 4), 120_000), return_counts=True, axis=0
    )
    assert list(map(tuple, orders)) == list(itertools.permutations(range(4)))
    assert stats.chisquare(counts).pvalue > 1e-4
    assert_array_equal(np.sort(draws.permutation(KEY, 10_001)), np.arange(10_001))


@pytest.mark.parametrize(
    ("sampler", "arguments", "message"),
    [
        (draws.chisquare, [0], "at least 1"),
        (draws.student_t, [-1.0], "above 0"),
        (draws.gamma, [np.inf], "finite"),
        (draws.gamma, [np.ones(3), (4,)], r"does not broadcast to \(4,\)"),
        (draws.normal, [(80.0,)], "80, not 80.0"),
        (draws.integers, [(3,), 5, 5], "above low"),
        (draws.integers, [(3,), 0, 2.5], "Give an integer"),
        (draws.integers, [(3,), 0, 2**40], "int32"),
        (draws.permutation, [np.arange(3)], "To shuffle an array"),
    ],
)
def test_bad_arguments_are_refused(sampler, arguments, message):
    with pytest.raises(ValueError, match=message):
        sampler(KEY, *arguments)


def test_uniform_numbers_with_arrays_for_ends_are_independent():
    ends = np.zeros(3), np.full(3, 2.0)
    np.testing.assert_array_equal(draws.uniform(KEY, (), *ends), 2 * draws.uniform(KEY, 3))
