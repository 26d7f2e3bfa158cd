"""No kernel launches more often on a GPU for a larger batch. The CUDA lowering shows that."""

import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spade_jax.kernels.primitives.accelerated import LARGEST_BATCHED, thin_qr, thin_svd

CATALOGUE = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "batched_kernels.py"))


def steps(kernel, problems):
    """The number of operations, and the bounds of the loops that have fixed ones."""
    text = kernel.lowered(problems, lowering_platforms=("cuda",)).as_text()
    for call in re.findall(r"custom_call @\w*(?:gesvd|geqrf|orgqr).* : \(tensor<([\dx]+)x", text):
        assert int(call.split("x")[-2]) <= LARGEST_BATCHED  # or cuSOLVER loops on the host
    tests = re.findall(r"\bcond \{(.*?)\} do \{", text, re.DOTALL)
    return text.count("stablehlo."), set(re.findall(r"dense<(\d+)>", "".join(tests)))


def grows(kernel):
    (few, short), (many, long) = steps(kernel, 1024), steps(kernel, 4096)
    return many > 1.2 * few or short != long  # JAX shares equal functions only while it holds them


@pytest.mark.slow
@pytest.mark.parametrize("name", CATALOGUE["KERNELS"])
def test_the_launches_do_not_grow_with_the_batch(name):
    assert not grows(CATALOGUE["KERNELS"][name])


def test_the_count_sees_a_loop_over_the_batch():
    kernel = CATALOGUE["Kernel"](jax.custom_batching.sequential_vmap(lambda Phi, z: z @ Phi))
    assert grows(kernel)


def hard_matrices(rows, columns):
    plain = np.random.default_rng(0).normal(size=(7, rows, columns))
    plain[1, :, 1], plain[2, :, 2], plain[3] = 0, plain[2, :, 0], 0
    plain[4] *= np.logspace(0, -12, columns)
    plain[5], plain[6] = plain[5] * 1e200, np.eye(rows, columns)
    return plain


@pytest.mark.parametrize("shape", [(200, 3), (3, 200), (60, 37), (40, 40)])
def test_the_svd_in_whole_arrays_is_lapack_s(shape, x64):
    matrices = hard_matrices(*shape)
    left, values, right = map(np.asarray, jax.vmap(thin_svd)(matrices))
    scale = abs(matrices).max((1, 2), keepdims=True) + 1e-300
    expected = np.linalg.svd(matrices, compute_uv=False)
    assert_allclose(values / scale[:, 0], expected / scale[:, 0], atol=1e-12)
    assert_allclose((left * values[:, None]) @ right / scale, matrices / scale, atol=1e-12)
    for vectors in left, right.mT:
        assert_allclose(vectors.mT @ vectors - np.eye(min(shape)), 0, atol=1e-12)
    assert np.isnan(thin_svd(jnp.asarray(matrices[0]).at[0, 0].set(np.nan))[1]).all()


def test_qr_in_whole_arrays_has_lapack_s_signs(x64):
    matrices = hard_matrices(50, 4)[[0, 1, 3, 4, 5, 6]]
    for ours, lapack_s in zip(jax.vmap(thin_qr)(matrices), np.linalg.qr(matrices), strict=True):
        assert_allclose(ours, lapack_s, rtol=1e-9, atol=1e-14)
