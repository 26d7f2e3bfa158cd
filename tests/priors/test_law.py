import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import null_space, subspace_angles

from spade_jax import priors
from spade_jax.features import from_terms, polynomial


def test_a_redundant_dense_law_agrees_with_scipy():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(30, 5)) @ rng.normal(size=(5, 12))
    prior = priors.from_law(lambda theta: rows @ (theta - 1), 12)
    assert prior.dimension == 7
    assert subspace_angles(prior.basis, null_space(rows)).max() < 1e-12
    np.testing.assert_allclose(rows @ prior.offset, rows.sum(axis=1), atol=1e-11)


def test_sizes_of_unrelated_coefficients_do_not_interfere():
    values = np.array([1e20, 1e-20, np.pi])
    np.testing.assert_allclose(priors.from_law(lambda x: x - values, 3).offset, values, rtol=1e-15)


def test_an_affine_law_of_a_field():
    prior = priors.from_law(lambda f, x: jnp.trace(jax.jacfwd(f)(x)) + 0.3, polynomial("x, y", 1))
    assert prior.equations() == ["x[x] + y[y] = -0.3"]


@pytest.mark.parametrize(
    "law",
    [
        lambda theta: theta[0] * theta[1],
        lambda theta: theta + 1e-12 * theta**2,
        jnp.abs,
        jnp.sign,
        jnp.linalg.norm,
        lambda theta: jnp.clip(theta, -1e3, 1e3),
    ],
)
def test_a_law_that_is_not_affine_is_refused(law):
    with pytest.raises(ValueError, match="not affine"):
        priors.from_law(law, 2)


@pytest.mark.parametrize(
    ("law", "terms", "message"),
    [
        (lambda f, x: f(x) ** 2, "x", "not affine"),
        (lambda f, x: f(x) - x**2, "x", "No coefficients satisfy"),
        (lambda f, x: f(-x) + f(x), "log(x)", "too few distinct points"),
        (lambda f, x: f(x), "sqrt(-1 - x^2)", "undefined nearly everywhere"),
        (lambda f, x: f(x), "x, x + 1e-13*sin(x)*x, x + 1e-11*cos(x)*x", "Rounding hides"),
    ],
)
def test_laws_that_cannot_be_settled(law, terms, message):
    with pytest.raises(ValueError, match=message):
        priors.from_law(law, from_terms("x", terms))


def test_given_points_choose_the_domain():
    basis = from_terms("x", "x, abs(x)")
    positive = np.linspace(1, 2, 20)[:, None]
    assert priors.from_law(lambda f, x: f(x), basis).dimension == 0
    assert priors.from_law(lambda f, x: f(x), basis, points=positive).dimension == 1


def test_float64_inside_a_float32_trace():
    built = []

    @jax.jit
    def trial(x):
        built.append(priors.row_sums((1, 2), np.pi))
        return x * built[0].dimension

    assert trial(jnp.ones(1)).dtype == jnp.float32
    assert built[0].target[0] == np.pi


def test_a_law_that_leaves_almost_nothing_of_a_network_s_features_warns():
    rng = np.random.default_rng(0)
    inner, bias, points = rng.normal(size=(8, 2)), rng.normal(size=8), rng.normal(size=(40, 2))

    def divergence(weights):
        slopes = jax.vmap(jax.jacfwd(lambda x: weights @ jnp.tanh(inner @ x + bias) ** 2))(points)
        return slopes[:, 0, 0] + slopes[:, 1, 1], slopes[:, 0, 1] - slopes[:, 1, 0]

    with pytest.warns(UserWarning, match=r"only 0 of 16 dimensions.*nn\.fit_field"):
        priors.from_law(divergence, (2, 8))
    with warnings.catch_warnings(action="error"):
        assert priors.from_law(lambda matrix: matrix * (1 - np.eye(4)), (4, 4)).dimension == 4
