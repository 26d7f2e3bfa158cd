import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
import statsmodels.api as sm

from spade_jax import fit, kernels
from spade_jax.nn import SpadeHead, merge_across, stream_factor

pytestmark = pytest.mark.usefixtures("x64")

R = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, -1.0]])
PRIOR = kernels.Prior.from_constraints(R)
decide = jax.jit(kernels.spade_from_factor)


def regression(rows):
    rng = np.random.default_rng(0)
    Phi = rng.normal(size=(rows, 3))
    return Phi, Phi @ [-1.0, 1.0, 1.1] + rng.normal(size=rows)


def assert_is_the_single_fit(decision, Phi, z, rtol=1e-9):
    free = sm.OLS(z, Phi).fit()
    np.testing.assert_allclose(decision.theta_free, free.params, rtol)
    np.testing.assert_allclose(decision.f_statistic, free.f_test(R).fvalue, rtol)
    np.testing.assert_allclose(decision.sigma2, free.scale, rtol)
    assert (decision.df_den, decision.status) == (free.df_resid, kernels.Status.OK)


def test_uneven_batches_give_the_single_fit_even_if_empty_or_singular():
    Phi, z = regression(500)
    Phi[3:100, 0] = 0
    cuts = [1, 1, 3, 100, 350]
    factor = stream_factor(zip(np.split(Phi, cuts), np.split(z, cuts), strict=True))
    assert_is_the_single_fit(decide(factor, PRIOR), Phi, z)


def test_a_reader_may_mask_rows_and_reuse_its_buffer():
    Phi, z = regression(1024)
    z[::7] = np.nan

    def batches():
        buffer = np.empty((256, 4))
        for rows in np.split(np.column_stack([Phi, z]), 4):
            buffer[:] = rows
            yield buffer[:, :3], buffer[:, 3], np.isfinite(buffer[:, 3])

    kept = np.isfinite(z)
    assert_is_the_single_fit(decide(stream_factor(batches()), PRIOR), Phi[kept], z[kept])


def test_rounding_does_not_pile_up_in_float32():
    Phi, z = regression(200_000)
    with jax.enable_x64(False):
        factor = stream_factor(zip(np.split(Phi, 1000), np.split(z, 1000), strict=True))
        decision = jax.device_get(decide(factor, PRIOR))
    assert decision.theta.dtype == np.float32
    assert_is_the_single_fit(decision, Phi, z, rtol=2e-5)


def test_merging_across_an_axis_gives_each_member_the_single_fit():
    Phi, z = regression(60)
    mask = np.arange(60) < 41  # the last member has one row

    def member(Phi, z, mask):
        return merge_across(kernels.qr_factor(Phi, z, mask), "rows")

    parts = Phi.reshape(3, 20, 3), z.reshape(3, 20), mask.reshape(3, 20)
    factors = jax.jit(jax.vmap(member, axis_name="rows"))(*parts)
    for index in range(3):
        factor = kernels.Factor(*(np.asarray(field)[index] for field in factors))
        assert_is_the_single_fit(decide(factor, PRIOR), Phi[mask], z[mask])


ACROSS = kernels.Prior.from_constraints(np.hstack([np.eye(3), -np.eye(3)]))


def correlated_responses():
    Phi, z = regression(60)
    return Phi, np.column_stack([z, z + 0.3 * np.random.default_rng(1).normal(size=60)])


def test_a_stream_or_an_axis_carries_the_cross_products_of_correlated_responses():
    Phi, z = correlated_responses()
    batches = list(zip(np.split(Phi, [1, 25]), np.split(z, [1, 25]), strict=True))
    across = jax.vmap(lambda *rows: merge_across(kernels.qr_factor(*rows), "n"), axis_name="n")
    merged = jax.jit(across)(Phi.reshape(3, 20, 3), z.reshape(3, 20, 2))
    residuals = z - Phi @ np.linalg.lstsq(Phi, z)[0]
    np.testing.assert_allclose(merged.rss[0], residuals.T @ residuals)

    multivariate = partial(kernels.spade_from_factor, prior=ACROSS, covariance="multivariate")
    found = jax.jit(multivariate)(stream_factor(batches, cross_products=True))
    right = fit(Phi, z, ACROSS, covariance="multivariate")
    for field in "theta", "theta_hard", "p_value", "df_den", "sigma2":
        np.testing.assert_allclose(getattr(found, field), getattr(right, field), err_msg=field)
    with pytest.raises(ValueError, match="cross_products=True"):
        multivariate(stream_factor(batches))


@pytest.mark.slow
@pytest.mark.parametrize(("covariance", "ridge"), [("multivariate", 0.5), ("classical", 0)])
def test_the_head_decides_from_cross_products_as_from_the_rows(covariance, ridge):
    rows, head = correlated_responses(), SpadeHead(ACROSS, covariance=covariance, ridge=ridge)
    streamed = jax.jit(head.decide)(stream_factor([rows], cross_products=True))
    for found, right in zip(streamed, jax.jit(head.__call__)(*rows)[1], strict=True):
        np.testing.assert_allclose(found, right)


ON_TWO_DEVICES = """
import jax, numpy as np
from spade_jax import kernels
from spade_jax.nn import merge_across, stream_factor

rows = np.random.default_rng(0).normal(size=(60, 4))
Phi, z = rows[:, :3], rows[:, 3]
theta, rss = np.linalg.lstsq(Phi, z)[:2]
mesh = jax.make_mesh((2,), ("rows",))
sharded = jax.shard_map(
    lambda Phi, z: merge_across(kernels.qr_factor(Phi, z), "rows"),
    mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P(),
)
spread = jax.device_put((Phi, z), jax.NamedSharding(mesh, jax.P("rows")))
dealt = stream_factor(zip(np.split(Phi, 3), np.split(z, 3)), jax.devices())
for factor in jax.device_get([jax.jit(sharded)(*spread), dealt]):
    np.testing.assert_allclose(np.linalg.solve(factor.lower.T, factor.whitened), theta)
    np.testing.assert_allclose([factor.rss, factor.rows], [rss[0], 60])
"""


@pytest.mark.slow
def test_rows_spread_over_devices_give_the_single_fit():
    # The number of devices is fixed when JAX starts.
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], env=os.environ | settings, check=True)


GOOD = regression(10)


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ([], "no rows"),
        ([(*GOOD, np.zeros(10, bool))], "no rows"),
        (GOOD, r"write \[\(Phi, z\)\]"),
        ([GOOD, (GOOD[0][:, :2], GOOD[1])], "Batch 1 .* the first has"),
        ([GOOD, (GOOD[0], GOOD[1][:9])], "In batch 1"),
        ([GOOD, (GOOD[0], np.full(10, np.nan)), GOOD], "Batch 1 .* holds NaN"),
    ],
)
def test_mistakes_are_named(batches, message):
    with pytest.raises(ValueError, match=message):
        stream_factor(batches)


def test_the_head_refuses_the_factor_of_a_vector():
    with pytest.raises(ValueError, match="one factor per output"):
        SpadeHead(PRIOR).decide(stream_factor([GOOD]))
