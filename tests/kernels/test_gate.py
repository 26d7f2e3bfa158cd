import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

from spade_jax import kernels
from spade_jax.kernels import Prior, Status

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")

BOTH_SIDES = pytest.mark.parametrize(("violation", "rejected"), [(0.0, False), (0.5, True)])


@BOTH_SIDES
@pytest.mark.parametrize("solver", ["cholesky", "qr"])
def test_the_gram_decision_agrees_with_statsmodels(regression, spade, solver, violation, rejected):
    z = regression.response(violation)
    decision = spade(regression.Phi, z, regression.prior, solver=solver)
    ols, hard = regression.free(z), regression.restricted(z, regression.R, regression.r)
    test = ols.f_test((regression.R, regression.r))
    weight = (1 - 1 / test.fvalue) * rejected
    assert decision.rejected == (test.pvalue < 0.05) == rejected
    assert (decision.df_num, decision.df_den, decision.status) == (2, 35, Status.OK)
    assert_allclose(decision.theta_free, ols.params, rtol=1e-10)
    assert_allclose(decision.theta_hard, hard, rtol=1e-10)
    assert_allclose(decision.sigma2, ols.scale, rtol=1e-10)
    assert_allclose([decision.f_statistic, decision.p_value], [test.fvalue, test.pvalue], rtol=1e-9)
    assert_allclose(decision.shrinkage, weight, rtol=1e-10)
    assert_allclose(decision.theta, hard + weight * (ols.params - hard), rtol=1e-10)


@BOTH_SIDES
@pytest.mark.parametrize("gate", [True, False])
def test_the_euclidean_decision_follows_its_formula(regression, spade, gate, violation, rejected):
    z = regression.response(violation)
    decision = spade(regression.Phi, z, regression.prior, gate=gate, geometry="euclidean")
    ols, normals = regression.free(z), linalg.orth(regression.R.T)
    block = normals.T @ (ols.params - regression.inside)
    weight = max(0, 1 - np.trace(normals.T @ ols.cov_params() @ normals) / (block @ block))
    expected = ols.params - (1 - weight) * normals @ block
    if gate and not rejected:
        expected, weight = regression.restricted(z, regression.R, regression.r), 0
    assert decision.rejected == rejected
    assert_allclose(decision.shrinkage, weight, rtol=1e-10)
    assert_allclose(decision.theta, expected, rtol=1e-10)


def test_the_gate_opens_at_the_critical_value(regression):
    parts = jax.jit(lambda *data: kernels.split(kernels.qr_factor(*data), regression.prior))(
        regression.Phi, regression.response()
    )._replace(df_num=2, df_den=35)
    wanted = stats.f.isf(0.05, 2, 35) * np.array([0.1, 1 - 1e-9, 1 + 1e-9])

    @jax.jit
    @jax.vmap
    def decisions(statistic, alpha):
        stretch = (statistic / kernels.f_statistic(parts)) ** 0.5
        moved = parts._replace(violation=parts.violation * stretch)
        return (
            kernels.decide(moved),
            kernels.decide(moved, alpha),
            kernels.decide(moved, gate=False),
        )

    fixed, traced, ungated = decisions(wanted, np.full(3, 0.05))
    assert fixed.rejected.tolist() == traced.rejected.tolist() == [False, False, True]
    assert_allclose(fixed.shrinkage, [0, 0, 1 - 1 / wanted[2]])
    assert_allclose(ungated.shrinkage, [0, *(1 - 1 / wanted[1:])])


def test_no_constraints_and_p_of_them(regression, spade):
    z = regression.response(0.5)
    ols = regression.free(z)
    none = spade(regression.Phi, z, Prior.from_basis(np.eye(5)))
    assert (none.df_num, none.f_statistic, none.p_value, none.rejected) == (0, 0, 1, False)
    assert_allclose(none.theta, ols.params, rtol=1e-10)
    every = spade(regression.Phi, z, Prior.from_constraints(np.eye(5), regression.inside))
    assert_allclose(every.f_statistic, ols.f_test((np.eye(5), regression.inside)).fvalue, rtol=1e-9)
    assert_array_equal(every.theta_hard, regression.inside)


@pytest.mark.parametrize("solver", ["cholesky", "qr"])
@pytest.mark.parametrize(("violation", "statistic"), [(0.0, 0), (1e-9, np.inf), (1.0, np.inf)])
def test_rounding_gives_no_verdict_on_exact_data(regression, spade, solver, violation, statistic):
    theta = regression.inside + violation * regression.R[0]
    decision = spade(regression.Phi, regression.Phi @ theta, regression.prior, solver=solver)
    assert decision.noise_free
    assert (decision.f_statistic, decision.rejected) == (statistic, violation > 0)
    assert_allclose(decision.theta, theta, rtol=1e-12)


