"""The compiled routines against their definitions, and under JAX's transformations."""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels import Prior, Status
from spade_jax.kernels.internals import routine
from spade_jax.kernels.internals._cpu import build, library
from spade_jax.kernels.primitives import linalg

PRIOR = Prior.from_constraints([[1, -1, 0, 0], [0, 0, 1, 1]], [0.5, 0])
# Sizes lie on both sides of each width of vector, and of each limit for a problem in every lane.
BATCHES = st.sampled_from([0, 1, 3, 4, 9, 17])
DTYPES = st.sampled_from([np.float32, np.float64])

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.fixture
def compiled():
    """CI, or naming the instructions, makes a missing library a failure."""
    if not library.is_loaded():
        wanted = os.environ.get(library.SWITCH) or os.environ.get("CI")
        (pytest.fail if wanted not in (None, "0") else pytest.skip)(library.path_taken())


@pytest.fixture(scope="module")
def problems():
    rng = np.random.default_rng(0)
    return rng.standard_normal((6, 12, 4), np.float32), rng.standard_normal((6, 12), np.float32)


def both_paths(function, *arguments):
    """The results of compiled code, and those of the definitions, which an export holds."""
    exported = jax.export.export(jitted := jax.jit(function))(*arguments)
    assert "custom_call @spade_jax" not in exported.mlir_module()
    return jax.device_get([jitted(*arguments), exported.call(*arguments)])


