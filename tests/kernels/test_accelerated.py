"""The accelerator's path, forced on a CPU, against the CPU's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from spade_jax import kernels
from spade_jax.kernels import Prior, Status
from spade_jax.kernels.internals import routine
from spade_jax.kernels.primitives import linalg

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")
DTYPES = [np.float32, np.float64]


@pytest.fixture
def both_paths(monkeypatch):
    """Runs a function on each problem. LAPACK stands in for cuSOLVER, and gets no batch."""

    def run(function, *batch):
        on_cpu = jax.jit(jax.vmap(function))(*batch)
        with monkeypatch.context() as patch:
            patch.setattr(routine.library, "is_loaded", lambda: False)
            patch.setattr(routine, "_lower_definition", routine._lower_for_accelerator)
            lowered = jax.jit(lambda *batch: jax.lax.map(lambda x: function(*x), batch)).lower(
                *batch
            )
        assert "potrf" in lowered.as_text()
        return jax.device_get([on_cpu, lowered.compile()(*batch)])

    return run


def designs(rng, conditions, rows, size):
    """Matrices with these condition numbers, whose columns are in very different units."""
    left = np.linalg.qr(rng.standard_normal((len(conditions), rows, size))).Q
    right = np.linalg.qr(rng.standard_normal((len(conditions), size, size))).Q
    values = np.asarray(conditions)[:, None, None] ** -np.linspace(0, 1, size)
    return (left * values) @ right * np.logspace(-3, 3, size)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("solver", ["cholesky", "qr"])
@pytest.mark.slow
def test_decisions_and_gradients_agree_on_hard_problems(both_paths, dtype, solver):
    rng, rows, size, eps = np.random.default_rng(0), 50, 7, np.finfo(dtype).eps
    power = 2 if solver == "cholesky" else 1
    # The error that each condition number allows lies well inside the range of one status.
    errors = np.array([eps, 30 * eps, 1e-11 if dtype == np.float64 else 1e-4, 2e-2, 10, *9 * [eps]])
    Phi = designs(rng, (errors / eps) ** (1 / power), rows, size).astype(dtype)
    z = rng.standard_normal(Phi.shape[:2], dtype)
    mask = np.ones(z.shape, bool)
    Phi[5, :, 3], Phi[6, :, 0], Phi[7] = 2 * Phi[5, :, 1], 0, 0
    Phi[8, 0, 0], z[9, 0], Phi[10, 0, 0] = np.nan, np.inf, np.finfo(dtype).max
    mask[11, 30:], Phi[11, 30:], mask[12, 4:] = False, np.nan, False
    z[13] = Phi[13] @ np.logspace(3, -3, size)
    prior = Prior.from_constraints(np.eye(size)[[1, 4]])

    def fit(Phi, z, mask):
        def loss(Phi, z):
            decision = kernels.spade(Phi, z, prior, solver=solver, mask=mask, gate=False)
            return jnp.sum(jnp.where(decision.status < 2, decision.theta, 0)), decision

        slopes, decision = jax.grad(loss, (0, 1), has_aux=True)(Phi, z)
        return decision, slopes

    (expected, slopes), (found, own_slopes) = both_paths(fit, Phi, z, mask)
    assert_array_equal(found.status, expected.status)
    assert set(found.status) == {Status.OK, Status.INACCURATE, Status.SINGULAR, Status.NOT_FINITE}
    assert_array_equal(found.rejected, expected.rejected)
    good = found.status < Status.SINGULAR
    assert_array_equal(found.noise_free[good], np.flatnonzero(good) == 13)
    for theirs, ours in zip((*expected[:3], *slopes), (*found[:3], *own_slopes), strict=True):
        for problem in [*np.flatnonzero(good), 5, 6, 7, 12]:
            scale = np.nan_to_num(abs(theirs[problem])).max()
            assert_allclose(ours[problem], theirs[problem], 0, 300 * errors[problem] * scale)


@pytest.mark.parametrize("dtype", DTYPES)
def test_dependent_vectors_are_passed_over_alike(both_paths, dtype):
    rng, eps = np.random.default_rng(1), np.finfo(dtype).eps
    # More vectors than dimensions, of which some are zero, repeated, or sums of earlier ones.
    vectors = rng.standard_normal((4, 9, 6), dtype) + 3 * np.eye(9, 6, dtype=dtype)
    vectors[1, 0], vectors[2, 2], vectors[3, ::2] = 0, vectors[2, 0] - vectors[2, 1], vectors[3, 0]
    others = rng.standard_normal((4, 2, 6), dtype)

    def factors(vectors, others):
        span = linalg.orthogonalise(vectors, others, 100 * eps**1.4 * linalg.squared_norm(vectors))
        return span, linalg.solve_lower(span.lower, vectors[:, 0])

    expected, found = both_paths(factors, vectors, others)
    assert_array_equal(
        found[0].lower.diagonal(0, 1, 2) == 0, expected[0].lower.diagonal(0, 1, 2) == 0
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, 0, 1000 * eps), found, expected)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_singular_matrix_keeps_its_root_and_an_indefinite_one_loses_a_pivot(both_paths, dtype):
    rows = np.random.default_rng(2).integers(-3, 4, (4, 5, 8)) + 5 * np.eye(5, 8)
    rows[1, :, 0], rows[2, :, 2] = 0, rows[2, :, 0] + rows[2, :, 1]
    matrices = (rows.mT @ rows).astype(dtype)
    matrices[3] -= 10 * np.eye(8, dtype=dtype)
    expected, found = both_paths(linalg.cholesky, matrices)
    assert_allclose(found[:3], expected[:3], 0, 1e4 * np.finfo(dtype).eps)
    assert_array_equal(np.count_nonzero(found[:3].diagonal(0, 1, 2), axis=1), 5)
    assert np.isfinite(found[3]).all()
    assert (found[3].diagonal() == 0).any()


def test_shifted_solves_agree(both_paths):
    rows = np.random.default_rng(3).standard_normal((4, 3, 5))
    shifts, right = np.tile([0.1, 10.0], (4, 1)), np.stack([rows, -rows], axis=1)
    assert_allclose(*both_paths(linalg.solve_shifted, rows.mT @ rows, shifts, right), atol=1e-12)


def test_the_program_for_an_accelerator_does_not_grow_with_the_terms():
    def operations(size):
        prior = Prior.from_constraints(np.eye(size)[: size // 2])
        slope = jax.grad(lambda Phi, z: kernels.spade(Phi, z, prior).theta.sum())
        traced = jax.jit(slope).trace(np.zeros((300, size)), np.zeros(300))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "dynamic_slice" not in text  # by which a loop would pick out each column
        return text.count("stablehlo.")

    assert operations(200) <= operations(20)
