import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

from spade_jax import kernels

R = np.eye(3)[1:]
PRIOR = kernels.Prior.from_constraints(R)
GROUPS = np.arange(40) % 8


def wald(Phi, z, covariance):
    settings = {"hac": {"lags": 2}, "cluster": {"clusters": GROUPS}}.get(covariance, {})
    decision = kernels.spade(Phi, z, PRIOR, covariance=covariance, **settings)
    return decision.f_statistic, decision.status


@pytest.mark.parametrize(
    ("covariance", "dtype", "theirs"),
    [
        ("hc3", np.float32, {"cov_type": "HC3"}),
        ("hac", np.float64, {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}),
        ("cluster", np.float32, {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}}),
    ],
)
def test_a_batch_agrees_with_statsmodels_beside_a_singular_problem(x64, covariance, dtype, theirs):
    rng = np.random.default_rng(0)
    Phi, z = rng.normal(size=(3, 40, 3)).astype(dtype), rng.normal(size=(3, 40)).astype(dtype)
    Phi[0, :, 2] = Phi[0, :, 1]
    statistics, status = jax.jit(jax.vmap(lambda *data: wald(*data, covariance)))(Phi, z)
    fits = [sm.OLS(z[i].astype(float), Phi[i].astype(float)).fit(**theirs) for i in (1, 2)]
    assert statistics.dtype == dtype
    assert status.tolist() == [kernels.Status.SINGULAR, 0, 0]
    expected = [fit.f_test(R).fvalue for fit in fits]
    np.testing.assert_allclose(statistics[1:], expected, rtol=1e3 * np.finfo(dtype).eps)


def test_the_gradient_agrees_with_differences(x64):
    rng = np.random.default_rng(0)
    Phi, z, step = rng.normal(size=(40, 3)), rng.normal(size=40), 1e-6 * rng.normal(size=40)
    gradient = jax.jit(jax.grad(lambda z: wald(Phi, z, "hc3")[0]))(z)
    ahead, behind = (sm.OLS(z + s, Phi).fit(cov_type="HC3").f_test(R).fvalue for s in (step, -step))
    assert gradient @ step == pytest.approx((ahead - behind) / 2, rel=1e-5)


@pytest.mark.parametrize(("covariance", "message"), [("hc4", "choices"), ("cluster", "per row")])
def test_bad_options_are_refused(covariance, message):
    with pytest.raises(ValueError, match=message):
        kernels.spade(jnp.ones((4, 3)), jnp.ones(4), PRIOR, covariance=covariance)