def assert_same(compiled, defined, roundings):
    """Equal integers, NaN in the same places, and floats to so many roundings of the largest."""
    pairs = zip(jax.tree.leaves_with_path(compiled), jax.tree.leaves(defined), strict=True)
    for (path, ours), theirs in pairs:
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if ours.dtype.kind != "f":
            assert_array_equal(ours, theirs, err_msg=str(path))
            continue
        size = np.abs(theirs[np.isfinite(theirs)]).max(initial=1)
        assert_allclose(
            ours, theirs, 0, roundings * np.finfo(ours.dtype).eps * size, err_msg=str(path)
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("batch", [0, 1, 3, 1001])
def test_p_values_agree(dtype, batch):
    rng = np.random.default_rng(0)
    f, df_num, df_den = (
        10 ** rng.uniform(*span, batch).astype(dtype) for span in [(-2, 1.5), (-0.5, 3), (-0.5, 12)]
    )
    f[5:8] = [np.nan, np.inf, 0][: len(f[5:8])]
    with jax.enable_x64(dtype == np.float64):
        paths = both_paths(jax.vmap(kernels.f_p_value), f, df_num, df_den)
    assert_allclose(*paths, 500 * np.finfo(dtype).eps, np.finfo(dtype).tiny)


def every_dense_routine(design, responses):
    lower, whitened, _ = fit = linalg.normal_equations(design, responses)
    gram, shifts = linalg.gram(design), 1 + abs(design[:3, :1].ravel())
    right = jnp.broadcast_to(whitened, (len(shifts), *whitened.shape))
    return {
        "normal equations": fit,
        "gram": (gram, linalg.gram_of_rows(design.T)),
        "cholesky": linalg.cholesky(gram),
        "substitute": (
            linalg.solve_lower(lower, whitened),
            linalg.solve_transposed(lower, whitened),
        ),
        "shifted": linalg.solve_shifted(gram, shifts, right),
        "products": (
            linalg.combine(responses, design),
            linalg.inner(whitened, design),
            linalg.inner(design, lower),
            linalg.combine(design, lower),
            linalg.cross(design, responses.T),
        ),
        "orthogonalise": tuple(linalg.orthogonalise(design.T, responses)),
        "condition": linalg.condition(lower) if len(lower) else (),
        "power sums": linalg.power_sums(design.T[:2], 6) if len(lower) > 1 else (),
    }


@settings(max_examples=12)
@given(
    DTYPES,
    BATCHES,
    st.sampled_from([0, 1, 2, 5, 8, 17]),
    st.sampled_from([3, 16, 61]),
    st.sampled_from([0, 1, 5]),
    st.sampled_from([(0, 0), (0, None), (None, 0)]),
)
@example(np.float64, 9, 17, 3, 5, (0, 0))
@example(np.float32, 17, 17, 3, 5, (0, 0))
@example(np.float32, 33, 5, 3, 5, (None, 0))
@example(np.float64, 5, 67, 601, 5, (0, 0))
@example(np.float32, 2, 3, 20_001, 1, (0, None))
@pytest.mark.slow
def test_dense_routines_agree(dtype, batch, size, spare_rows, count, axes):
    rng, rows = np.random.default_rng(0), 3 * size + spare_rows
    shapes = [
        (batch,) * (axis == 0) + own
        for axis, own in zip(axes, [(rows, size), (count, rows)], strict=True)
    ]
    data = [rng.standard_normal(shape, dtype) for shape in shapes]
    with jax.enable_x64(dtype == np.float64):
        assert_same(*both_paths(jax.vmap(every_dense_routine, axes), *data), roundings=500)


@settings(max_examples=6)
@given(
    DTYPES,
    st.sampled_from(["cholesky", "qr"]),
    st.sampled_from([2, 5, 9]),
    st.sampled_from([13, 40]),
)
@example(np.float64, "cholesky", 9, 1001)
@example(np.float32, "qr", 9, 1001)
@pytest.mark.slow
def test_statuses_agree_and_a_bad_problem_spares_its_neighbours(dtype, solver, size, rows):
    rng = np.random.default_rng(1)
    Phi, z = rng.standard_normal((11, rows, size), dtype), rng.standard_normal((11, rows), dtype)
    Phi[0, :, -1], Phi[2, :, 0], Phi[3] = Phi[0, :, 0], 0, 0
    Phi[4, -1, -1], z[6, 0], Phi[7, 0, 0], Phi[8, 1, 0] = (
        np.nan,
        np.nan,
        np.inf,
        np.finfo(dtype).max,
    )
    prior = Prior.from_constraints(np.ones(size))
    batch = jax.vmap(lambda Phi, z: tuple(kernels.spade(Phi, z, prior, solver=solver)))
    with jax.enable_x64(dtype == np.float64):
        compiled, defined = (kernels.Decision(*fields) for fields in both_paths(batch, Phi, z))
    expected = np.full(11, Status.OK)
    expected[[0, 2, 3]], expected[[4, 6, 7, 8]] = Status.SINGULAR, Status.NOT_FINITE
    assert_array_equal(compiled.status, expected)
    assert_same(
        *(d._replace(noise_free=d.noise_free[expected == 0]) for d in (compiled, defined)), 2000
    )


@settings(max_examples=8)
@given(
    DTYPES, BATCHES, st.sampled_from([(), (0,), (1,), (7,), (3, 5), (3, 2, 3), (37, 2), (1031,)])
)
@example(np.float32, 17, (3, 2, 3))
@example(np.float64, 9, (3, 5))
@example(np.float64, 4, (1031,))
@pytest.mark.slow
def test_samplers_agree(dtype, batch, shape):
    def draw(words):
        key = jax.random.wrap_key_data(words)
        return [
            *map(jax.random.key_data, mc.split(key)),
            mc.uniform(key, shape),
            mc.normal(key, shape),
            mc.gamma(key, 1.0, shape),
            mc.permutation(key, int(np.prod(shape))),
        ]

    words = np.random.default_rng(2).integers(2**32, size=(batch, 2), dtype=np.uint32)
    with jax.enable_x64(dtype == np.float64):
        assert_same(*both_paths(jax.vmap(draw), words), roundings=20)


@pytest.mark.usefixtures("compiled")
def test_the_paths_that_agree_are_two(problems):
    text = jax.jit(jax.vmap(lambda *data: kernels.spade(*data, PRIOR))).lower(*problems).as_text()
    assert "spade_jax_normal_equations_float32" in text


@pytest.mark.parametrize("solver", ["cholesky", "qr"])
@pytest.mark.parametrize("grid_outside", [False, True])
def test_a_vmap_of_the_response_repeats_no_work_on_the_design(solver, grid_outside):
    rows, size, points, batch = 40, 13, 11, 3
    prior = Prior.from_constraints(np.eye(size)[:6])

    def fit(Phi, z):
        return kernels.spade(Phi, z, prior, solver=solver, geometry="euclidean").theta

    inner = jax.vmap(fit, (0, 0)) if grid_outside else jax.vmap(fit, (None, 0))
    both = jax.vmap(inner, (None, 1)) if grid_outside else jax.vmap(inner)
    given = np.zeros((batch, rows, size), "f"), np.zeros((batch, points, rows), "f")
    traced = jax.jit(both).trace(*given)
    for platform in ("cpu", "cuda"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        shapes = {tuple(map(int, s.split("x"))) for s in re.findall(r"tensor<([\dx]+)xf32>", text)}
        # Beside the two batch axes, no array has more than one axis: none holds a matrix a point.
        swept = [shape for shape in shapes if points in shape]
        assert max(sum(length > 1 for length in shape) for shape in swept) == 3


def test_nested_vmaps_on_any_axes_match_a_loop(problems):
    (Phi, z), fit = problems, jax.jit(lambda Phi, z: kernels.spade(Phi, z, PRIOR).theta)
    looped = np.array([[fit(design, response) for response in z] for design in Phi])
    by_design = jax.vmap(jax.vmap(fit, (None, 1)), (2, None))(Phi.transpose(1, 2, 0), z.T)
    by_response = jax.vmap(jax.vmap(fit, (0, None)), (None, 0), 1)(Phi, z)
    square = jax.vmap(jax.vmap(fit, (0, 0)), (0, None))(np.stack([Phi, Phi[::-1]]), z)
    assert_allclose(by_design, looped, atol=1e-5)
    assert_allclose(by_response, looped, atol=1e-5)
    assert_allclose(square, [looped.diagonal().T, looped[::-1].diagonal().T], atol=1e-5)


def test_other_transformations_match_least_squares(problems):
    Phi, z = (array[0] for array in problems)
    solver, factor = np.linalg.pinv(Phi), kernels.cholesky_factor(Phi, z)

    def free(z):
        return kernels.free_fit(kernels.cholesky_factor(Phi, z))

    for derivative in jax.jacfwd(free), jax.jacrev(jax.checkpoint(free)):
        assert_allclose(jax.jit(derivative)(z), solver, atol=1e-5)
    curvature = jax.jit(jax.hessian(lambda z: jnp.sum(free(z) ** 2) / 2))(z)
    assert_allclose(curvature, solver.T @ solver, atol=1e-5)
    transposed = jax.linear_transpose(
        lambda w: kernels.free_fit(factor._replace(whitened=w)), z[:4]
    )
    assert_allclose(transposed(z[:4])[0], np.linalg.solve(factor.lower, z[:4]), atol=1e-5)
    with jax.disable_jit():
        assert_allclose(free(z), solver @ z, atol=1e-5)
    any_batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 12"), np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(free)))(any_batch)
    assert_allclose(exported.call(problems[1]), problems[1] @ solver.T, atol=1e-5)


@pytest.mark.parametrize("trouble", ["switched off", "absent", "damaged"])
@pytest.mark.slow
def test_without_the_library_a_run_says_so_and_gives_the_same_numbers(trouble, tmp_path):
    package = Path(kernels.__file__).parents[1]
    shutil.copytree(package, tmp_path / "spade_jax", ignore=shutil.ignore_patterns("*.so"))
    if trouble == "damaged":
        library.library_path("baseline", tmp_path / "spade_jax/kernels/internals/_cpu").write_text(
            "none"
        )
    script = """
import spade_jax as sj
run = sj.run(lambda key, point: {"x": sj.montecarlo.normal(key)}, replications=100)
print(run.record["routines"], run.csv.split(",")[-4], sep="\\n")
"""
    environment = os.environ | {library.SWITCH: "0" if trouble == "switched off" else ""}
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True
    )
    path, mean = output.splitlines()
    reasons = {"switched off": "NATIVE=0", "absent": "C\\+\\+ compiler", "damaged": "do not load"}
    assert re.match(f"pure JAX .*{reasons[trouble]}", path)
    with jax.enable_x64(True):
        here = jax.vmap(mc.normal)(jax.random.split(jax.random.key(0), 100)).mean()
    assert float(mean) == pytest.approx(float(here), abs=1e-14)


def test_arrays_that_do_not_fit_together_never_reach_compiled_code(problems):
    Phi, z = problems
    factor = kernels.cholesky_factor(Phi[0], z[0])
    for call in [
        lambda: kernels.add_signal(factor, np.ones(5, "f")),
        lambda: kernels.free_fit(jax.vmap(kernels.cholesky_factor)(Phi, z)),
        lambda: kernels.gram_factor(Phi[0], z[0], 1.0, 12),
    ]:
        with pytest.raises(ValueError, match="do not fit together"):
            call()


@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_products_agree_with_numpy_on_both_sides_of_every_width(x64, dtype):
    rng = np.random.default_rng(0)
    shapes = rng.choice([1, 2, 3, 5, 8, 9, 16, 19, 37, 70], (40, 3))
    batches = rng.choice([1, 3, 9, 17], len(shapes))
    pairs = [
        (rng.standard_normal((batch, m, k), dtype), rng.standard_normal((batch, k, n), dtype))
        for batch, (m, k, n) in zip(batches, shapes, strict=True)
    ]

    def products(a, b, a_transposed, b_transposed):
        shared = jax.vmap(linalg.combine, (None, 0))(a[0], b)
        return shared, *(
            jax.vmap(product)(*factors)
            for product, factors in [
                (linalg.combine, (a, b)),
                (linalg.inner, (a, b_transposed)),
                (linalg.cross, (a_transposed, b)),
            ]
        )

    found = jax.jit(lambda given: [products(*four) for four in given])(
        [(a, b, a.mT, b.mT) for a, b in pairs]
    )
    for (a, b), results in zip(pairs, jax.device_get(found), strict=True):
        assert_same(results, (a[0] @ b, *3 * [a @ b]), roundings=50)


@pytest.mark.parametrize("machine", ["x86_64", "AMD64", "amd64", "arm64", "ARM64", "aarch64"])
def test_each_system_s_name_for_a_processor_gets_its_instruction_sets(machine):
    wide = ["avx2", "avx512"] * ("arm" not in machine.lower() and machine != "aarch64")
    assert build.instruction_sets_of(machine) == ["baseline", *wide]


def test_the_sources_use_no_constant_that_windows_lacks():
    for source in [*build.SOURCES.glob("*.h"), *build.SOURCES.glob("*.cc")]:
        assert not re.search(r"\bM_[A-Z]", re.sub("//.*", "", source.read_text()))


@pytest.mark.usefixtures("compiled", "x64")
@pytest.mark.timeout(120)
@pytest.mark.slow
def test_threaded_batches_finish_under_stress_and_match_one_thread(monkeypatch):
    rng = np.random.default_rng(0)
    Phi, z = rng.standard_normal((4, 1001, 24, 8)), rng.standard_normal((4, 1001, 24))

    def compiled_program():
        """Independent batches, which occupy every thread of the pool, some inside a loop."""
        fit = jax.vmap(lambda Phi, z: linalg.normal_equations(Phi, z)[1])

        def fits(Phi, z):
            return [*map(fit, Phi, z), jax.lax.map(lambda pair: fit(*pair), (Phi, z))]

        return jax.jit(fits).lower(Phi, z).compile()

    threaded = compiled_program()
    monkeypatch.setattr(routine, "MOST_BYTES_ON_ONE_THREAD", np.inf)
    single = compiled_program()
    assert ["64_threaded" in program.as_text() for program in (threaded, single)] == [True, False]
    given = jax.device_put((Phi, z))
    expected = jax.device_get(single(*given))

    def run(_):
        with jax.enable_x64(True):
            jax.tree.map(assert_array_equal, threaded(*given), expected)

    with ThreadPoolExecutor(8) as callers:
        list(callers.map(run, range(400)))
