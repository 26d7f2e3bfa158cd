"""What holds for every kernel: transformations, types, shapes and other platforms."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from beartype import beartype
from jaxtyping import TypeCheckError, jaxtyped
from numpy.testing import assert_allclose

from spade_jax import kernels
from spade_jax.kernels import Prior
from spade_jax.kernels.primitives.linalg import matmul

PRIOR = Prior.from_constraints([[1, -1, 0, 0], [0, 0, 1, 1]], [0.5, 0])
WIDER = Prior.from_constraints([1, -1, 0, 0], 0.5)
FUNCTIONS = [name for name in kernels.__all__ if inspect.isfunction(getattr(kernels, name))]


def every_kernel(Phi, z, wrap=lambda kernel: kernel):
    """Run every kernel once, and return the results by name."""
    calls = {}

    def call(name, *arguments, **options):
        calls[name] = wrap(getattr(kernels, name))(*arguments, **options)
        return calls[name]

    x = z[0] ** 2
    factor = call("cholesky_factor", Phi, z)
    call("merge_factors", factor, call("qr_factor", Phi, z, z > -9))
    call("gram_factor", factor.lower, factor.whitened, x, 12)
    free = call("free_fit", call("add_signal", factor, z[:4]))
    parts = call("split", factor, PRIOR)
    call("superpose", parts, parts, x)
    call("split_aligned", factor, 2)
    call("euclidean_block", factor, PRIOR, free)
    weight = call("stein_weight", call("f_statistic", parts))
    call("minimax_weight", call("f_statistic", parts), 2, 9)
    call("shrink", parts.hard, free, weight)
    call("held_out_weight", Phi, z, free, parts.hard)
    call("step_up", call("f_p_value", z**2, 3, 8), x)
    call("f_critical", x, 3, 8)
    call("decide", parts, x)
    call("spade_from_factor", factor, PRIOR, geometry="euclidean")
    call("spade", Phi, z, PRIOR)
    call("fit_covariance", Phi, z, PRIOR)
    call("select", factor, [PRIOR])
    call("discover", factor, [PRIOR])
    call("partial_structure", factor, [PRIOR], z[:1])
    call("spade_model", lambda theta, rows: matmul(rows, theta), Phi, z, z[:4], PRIOR)
    call("spade_estimate", z[:4], matmul(Phi.T, Phi), PRIOR)
    call("crossover", x)
    call("gaussian_risks", x, x, 12, 4, 2)
    call("gaussian_crossover", x, 12, 4, 2)
    call("optimal_weight", x, x)
    call("soft_oracle_risk", x, x)
    call("oracle_bound", x, x, x)
    call("power", x, 2, 8)
    return calls


def floats(tree):
    return [x for x in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(x), jnp.floating)]


def shapes(dtype, *batch, rows=12, size=4):
    return [jax.ShapeDtypeStruct((*batch, *shape), dtype) for shape in [(rows, size), (rows,)]]


def test_every_kernel_is_covered_and_has_the_shapes_that_it_declares():
    def check(Phi, z):
        assert set(FUNCTIONS) <= set(every_kernel(Phi, z, jaxtyped(typechecker=beartype)))
        with pytest.raises(TypeCheckError):
            jaxtyped(kernels.shrink, typechecker=beartype)(z, z[:1], z[0])

    jax.eval_shape(check, *shapes(np.float32))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_vmap_and_grad_keep_the_type_under_strict_promotion(x64, dtype):
    def total(Phi, z):
        outputs = floats(every_kernel(Phi, z))
        assert {x.dtype for x in outputs} == {np.dtype(dtype)}
        return sum(map(jnp.sum, outputs))

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        gradients = jax.eval_shape(jax.vmap(jax.grad(total, (0, 1))), *shapes(dtype, 3))
    assert [gradient.dtype for gradient in gradients] == [dtype, dtype]


def test_lowering_for_accelerators_needs_no_host_and_rounds_no_product():
    traced = jax.jit(jax.vmap(every_kernel)).trace(*shapes(np.float32, 3))
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert not re.search("callback|infeed|outfeed", text)
        # cuSOLVER's other factorisations may loop over the batch on the host.
        assert set(re.findall(r"custom_call @(\w+)", text)) <= {"cusolver_potrf_ffi"}
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products
        assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


ESTIMATORS = {
    "gram": lambda Phi, z: kernels.spade(Phi, z, PRIOR),
    "euclidean by qr": lambda Phi, z: kernels.spade(
        Phi, z, PRIOR, geometry="euclidean", solver="qr"
    ),
    "select": lambda Phi, z: kernels.select(kernels.qr_factor(Phi, z), [PRIOR, WIDER]),
    "discover": lambda Phi, z: kernels.discover(kernels.qr_factor(Phi, z), [PRIOR, WIDER]),
}


@pytest.mark.parametrize(
    ("name", "dtype"), [(name, np.float32 if name == "gram" else np.float64) for name in ESTIMATORS]
)
@pytest.mark.slow
def test_gradients_on_both_sides_of_the_gate(x64, quick_compile, name, dtype):
    def summary(data):
        result = ESTIMATORS[name](data[:, :-1], data[:, -1])
        return jnp.sum(jnp.sin(result.theta)) + getattr(result, "p_value", 0), jnp.max(
            result.shrinkage
        )

    differentiate = jax.jit(jax.value_and_grad(summary, has_aux=True))
    rng = np.random.default_rng(0)
    Phi, noise, direction = (rng.normal(size=shape) for shape in [(12, 4), 12, (12, 5)])
    step, tolerance = (1e-6, 1e-6) if dtype == np.float64 else (2e-3, 2e-2)
    for theta, relaxed in ([0.5, 0, 1, -1], False), ([4, 0, 3, 1], True):
        exact = np.column_stack([Phi, Phi @ theta])
        data = exact + np.outer(noise, np.eye(5)[-1])
        (_, shrinkage), gradient = differentiate(data.astype(dtype))
        up, down = (
            differentiate((data + h * direction).astype(dtype))[0][0] for h in (step, -step)
        )
        assert (shrinkage > 0) == relaxed
        assert_allclose(np.vdot(gradient, direction), (up - down) / (2 * step), rtol=tolerance)
        assert np.isfinite(differentiate(exact.astype(dtype))[1]).all()


@pytest.mark.timeout(120)
@pytest.mark.parametrize(("count", "size"), [(500, 16), (2000, 32)])
def test_two_batches_in_one_program_finish(count, size):
    rng = np.random.default_rng(0)
    Phi = rng.standard_normal((2, count, size + 16, size), np.float32)
    z = rng.standard_normal((2, count, size + 16), np.float32)
    batch = jax.vmap(lambda *data: kernels.spade(*data, Prior.from_constraints(np.eye(size)[:4])))
    decisions = jax.jit(lambda Phi, z: [batch(Phi[i], z[i]) for i in range(2)])(Phi, z)
    for decision, design, response in zip(decisions, Phi, z, strict=True):
        assert_allclose(
            decision.theta_free[-1], np.linalg.lstsq(design[-1], response[-1])[0], atol=1e-4
        )
        assert abs(decision.rejected.mean() - 0.05) < 4 * np.sqrt(0.05 * 0.95 / count)


@pytest.mark.parametrize("solver", ["cholesky", "qr"])
def test_the_program_stays_small_at_200_terms(solver):
    prior = Prior.from_constraints(np.eye(200)[:51])
    fit = jax.jit(lambda *data: kernels.spade(*data, prior, solver=solver))
    text = fit.lower(*shapes(np.float32, rows=400, size=200)).as_text()
    # Unrolling any one loop over the terms would take several thousand operations.
    assert text.count("stablehlo.") < 3000
    assert "lapack" not in text  # which can deadlock in a batch


def test_float32_gradients_are_finite_in_small_units():
    rng = np.random.default_rng(0)
    Phi, z = (1e-6 * rng.standard_normal(shape, np.float32) for shape in [(200, 20, 4), (200, 20)])
    gradient = jax.grad(lambda Phi, z: kernels.spade(Phi, z, PRIOR).theta.sum(), (0, 1))
    assert all(np.isfinite(part).all() for part in jax.jit(jax.vmap(gradient))(Phi, z))
