import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spade_jax import kernels
from spade_jax.kernels import Prior

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")


@jax.jit
def split(Phi, z, prior):
    return kernels.split(kernels.cholesky_factor(Phi, z), prior)


def test_the_violation_is_what_the_prior_adds_to_the_residual(regression):
    z = regression.response(0.5)
    parts = split(regression.Phi, z, regression.prior)
    residual = z - regression.Phi @ regression.restricted(z, regression.R, regression.r)
    assert_allclose(np.sum(parts.violation**2), residual @ residual - regression.free(z).ssr)
    assert_allclose(regression.R @ parts.hard, regression.r, atol=1e-14)


def test_an_aligned_split_drops_the_last_columns(regression):
    z = regression.response()
    aligned = jax.jit(lambda *data: kernels.split_aligned(kernels.cholesky_factor(*data), 3))
    parts = aligned(regression.Phi, z)
    assert_allclose(parts.hard, [*np.linalg.lstsq(regression.Phi[:, :3], z)[0], 0, 0])
    assert_allclose(kernels.f_statistic(parts), regression.free(z).f_test(np.eye(5)[3:]).fvalue)


def test_two_splits_serve_a_sweep(regression):
    Phi, prior = regression.Phi, regression.prior
    signal = split(Phi, Phi @ regression.R[0], Prior.from_constraints(regression.R))
    swept = kernels.superpose(split(Phi, regression.response(), prior), signal, 0.7)
    direct = split(Phi, regression.response(0.7), prior)
    for field in ("free", "hard", "violation", "sigma2"):
        assert_allclose(getattr(swept, field), getattr(direct, field), atol=1e-12)
