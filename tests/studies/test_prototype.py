import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import linalg, stats

import spade_jax as sj

DELTAS = [0.0, 0.2, 0.4, 0.6, 0.8]
# From independent NumPy simulations: the risk at each delta, and the number of replications.
SIMULATED = {
    "oracle": ([0.082, 0.124, 0.218, 0.251, 0.253], 20_000),
    "adaptive": ([0.094, 0.130, 0.187, 0.216, 0.230], 20_000),
    "spade": ([0.087, 0.132, 0.212, 0.228, 0.231], 20_000),
    "adaptive_euclidean": ([0.108, 0.140, 0.195, 0.222, 0.234], 20_000),
    "spade_euclidean": ([0.088, 0.133, 0.216, 0.234, 0.235], 20_000),
    "cv": ([0.097, 0.132, 0.192, 0.224, 0.237], 3000),
}


@pytest.fixture(scope="module")
def results(stored):
    return stored("prototype")


def test_the_extremes_have_their_exact_risks(results, check):
    hard = results.select("risk", "hard")
    check.exact(results.select("risk", "free"), 16 / 63)
    check.exact(hard, 6 / 73 + hard["delta"] ** 2 * (1 + 6 / 73))


def test_the_test_has_its_exact_size_and_power(results, check):
    rows = results.select("reject").query("delta <= 0.8")
    # The noncentrality is delta squared times a chi-square on n - k degrees of freedom.
    squares = stats.chi2.ppf((np.arange(500) + 0.5) / 500, 74)
    power = stats.ncf.sf(stats.f.isf(0.05, 10, 64), 10, 64, np.outer(rows["delta"] ** 2, squares))
    check.exact(rows[1:], power.mean(axis=1)[1:])
    check.exact(rows[:1], 0.05)


@pytest.mark.parametrize("method", SIMULATED)
def test_risks_agree_with_independent_simulations(results, check, method):
    rows = results.select("risk", method)
    check.simulated(rows[rows["delta"].isin(DELTAS)], *SIMULATED[method])


def test_both_samplers_agree(results, check):
    methods = ["free", "hard", "spade", "cv"]
    settings = {"sampler": "rows", "methods": methods}
    by_rows = sj.run("prototype", settings=settings, replications=5000, seed=1)
    for metric, method in [("reject", "spade"), *(("risk", method) for method in methods)]:
        by_factor = results.select(metric, method)[:17]
        check.exact(by_rows.select(metric, method)[:17], by_factor["mean"], by_factor["se"])


def test_every_method_matches_numpy_on_the_replayed_rows(replays, textbook):
    transposition = np.eye(9).reshape(3, 3, 9).swapaxes(0, 1).reshape(9, 9)
    symmetric = (np.eye(9) + transposition) / 2
    deltas, verdicts = np.linspace(0, 1.5, 16).tolist(), set()
    # 33 rows make folds of unequal size.
    outputs = replays("prototype", "delta", deltas, dimension=3, samples=33, sigma=0.7)
    for delta, output in zip(deltas, outputs, strict=True):
        fit = textbook(output["details"], linalg.null_space(symmetric))
        block = symmetric @ fit.free
        noise = fit.rss_free / fit.df * np.trace(symmetric @ np.linalg.inv(fit.Phi.T @ fit.Phi))
        euclidean = fit.free - min(noise / (block @ block), 1) * block
        estimates = fit.estimates(0.7) | {
            "adaptive_euclidean": euclidean,
            "spade_euclidean": euclidean if fit.p_value < 0.05 else fit.hard,
            "cv": fit.cross_validated(symmetric),
        }
        losses = fit.losses(estimates, np.eye(9))
        assert output["risk"] == pytest.approx(losses)
        regrets = {name: loss - losses["oracle"] for name, loss in losses.items()}
        assert output["regret"] == pytest.approx(regrets, abs=1e-9)
        assert output["details"]["theta_spade"] == pytest.approx(estimates["spade"], abs=1e-9)
        assert np.linalg.norm(symmetric @ fit.truth) == pytest.approx(delta, abs=1e-9)
        verdicts.add(bool(output["reject"]["spade"]))
    assert verdicts == {True, False}


@pytest.mark.slow
def test_cross_validation_does_not_depend_on_the_compiler():
    def risks(unoptimised):
        command = (
            "import spade_jax as sj; "
            "run = sj.run('prototype', replications=256, settings={'methods': ['cv']}); "
            "print(run.select('risk')['mean'].sum())"
        )
        flags = {"JAX_DISABLE_MOST_OPTIMIZATIONS": unoptimised}
        return float(
            subprocess.check_output([sys.executable, "-c", command], env=os.environ | flags)
        )

    assert risks("1") == pytest.approx(risks("0"), rel=1e-9)
