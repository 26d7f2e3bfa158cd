"""The kernel of nonlinear models, against SciPy's fits and under JAX's transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

import spade_jax as sj
from spade_jax.kernels import Status, spade_model
from spade_jax.kernels.internals.tracing import traced_model
from spade_jax.kernels.models.curve import Layout

DOSE, START = np.geomspace(0.1, 10, 30), np.array([0.8, 1.0, 1.2])
SIMPLE = sj.Prior.from_constraints([0, 0, 1], 1)


def hill(theta, dose):
    return theta[0] / (1 + (theta[1] / dose) ** theta[2])


def data(count, exponent=1.0):
    return hill([1, 1.5, exponent], DOSE) + 0.03 * np.random.default_rng(0).normal(size=(count, 30))


def by_scipy(y, embed=lambda theta: theta, start=START, roots=1):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    found = optimize.least_squares(lambda own: roots * (hill(embed(own), DOSE) - y), start, **tight)
    return np.array(embed(found.x)), 2 * found.cost, found.jac


def test_a_batch_agrees_with_scipy_and_a_failure_spoils_no_neighbour(x64):
    Y, starts = data(40, 1.15), np.tile(START, (40, 1))
    Y[3, 7], starts[4, 1], Y[5] = np.nan, np.nan, DOSE  # a straight line has no finite fit
    starts[6, 1] = -1  # only the model under the prior is finite here, and that is enough
    found = jax.jit(jax.vmap(lambda y, start: spade_model(hill, DOSE, y, start, SIMPLE)))(Y, starts)
    failed = np.flatnonzero(found.status)
    assert failed.tolist() == [3, 4, 5]
    assert found.status[3] == found.status[4] == Status.NOT_FINITE
    assert np.isnan(found.p_value[failed]).all()
    assert not found.rejected[failed].any()
    for row in 0, 2, 6, 39:
        free, rss, _ = by_scipy(Y[row])
        hard, rss_hard, _ = by_scipy(Y[row], lambda own: [*own, 1], START[:2])
        f = (rss_hard - rss) / (rss / 27)
        np.testing.assert_allclose(found.f_statistic[row], f, rtol=1e-8)
        np.testing.assert_allclose(found.theta_free[row], free, rtol=1e-6)
        share = (1 - 1 / f) * found.rejected[row]
        np.testing.assert_allclose(found.theta[row], hard + share * (free - hard), rtol=1e-6)


def test_names_match_a_dict_to_its_prior_in_float32():
    def model(p, dose):
        return hill([p["top"], p["half"], p["shape"]["n"]], dose)

    start, (y,) = {"top": 1, "half": 1, "shape": {"n": 1.2}}, data(1)
    prior = sj.Prior.from_constraints([0, 0, 1], 1, names=["top", "half", "shape.n"])
    found = spade_model(model, DOSE, y, start, prior)
    assert (found.status, found.theta_hard["shape"]["n"]) == (0, 1)
    hard = by_scipy(y, lambda own: [*own, 1], START[:2])[0]
    assert found.theta_hard["half"] == pytest.approx(hard[1], rel=1e-4)


def test_a_weighted_robust_test_is_wald_s_on_the_jacobian(x64):
    (y,), weights = data(1, 1.1), np.linspace(0, 2, 30)
    spoiled = np.where(weights > 0, y, np.nan)
    found = spade_model(hill, DOSE, spoiled, START, SIMPLE, weights=weights, covariance="hc3")
    free, _, jacobian = by_scipy(y, roots=weights**0.5)
    z = weights**0.5 * (y - hill(free, DOSE)) + jacobian @ free
    expected = sm.OLS(z[1:], jacobian[1:]).fit(cov_type="HC3").f_test(([[0, 0, 1]], [1]))
    assert found.f_statistic == pytest.approx(expected.fvalue, rel=1e-5)


def test_a_parameter_that_vanishes_under_the_prior_gives_no_p_value(x64):
    found = spade_model(hill, DOSE, data(1)[0], START, sj.Prior.from_constraints([1, 0, 0]))
    assert found.status == Status.LOST_PARAMETER
    assert np.isnan(found.p_value)


def test_the_sine_and_cosine_are_numpy_s(x64):
    angles = np.random.default_rng(0).normal(size=2000) * np.geomspace(1e-9, 1e7, 2000)
    waves = traced_model(
        lambda p, x: jnp.stack([jnp.sin(p * x), jnp.cos(p * x)], 1),
        angles,
        Layout.of(1.0),
        jnp.ones(1),
    )
    both = jax.jit(lambda p: jax.jvp(lambda p: waves.function(p, *waves.arrays), (p,), (p,)))
    values, slopes = (own.reshape(2, -1) for own in both(np.ones(1)))
    np.testing.assert_allclose(values, [np.sin(angles), np.cos(angles)], rtol=1e-15)
    np.testing.assert_allclose(slopes / angles, [np.cos(angles), -np.sin(angles)], rtol=2e-15)


@pytest.mark.parametrize(
    ("model", "start", "prior", "message"),
    [
        (lambda p, x: np.exp(p[0] * x), START, SIMPLE, "jnp.exp for np.exp"),
        (lambda p, x: x if p[0] > 0 else -x, START, SIMPLE, "jnp.where"),
        (lambda x, a, b, c: x, START, SIMPLE, "curve_fit"),
        (lambda p, x: hill(p, x)[:, None], START, SIMPLE, r"shape \(30, 1\)"),
        (hill, START[:2], SIMPLE, "holds 2 numbers"),
        (hill, START, "n = 1", "from_text"),
        (hill, dict.fromkeys("abc", 1.0), SIMPLE.named(("a", "b", "d")), "names in start"),
    ],
)
def test_mistakes_are_named(model, start, prior, message):
    with pytest.raises(ValueError, match=message):
        spade_model(model, DOSE, DOSE, start, prior)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "embed"),
    [
        ("[n] = 1", lambda own: [*own, 1]),
        ("[n] <= 1", lambda own: [*own, 1]),
        ("[half] * [n] = 1.5", lambda own: [*own, 1.5 / own[1]]),
    ],
)
def test_each_kind_of_prior_has_the_right_fit_and_gradient(x64, quick_compile, text, embed):
    prior, Y = sj.priors.from_text(text, "top, half, n"), data(3, 1.3)

    def total(y, scale):
        found = spade_model(hill, scale * DOSE, y, START, prior)
        return jnp.sin(found.theta).sum() + jnp.log(found.f_statistic), found.theta_hard

    both, step = jax.jit(jax.value_and_grad(total, (0, 1), has_aux=True)), 1e-3 * (Y[1] - Y[2])
    (_, hard), (by_y, by_scale) = both(Y[0], 1.0)
    np.testing.assert_allclose(hard, by_scipy(Y[0], embed, START[:2])[0], rtol=1e-6)
    difference = (both(Y[0] + step, 1.0001)[0][0] - both(Y[0] - step, 0.9999)[0][0]) / 2
    np.testing.assert_allclose(by_y @ step + 1e-4 * by_scale, difference, rtol=1e-4)
