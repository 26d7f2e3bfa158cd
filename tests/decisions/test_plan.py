import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import spade_jax as sj

R = np.eye(4)[2:]
PRIOR = sj.Prior.from_constraints(R)


def scipy_power(noncentrality, rows):
    return stats.ncf.sf(stats.f.isf(0.05, 2, rows - 4), 2, rows - 4, noncentrality)


def test_detectable_violation_has_the_stated_power(regression, x64):
    found = sj.plan(regression()[0], PRIOR, sigma=0.3, power=0.9)
    noncentrality = 60 * (found.detectable / 0.3) ** 2
    assert scipy_power(noncentrality, 60) == pytest.approx(0.9)
    assert float(sj.kernels.power(noncentrality, 2, 56)) == pytest.approx(0.9)


@pytest.mark.parametrize("violation", [1e-4, 0.05, 0.5])
def test_rows_needed_are_the_fewest(regression, violation):
    (need,) = sj.plan(regression()[0], PRIOR, sigma=0.3, violation=violation).needs
    fewer, enough = (scipy_power(n * (violation / 0.3) ** 2, n) for n in (need.rows - 1, need.rows))
    assert fewer < 0.8 <= enough + 1e-12


def test_gaps_follow_from_the_standard_errors_of_a_pilot(regression):
    Phi, z = regression()
    weights = np.linspace(1, 9, 60)
    found, pilot = sj.plan(Phi, PRIOR, z=z, weights=weights), sm.WLS(z, Phi, weights).fit()
    gaps = np.array(list(found.detectable_gaps.values()))
    np.testing.assert_allclose(scipy_power((gaps / pilot.bse[2:]) ** 2, 60), 0.8)
    (need,) = sj.plan(Phi, PRIOR, z=z, weights=weights, gap=1.0001 * gaps.max()).needs
    assert (need.rows, need.violation) == (60, pytest.approx(1.0001 * found.detectable))


@pytest.mark.parametrize("gate", [True, False])
def test_risks_agree_with_simulating_the_kernel(regression, x64, gate):
    Phi, trials = regression(rows=12)[0], 20_000
    found = sj.plan(Phi, PRIOR, sigma=0.3, gate=gate)
    unit = np.sqrt(sm.OLS(Phi[:, 3], Phi[:, :2]).fit().ssr / 12)
    noise = np.random.default_rng(0).normal(0, 0.3, size=(trials, 12))
    decide = jax.jit(jax.vmap(lambda z: sj.kernels.spade(Phi, z, PRIOR, gate=gate)))
    for point in 0, 20, 40, 80:
        theta = np.array([1, 2, 0, found.violations[point] / unit])
        fits = decide(Phi @ theta + noise)
        assert np.mean(fits.rejected) == pytest.approx(found.powers[point], abs=2 / trials**0.5)
        estimates = {"free": fits.theta_free, "hard": fits.theta_hard, "spade": fits.theta}
        for name, estimate in estimates.items():
            losses = np.mean(((np.asarray(estimate) - theta) @ Phi.T) ** 2, axis=1)
            assert found.risks[name][point] == pytest.approx(
                losses.mean(), abs=4 * stats.sem(losses)
            )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sigma": 0}, "sigma is 0"),
        ({"violation": -1}, "violation is -1"),
        ({"violation": 1e-12}, "takes over"),
        ({"power": 0.01}, "above alpha"),
        ({"sigma": 1, "z": np.arange(60)}, "not both"),
        ({"z": np.ones(60)}, "fitted exactly"),
        ({"z": np.eye(60, 2)}, "one response"),
        ({"prior": sj.Prior.from_basis(np.eye(4))}, "constrains nothing"),
    ],
)
def test_bad_plans_are_refused(regression, keywords, message):
    with pytest.raises(ValueError, match=message):
        sj.plan(regression()[0], **{"prior": PRIOR} | keywords)
