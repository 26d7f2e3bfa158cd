import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

from spade_jax.nn import fit_hamiltonian, fit_mlp
from spade_jax.nn.separation import Separation
from spade_jax.nn.verdict import block_test
from spade_jax.studies import neural_fields
from spade_jax.studies.neural_fields import LIMITS

X = np.random.default_rng(0).normal(size=(200, 2))
STATES, KEPT, TESTED = 200, 20, 4


@pytest.fixture(scope="module")
def separation():
    """Orthonormal blocks, each with one more direction that is unused."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(2 * STATES, KEPT + TESTED)))[0].T
    return Separation(*(np.pad(block, ((0, 1), (0, 0))) for block in np.split(basis, [KEPT])))


def test_the_classical_block_test_is_that_of_the_regression(x64, separation):
    error = np.random.default_rng(1).normal(size=2 * STATES)
    found = jax.jit(lambda error: block_test(separation, error, 0.05, None))(error)
    design = np.vstack([block[:-1] for block in separation]).T
    expected = sm.OLS(error, design).fit().f_test(np.eye(KEPT + TESTED)[KEPT:])
    assert (found.df_num, found.df_den) == (expected.df_num, expected.df_denom)
    np.testing.assert_allclose(
        [found.f_statistic, found.p_value], [expected.fvalue, expected.pvalue]
    )


def test_the_robust_block_test_keeps_its_size_under_uneven_noise_and_has_power(x64, separation):
    rng, count = np.random.default_rng(1), 1000
    # Noise is loudest where the tested block is largest, which doubles the classical statistic.
    loudness = np.linalg.norm(separation.violating, axis=0) ** 2 * STATES / 2
    errors = loudness * rng.normal(size=(count, 2 * STATES)) + 50 * separation.lawful[0]
    rejects = jax.jit(jax.vmap(lambda error: block_test(separation, error, 0.05, STATES).rejected))
    assert rejects(errors).mean() == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / count))
    assert rejects(errors + 15 * separation.violating[0]).mean() > 0.95


def test_the_study_s_beads_lose_energy_by_damping_alone(x64):
    @jax.jit
    def rate(x, gamma):
        return jax.jvp(neural_fields.energy, (x,), (neural_fields.field(x, gamma),))[1]

    x = X.reshape(-1, 4)
    q, p = x[:, :2], x[:, 2:]
    np.testing.assert_allclose(rate(x, 0.3), -0.3 * np.sum(p**2 / (1 + np.sin(q) ** 2), axis=1))


def test_no_small_polynomial_fits_the_bead(x64):
    q, p = (axis.ravel() for axis in np.meshgrid(*(np.linspace(-a, a, 80) for a in LIMITS)))
    truth = np.asarray(jax.jit(neural_fields.field)(np.column_stack([q, p]), 0.0))
    terms = np.column_stack([q**i * p**j for i in range(8) for j in range(8 - i)])
    error = np.sqrt(np.linalg.lstsq(terms, truth)[1].sum() / truth.size)
    assert error == pytest.approx(0.088, abs=5e-4)  # at degree 7, as the manual says


@pytest.mark.parametrize(
    ("x", "dxdt", "options", "message"),
    [
        (X[:, :1], X[:, :1], {}, "even number of columns"),
        (X, X[1:], {}, "a row per sample"),
        (X[:50], X[:50], {}, "too few"),
        (X, np.where(X[3, 1] == X, np.nan, X), {}, r"y\[3, 1\] is NaN"),
        (X + np.array([0, 1e6]), X, {}, "Column 1 .* barely varies"),
        (X, X, {"alpha": 5}, "alpha"),
        (X, X, {"hidden": []}, "one layer"),
    ],
)
def test_mistakes_are_named(x, dxdt, options, message):
    with pytest.raises(ValueError, match=message):
        fit_hamiltonian(jax.random.key(0), x, dxdt, **options)


def test_the_mlp_refuses_a_vector_of_targets():
    with pytest.raises(ValueError, match=r"\(n, outputs\)"):
        fit_mlp(jax.random.key(0), X, jnp.ones(len(X)))
