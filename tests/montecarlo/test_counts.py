"""The samplers of counts, against SciPy's distributions."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.montecarlo import counts as _binomial

KEY, DRAWS = jax.random.key(0), 400_000
both_types = pytest.mark.parametrize("wide", [False, True], ids=["float32", "float64"])


def assert_follows(counts, law):
    """Pearson's test on cells that reach far into both tails, at a level of 1e-4."""
    counts, mean, sd = np.asarray(counts, np.int64), law.mean(), law.std()
    if sd > 1e6:  # SciPy loses digits there, and the law is normal to one part in a million
        counts, law, mean = counts - int(mean), stats.norm(0, sd), 0
    edges = np.unique(np.floor(mean + np.linspace(-4, 4, 81) * max(sd, 2)).astype(np.int64))
    edges = edges[(law.cdf(edges) > 20 / len(counts)) & (law.sf(edges) > 20 / len(counts))]
    observed = np.bincount(np.searchsorted(edges, counts), minlength=len(edges) + 1)
    assert stats.chisquare(observed, len(counts) * np.diff([0, *law.cdf(edges), 1])).pvalue > 1e-4
    if sd > 10:  # no digit is lost to a float
        assert stats.chisquare(np.bincount(counts % 4)).pvalue > 1e-4


@both_types
def test_poisson_counts_over_the_whole_range(wide):
    means = [1e-3, 0.7, 4, 31.5, 32, 45.25, 1e3, 1e6, 1e8, 2e9] + [1e13, 2.0**62] * wide
    with jax.enable_x64(wide):
        draw = jax.jit(lambda key, mean: mc.poisson(key, mean, DRAWS))
        for key, mean in zip(mc.split(KEY, len(means)), means, strict=True):
            assert_follows(draw(key, float(mean)), stats.poisson(mean))


@both_types
def test_binomial_counts_over_the_whole_range(wide):
    laws = [(1, 0.5), (20, 0.3), (63, 0.5), (64, 0.5), (200, 0.8), (10**9, 3e-9), (10**9, 5e-8)]
    laws += [(2**31 - 1, 0.25), (2**30 + 1, 1 - 2.0**-20)] + [(2**63 - 1, 0.5)] * wide
    with jax.enable_x64(wide):
        draw = jax.jit(lambda key, n, p: mc.binomial(key, n, p, DRAWS))
        for key, (n, p) in zip(mc.split(KEY, len(laws)), laws, strict=True):
            assert_follows(draw(key, n, p), stats.binom(n, p))


@pytest.mark.parametrize("chance", [0, 0.01, 0.25, 0.5])
def test_the_hat_covers_the_exact_probabilities(x64, chance):
    units, propose = np.linspace(0, 1, 100_001)[1:-1], jax.jit(_binomial.proposal)
    for mean in (32, 32.5, 40.5, 150, 1e4 + 0.5):
        law = stats.binom(round(mean / chance), chance) if chance else stats.poisson(mean)
        offsets, hat, log_ratio, inside = jax.device_get(propose(mean, float(chance), units))
        counts = offsets + mean // 1
        exact = law.pmf(counts) / law.pmf((mean + chance) // 1)
        assert_array_equal(inside, np.isfinite(law.logpmf(counts)))
        assert_allclose(np.exp(log_ratio[inside]), exact[inside], 1e-9, 1e-14)
        assert (log_ratio[inside] <= np.log(hat[inside])).all()


@both_types
@pytest.mark.slow
def test_the_compiled_counts_agree_with_their_definition(wide):
    means = np.geomspace(0.01, 1e4, 45)

    def draw(words):
        key = jax.random.wrap_key_data(words)
        trials = (3 * means).astype(int)
        return [mc.poisson(key, means), mc.poisson(key, means[::4]), mc.binomial(key, trials, 0.4)]

    words = np.random.default_rng(0).integers(2**32, size=(21, 2), dtype=np.uint32)
    with jax.enable_x64(wide):
        compiled = jax.jit(jax.vmap(draw))
        defined = jax.export.export(compiled)(words).call(words)
        jax.tree.map(assert_array_equal, compiled(words), defined)


@both_types
def test_choices_follow_their_weights_and_never_have_none(wide):
    weights = np.array([[0, 3, 1e-3, 0, 2, 5, 0], [1, 1, -0.0, 1, 1, 1, 1e-2]])
    with jax.enable_x64(wide):
        known = mc.choice(KEY, weights, (DRAWS, 2))
        traced = jax.jit(lambda w: mc.choice(jax.random.key(1), w, (DRAWS, 2)))(weights)
    for chosen, own in zip([*known.T, *traced.T], [*weights, *weights], strict=True):
        observed = np.bincount(chosen, minlength=7)
        assert not observed[own == 0].any()
        assert stats.chisquare(observed[own > 0], DRAWS * own[own > 0] / own.sum()).pvalue > 1e-4


def test_the_ends_of_each_range_and_bad_traced_values():
    @jax.jit
    def draw(means, n, p, weights):
        return mc.poisson(KEY, means), mc.binomial(KEY, n, p), mc.choice(KEY, weights)

    means = jnp.array([0, -1, np.nan, np.inf, 3e9])
    n, p = jnp.array([[0, 7, 7, -1, 2.5, 7, 7], [0.5, 0, 1, 0.5, 0.5, 1.1, np.nan]])
    weights = jnp.array([[0, 1], [0, 0], [-1, 2], [np.nan, 1], [np.inf, 1]])
    found = [part.tolist() for part in draw(means, n, p, weights)]
    assert found == [[0, -1, -1, -1, -1], [0, 0, 7, -1, -1, -1, -1], [1, -1, -1, -1, -1]]
    assert mc.choice(KEY, [2.0], 3).tolist() == [0, 0, 0]
    assert mc.poisson(KEY, 1.0, (0, 2)).shape == (0, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.poisson(KEY, -1), "mean is -1"),
        (lambda: mc.poisson(KEY, 1e10), "from 0 to 2.1e"),
        (lambda: mc.poisson(KEY, [1, 2], 3), "does not broadcast"),
        (lambda: mc.binomial(KEY, 2.5, 0.5), "whole number"),
        (lambda: mc.binomial(KEY, 2**32 + 1, 0.5), "whole number"),
        (lambda: mc.binomial(KEY, 10**30, 0.5), "whole number"),
        (lambda: mc.binomial(KEY, 5, 30), "from 0 to 1"),
        (lambda: mc.choice(KEY, [0.5, -0.5]), "not negative"),
        (lambda: mc.choice(KEY, 5), "one for each category"),
    ],
)
def test_bad_known_values_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: mc.gamma(key, 0.5, 10**13).sum(),
        lambda key: mc.gaussian_factor(key, 10**7, 10**6).lower.sum(),
        lambda key: mc.binomial(key, 9, 0.5, 10**13).sum(),
        lambda key: mc.choice(key, [0.5, 0.5], 10**13).sum(),
    ],
)
def test_a_draw_too_large_for_memory_is_refused_before_anything_is_allocated(draw):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="memory"):
            sj.run(lambda key, _: {"x": draw(key)}, progress=False)
        assert tracemalloc.get_traced_memory()[1] < 2**28
    finally:
        tracemalloc.stop()


def test_a_factor_is_the_same_with_its_table_on_the_device(monkeypatch):
    known = [mc.gaussian_factor(KEY, 20, size).lower for size in (4, 5)]
    monkeypatch.setattr(mc.samplers, "LARGEST_TABLE", 0)
    for lower in known:
        assert_array_equal(mc.gaussian_factor(KEY, 20, len(lower)).lower, lower)
