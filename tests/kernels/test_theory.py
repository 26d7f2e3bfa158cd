import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize_scalar

from spade_jax import kernels

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")


def test_gaussian_risks_agree_with_a_simulation():
    rng = np.random.default_rng(0)
    theta, sigma = np.array([1, -1, 0.3, 0.4]), 0.7
    Phi = rng.normal(size=(10_000, 14, 4))
    z = Phi @ theta + sigma * rng.normal(size=Phi.shape[:2])
    for columns, risk in zip((4, 2), kernels.gaussian_risks(0.5, sigma, 14, 4, 2), strict=True):
        used = Phi[..., :columns]
        fits = np.linalg.solve(used.mT @ used, used.mT @ z[..., None])[..., 0]
        losses = np.sum((np.pad(fits, [(0, 0), (0, 4 - columns)]) - theta) ** 2, axis=1)
        assert abs(losses.mean() - float(risk)) < 4 * stats.sem(losses)


def test_the_risks_cross_at_the_crossover():
    delta = kernels.gaussian_crossover(2.0, 80, 16, 6)
    assert_allclose(*kernels.gaussian_risks(delta, 2.0, 80, 16, 6))
    limit = kernels.crossover(10 * 4 / 10**7)
    assert_allclose(kernels.gaussian_crossover(2.0, 10**7, 16, 6), limit, rtol=1e-5)


def test_a_risk_that_does_not_exist_is_refused():
    with pytest.raises(ValueError, match="rows > size \\+ 1"):
        kernels.gaussian_risks(0.1, 1.0, rows=16, size=16, kept=6)


def test_the_optimal_weight_minimises_the_risk():
    best = minimize_scalar(lambda t: 0.07 + (1 - t) ** 2 * 0.3 + t**2 * 0.125)
    assert_allclose(kernels.optimal_weight(0.3, 0.125), best.x, rtol=1e-6)
    assert_allclose(kernels.soft_oracle_risk(0.3, 0.125, 0.07), best.fun)
    assert_allclose(kernels.oracle_bound(0.3, 0.125, 0.0125, 0.07), best.fun + 0.025)
    assert kernels.optimal_weight(0.0, 0.0) == 0


@pytest.mark.parametrize("delta", [0.0, 3.0, 10.0])
def test_steins_risk_lies_between_the_soft_oracle_and_the_bound(delta):
    truth = delta * np.eye(10)[0]
    blocks = truth + np.random.default_rng(0).normal(size=(20_000, 10))
    weights = np.asarray(kernels.stein_weight(np.mean(blocks**2, axis=1)))
    losses = np.sum((weights[:, None] * blocks - truth) ** 2, axis=1)
    margin = 4 * stats.sem(losses)
    assert kernels.soft_oracle_risk(delta**2, 10.0) < losses.mean() + margin
    assert losses.mean() - margin < kernels.oracle_bound(delta**2, 10.0, 1.0)


@pytest.mark.parametrize(
    ("dtype", "tolerance", "df_num", "df_den"),
    [(np.float64, 1e-7, 10, 64), (np.float64, 1e-7, 1, 1), (np.float32, 1e-3, 1, 1)],
)
def test_power_agrees_with_scipy(dtype, tolerance, df_num, df_den):
    noncentrality = np.array([0, 0.01, 1, 10, 40, 300, 3e3, 1e5, 1e6], dtype)
    found = jax.jit(lambda x: kernels.power(x, df_num, df_den, 0.001))(noncentrality)
    critical = stats.f.isf(0.001, df_num, df_den)
    expected = [0.001, *stats.ncf.sf(critical, df_num, df_den, noncentrality[1:].astype(float))]
    assert_allclose(found, expected, rtol=tolerance)


def test_the_slope_of_the_power():
    noncentrality = np.array([0.0, 1, 10])
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: kernels.power(x, 10, 64))))(noncentrality)
    tail = stats.ncf(10, 64, np.add.outer([1e-9, 1e-5], noncentrality)).sf(
        stats.f.isf(0.05, 10, 64)
    )
    assert_allclose(slopes, (tail[1] - tail[0]) / (1e-5 - 1e-9), rtol=1e-4)
