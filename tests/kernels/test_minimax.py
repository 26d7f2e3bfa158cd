"""The minimax rule: its regret against a bound that SciPy computes, and its transforms."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import spade_jax as sj

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


@pytest.mark.slow
@pytest.mark.parametrize("df", [5, 20, 10**5])
@pytest.mark.parametrize("m", [1, 3, 18, 100])
def test_the_worst_regret_is_near_the_bound(m, df, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    gate, _, minimax, bound = runpy.run_path(BENCHMARKS / "minimax.py")["comparison"](m, df)
    assert bound <= minimax < min(1.06 * bound, gate / 2)


def test_the_weight_is_continuous_and_has_finite_slopes():
    f = np.append(np.linspace(0, 50, 5001), np.inf)
    weights, slopes = jax.vmap(jax.value_and_grad(sj.kernels.minimax_weight), (0, None, None))(
        f, 10, 64
    )
    assert (weights[0], weights[-1]) == (0, 1)
    assert 0 <= np.diff(weights[:-1]).min() <= np.diff(weights[:-1]).max() < 0.01
    assert np.isfinite(slopes).all()


def test_the_kernel_with_a_mask_agrees_with_fit(x64):
    rng, prior = np.random.default_rng(0), sj.Prior.from_constraints(np.eye(4)[1:])
    Phi, mask = rng.normal(size=(30, 4)), np.arange(30) < 12
    z = Phi @ [1, 0.5, 0.5, 0] + rng.normal(size=30)
    decision = jax.jit(lambda own: sj.kernels.spade(Phi, z, prior, mask=own, rule="minimax"))(mask)
    result = sj.fit(Phi[mask], z[mask], prior, rule="minimax")
    np.testing.assert_allclose(decision.theta, result.theta)
    assert (
        0 < result.shrinkage == pytest.approx(sj.kernels.minimax_weight(result.f_statistic, 3, 8))
    )