@pytest.mark.parametrize("solver", ["cholesky", "qr"])
@given(
    powers=st.lists(st.floats(-8, 14), min_size=5, max_size=5),
    row_powers=st.lists(st.floats(-6, 6), min_size=2, max_size=2),
    order=st.permutations(range(5)),
    violation=st.sampled_from([0.0, 0.5]),
    as_basis=st.booleans(),
)
def test_units_order_and_spelling_do_not_matter(
    regression, spade, solver, powers, row_powers, order, violation, as_basis
):
    units, weights = 10.0 ** np.array(powers), 10.0 ** np.array(row_powers)
    if as_basis:
        basis = linalg.null_space(regression.R) / units[:, None]
        prior = Prior.from_basis(basis[order], (regression.inside / units)[order])
    else:
        rows = weights[:, None] * regression.R * units
        prior = Prior.from_constraints(rows[:, order], weights * regression.r)
    z, Phi = regression.response(violation), (regression.Phi * units)[:, order]
    expected = spade(regression.Phi, z, regression.prior, solver=solver)
    # Rescaling keeps the prior's basis well conditioned in the units of the data.
    decision = spade(Phi / units[order], z, prior.rescaled(units[order]), solver=solver)
    assert_allclose(decision.theta, expected.theta[np.array(order)], rtol=1e-8)
    direct = spade(Phi, z, prior, solver=solver)
    assert direct.status == Status.OK
    assert_allclose(direct.theta * units[order], decision.theta, rtol=1e-6)
    assert_allclose(direct.f_statistic, expected.f_statistic, rtol=1e-6)


@given(scale=st.floats(-20, 20), order=st.permutations(range(40)))
def test_the_unit_of_the_response_and_the_order_of_rows_do_not_matter(
    regression, spade, scale, order
):
    z, unit = regression.response(0.5), 10.0**scale
    expected = spade(regression.Phi, z, regression.prior, solver="cholesky")
    prior = Prior.from_constraints(regression.R, unit * regression.r)
    decision = spade(regression.Phi[order], unit * z[order], prior, solver="cholesky")
    assert_allclose(decision.theta / unit, expected.theta, rtol=1e-9)
    assert_allclose(decision.p_value, expected.p_value, rtol=1e-8)


@pytest.mark.parametrize(("solver", "dtype"), [("cholesky", np.float32), ("qr", np.float64)])
def test_a_bad_problem_sets_its_own_status_and_leaves_the_batch_alone(regression, solver, dtype):
    Phi, z = np.tile(regression.Phi, (7, 1, 1)), np.tile(regression.response(0.5), (7, 1))
    batch = jax.jit(jax.vmap(lambda *data: kernels.spade(*data, regression.prior, solver=solver)))
    clean = batch(Phi.astype(dtype), z.astype(dtype))
    Phi[1, :, 4] = Phi[1, :, 0] + (5e-3 if dtype == np.float32 else 1e-10) * regression.noise
    Phi[2, :, 4] = Phi[2, :, 0] - Phi[2, :, 1]
    Phi[3, :, 2] = 0
    Phi[4, 7, 1], z[5, 3] = np.nan, np.inf
    mixed = batch(Phi.astype(dtype), z.astype(dtype))
    assert [Status(status).name for status in mixed.status.tolist()] == [
        "OK", "INACCURATE", "SINGULAR", "SINGULAR", "NOT_FINITE", "NOT_FINITE", "OK",
    ]  # fmt: skip
    assert np.isfinite(mixed.theta[1]).all()
    assert np.isnan(mixed.theta[2:6]).all()
    assert np.isnan(mixed.p_value[2:6]).all()
    assert not mixed.rejected[2:6].any()
    for before, after in zip(clean, mixed, strict=True):
        assert_array_equal(after[::6], before[::6])


def test_a_mask_that_leaves_too_few_rows_is_singular(regression, spade):
    data = (regression.Phi, regression.response(), regression.prior)
    decisions = [spade(*data, mask=np.arange(40) < rows) for rows in (0, 5, 12)]
    assert [int(d.status) for d in decisions] == [Status.SINGULAR, Status.SINGULAR, Status.OK]
    assert_allclose(decisions[2].p_value, stats.f.sf(decisions[2].f_statistic, 2, 7))


@pytest.mark.parametrize(
    ("rows", "columns", "options", "message"),
    [
        (5, 5, {}, "5 rows for 5 coefficients"),
        (40, 4, {}, "5 coefficients but Phi has 4 columns"),
        (40, 5, {"alpha": 1.0}, "between 0 and 1"),
        (40, 5, {"geometry": "flat"}, "'gram' or 'euclidean'"),
        (40, 5, {"solver": "svd"}, "'cholesky' or 'qr'"),
    ],
)
def test_refusals(regression, spade, rows, columns, options, message):
    with pytest.raises(ValueError, match=message):
        spade(np.ones((rows, columns)), np.ones(rows), regression.prior, **options)
