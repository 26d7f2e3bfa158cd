import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spade_jax import kernels
from spade_jax.kernels import Status
from spade_jax.kernels.fitting.factor import triangular_factor
from spade_jax.kernels.internals._cpu import library

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")

cholesky_factor = jax.jit(kernels.cholesky_factor)
qr_factor = jax.jit(kernels.qr_factor)
free_fit = jax.jit(kernels.free_fit)


@jax.jit
def from_moments(Phi, z):
    return kernels.gram_factor(Phi.T @ Phi, z @ Phi, z @ z, len(z))


def from_triangle(Phi, z):
    triangle = np.linalg.qr(np.column_stack([Phi, z]), mode="r")
    return jax.jit(triangular_factor)(triangle, len(z))


@jax.jit
def from_batches(Phi, z):
    # The first batch has fewer rows than columns.
    return kernels.merge_factors(
        kernels.qr_factor(Phi[:3], z[:3]), kernels.qr_factor(Phi[3:], z[3:])
    )


@pytest.mark.parametrize(
    "factorise", [cholesky_factor, qr_factor, from_moments, from_triangle, from_batches]
)
def test_every_route_gives_the_factor_of_numpy_and_statsmodels(regression, factorise):
    Phi, z = regression.Phi, regression.response(1.0)
    factor, ols = factorise(Phi, z), regression.free(z)
    lower = np.linalg.cholesky(Phi.T @ Phi)
    assert type(factor) is kernels.Factor
    assert (factor.rows, factor.status) == (40, Status.OK)
    assert_allclose(factor.lower, lower, atol=1e-12)
    assert_allclose(factor.whitened, np.linalg.solve(lower, Phi.T @ z), atol=1e-11)
    assert_allclose(factor.rss, ols.ssr, rtol=1e-11)
    assert_allclose(free_fit(factor), ols.params, rtol=1e-11)


@pytest.mark.parametrize("factorise", [cholesky_factor, qr_factor])
def test_masked_rows_do_not_count_whatever_they_hold(regression, factorise):
    mask = np.arange(40) % 3 > 0
    Phi, z = regression.Phi, regression.response()
    factor = factorise(np.where(mask[:, None], Phi, np.nan), np.where(mask, z, np.inf), mask)
    theta, (rss,), *_ = np.linalg.lstsq(Phi[mask], z[mask])
    assert (factor.rows, factor.status) == (mask.sum(), Status.OK)
    assert_allclose(free_fit(factor), theta, rtol=1e-11)
    assert_allclose(factor.rss, rss, rtol=1e-11)


@pytest.mark.parametrize("factorise", [cholesky_factor, qr_factor])
@given(powers=st.lists(st.floats(-8, 14), min_size=5, max_size=5))
def test_the_units_of_the_columns_do_not_matter(regression, factorise, powers):
    units, z = 10.0 ** np.array(powers), regression.response()
    factor = factorise(regression.Phi * units, z)
    assert factor.status == Status.OK
    assert_allclose(free_fit(factor) * units, regression.free(z).params, rtol=1e-10)


def test_a_signal_can_be_added_to_a_factor(regression):
    factor = kernels.add_signal(qr_factor(regression.Phi, regression.noise), regression.inside)
    assert_allclose(free_fit(factor), regression.free(regression.response()).params, rtol=1e-11)


@pytest.mark.parametrize("factorise", [cholesky_factor, qr_factor])
def test_lost_digits_never_pass_as_ok(factorise):
    statuses = []
    for shift in np.geomspace(0.1, 1e4, 21):
        Phi = np.vander(shift + np.linspace(0, 1, 40), 5)
        lengths = np.linalg.norm(Phi, axis=0)
        factor = factorise(Phi, Phi @ (1 / lengths))
        statuses.append(int(factor.status))
        if factor.status == Status.OK:
            assert_allclose(free_fit(factor) * lengths, 1, rtol=1e-7)
    assert set(statuses) == {Status.OK, Status.INACCURATE, Status.SINGULAR}


def test_qr_solves_what_cholesky_cannot():
    Phi = np.vander(8 + np.linspace(0, 1, 40), 5)
    theta = 1 / np.linalg.norm(Phi, axis=0)
    assert cholesky_factor(Phi, Phi @ theta).status > Status.OK
    assert_allclose(free_fit(qr_factor(Phi, Phi @ theta)), theta, rtol=1e-7)


def test_the_residual_survives_a_signal_far_above_the_noise(regression):
    z = 1e7 * regression.Phi @ regression.inside + regression.noise
    rss = regression.free(regression.noise).ssr
    assert_allclose(cholesky_factor(regression.Phi, z).rss, rss, rtol=1e-6)
    assert from_moments(regression.Phi, z).status == Status.INACCURATE


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((4, 2)), np.ones(3)), r"must be \(n, p\) and \(n,\)"),
        ((np.ones((3, 4, 2)), np.ones((3, 4))), "use jax.vmap"),
        ((np.ones((4, 2)), np.ones(4), np.ones(3, bool)), "one flag per row"),
        ((np.ones((4, 2), np.float16), np.ones(4, np.float16)), "float32 or float64"),
        ((np.ones((4, 2), complex), np.ones(4)), "float32 or float64"),
    ],
)
def test_wrong_arrays_are_refused_while_tracing(arguments, message):
    for factorise in (kernels.cholesky_factor, kernels.qr_factor):
        with pytest.raises(ValueError, match=message):
            jax.eval_shape(factorise, *arguments)


@pytest.mark.parametrize("constant", [0.3, 0.7, 9.81, 293.15])
def test_a_tall_singular_design_is_never_ok(constant, monkeypatch):
    monkeypatch.setattr(library, "is_loaded", lambda: False)
    Phi = np.ones((30_000, 2), np.float32) * np.float32([1, constant])
    z = np.random.default_rng(0).standard_normal(len(Phi), np.float32)
    assert jax.jit(lambda *rows: kernels.cholesky_factor(*rows))(Phi, z).status > Status.OK


@pytest.mark.parametrize("level", [1e3, 1e4, 3e4, 1e5])
def test_noise_that_float32_takes_for_rounding_is_never_ok(level):
    x, y, noise = np.random.default_rng(0).standard_normal((3, 200))
    Phi = np.column_stack([np.ones(200), 20 + x, y]).astype(np.float32)
    factor = cholesky_factor(Phi, (level + x + y + noise).astype(np.float32))
    decision = kernels.spade_from_factor(factor, kernels.Prior.from_constraints([0, 0, 1]))
    assert decision.rejected == (decision.status == Status.OK) == (level == 1e3)
