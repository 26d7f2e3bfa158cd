"""Curved and one-sided priors under JAX's transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spade_jax as sj

TRUTH = np.array([0.6, 0.8, -0.8, 0.6])
PRIORS = {
    "text": lambda: sj.priors.from_text("[a]^2 + [b]^2 = 1", "a, b, c, d"),
    "orthogonal": lambda: sj.priors.orthogonal(2),
    "low_rank": lambda: sj.priors.low_rank(2, 1),
    "bounds": lambda: sj.priors.inequalities(np.eye(4), [0.7, 0, 0, 0]),
}


def problems(count):
    rng = np.random.default_rng(0)
    Phi = rng.normal(size=(count, 40, 4)) * [1, 2, 1, 3]
    return Phi, Phi @ TRUTH + 0.3 * rng.normal(size=(count, 40))


@pytest.mark.slow
@pytest.mark.parametrize("name", PRIORS)
def test_batches_and_gradients(name, x64, quick_compile):
    prior, (Phi, z) = PRIORS[name](), problems(3)
    batch = jax.jit(jax.vmap(sj.kernels.spade, (0, 0, None)))(Phi, z, prior)
    assert not batch.status.any()
    np.testing.assert_allclose(batch.p_value[1], sj.fit(Phi[1], z[1], prior).p_value, rtol=1e-4)

    def total(response):
        return jnp.sin(sj.kernels.spade(Phi[0], response, prior).theta_hard).sum()

    both, step = jax.jit(jax.value_and_grad(total)), 1e-3 * (z[1] - z[2])
    difference = (both(z[0] + step)[0] - both(z[0] - step)[0]) / 2
    assert float(both(z[0])[1] @ step) == pytest.approx(float(difference), rel=1e-3)


@pytest.mark.slow
def test_float32_agrees_with_float64():
    prior, (Phi, z) = PRIORS["text"](), problems(1)
    decision = jax.jit(sj.kernels.spade)(Phi[0], z[0], prior)
    assert decision.status == 0
    assert decision.p_value == pytest.approx(sj.fit(Phi[0], z[0], prior).p_value, abs=2e-3)


def test_a_set_with_no_point_sets_a_status(x64):
    prior, (Phi, z) = sj.priors.from_text("[a]^2 + [b]^2 = -1", "a, b, c, d"), problems(1)
    decision = jax.jit(sj.kernels.spade)(Phi[0], z[0], prior)
    assert decision.status == sj.kernels.Status.NOT_CONVERGED
    assert np.isnan(decision.p_value)
    assert not decision.rejected
