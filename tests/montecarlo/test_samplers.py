import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.montecarlo import samplers

pytestmark = pytest.mark.usefixtures("x64")
COUNT = 20_000


def many(sampler):
    return jax.device_get(jax.jit(jax.vmap(sampler))(jax.random.split(jax.random.key(0), COUNT)))


def gram_of(factor):
    """The Gram matrix of ``[Phi, z]``."""
    return samplers._augmented(factor) @ samplers._augmented(factor).T


def assert_wishart(grams, rows):
    """Two-sample tests against rows from NumPy: each entry, and the extreme eigenvalues."""
    data = np.random.default_rng(0).standard_normal((COUNT, rows, grams.shape[-1]))
    seen = [0 if rows >= grams.shape[-1] else -rows, -1]
    ours, theirs = (
        np.hstack([g.reshape(COUNT, -1), np.linalg.eigvalsh(g)[:, seen]])
        for g in (grams, data.mT @ data)
    )
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue.min() > 1e-4


@pytest.mark.parametrize(("rows", "size"), [(5, 4), (30, 3)])
def test_the_drawn_factor_is_that_of_normal_rows(rows, size):
    assert_wishart(many(lambda key: gram_of(mc.gaussian_factor(key, rows, size))), rows)


def test_fresh_noise_on_a_given_design_has_the_textbook_distribution():
    Phi = np.vander(np.linspace(0, 1, 9), 3)

    def fit(key):
        factor = mc.noise_factor(key, kernels.qr_factor(Phi, np.zeros(9)), sigma=2.0)
        return kernels.free_fit(factor), factor.rss

    theta, rss = many(fit)
    scores = theta / np.sqrt(np.diag(np.linalg.inv(Phi.T @ Phi)) * rss[:, None] / 6)
    assert stats.kstest(scores, stats.t(6).cdf).pvalue.min() > 1e-3
    assert stats.kstest(rss / 4, stats.chi2(6).cdf).pvalue > 1e-3


@pytest.mark.parametrize("rows", [4, 17])  # parts shorter than they are wide, and longer
def test_the_rows_behind_a_factor_are_normal_and_have_its_parts(rows):
    def draw(key):
        factor_key, rows_key = mc.split(key)
        factor = mc.gaussian_factor(factor_key, rows, 2)
        behind = (
            samplers.sample_folds_given_factor(rows_key, factor, 3),
            samplers.sample_rows_given_factor(rows_key, factor, 3),
        )
        return gram_of(factor), *behind

    gram, parts, (Phi, z) = many(draw)
    data = np.dstack([Phi, z])
    assert_allclose(data.mT @ data, gram, atol=1e-7)
    for index in range(3):
        part, fold = parts[:, index], data[:, index::3]
        assert_allclose(part.mT @ part, fold.mT @ fold, atol=1e-7)
    flat = data.reshape(COUNT, -1)
    assert stats.kstest(flat, stats.norm.cdf).pvalue.min() > 1e-4
    for values in flat, flat**2:
        assert abs(np.corrcoef(values.T) - np.eye(flat.shape[1])).max() < 4.5 / np.sqrt(COUNT)
