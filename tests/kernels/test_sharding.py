"""The kernels on two devices. JAX fixes their number when it starts, so this runs in a process."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spade_jax import kernels
from spade_jax import montecarlo as mc

pytestmark = pytest.mark.slow

PRIOR = kernels.Prior.from_constraints([1, -1, 0, 0])
STRICTER = kernels.Prior.from_constraints(np.eye(4)[:2])


def decisions(Phi, z):
    factor = kernels.qr_factor(Phi, z, z > -9)
    return [
        kernels.spade(Phi, z, PRIOR)[:5],
        kernels.spade(np.tile(np.eye(4), (3, 1)), z, PRIOR, geometry="euclidean").theta,
        kernels.discover(factor, [STRICTER]).theta,
    ]


def draws(words, a):
    key = jax.random.wrap_key_data(words)
    return mc.gamma(key, a), mc.normal(key, (2, 3)), mc.integers(key, (3,), 0, 5)


def compare_with_one_device():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((8, 12, 4), np.float32), rng.standard_normal((8, 12), np.float32)
    keys = rng.integers(99, size=(8, 2), dtype=np.uint32), 1 + data[1][:, 0] ** 2
    explicit, split = jax.make_mesh((2,), ("b",)), jax.P("b")

    def check(function, mesh, arguments, expected):
        found = jax.jit(function)(*jax.device_put(arguments, jax.NamedSharding(mesh, split)))
        jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-4, 1e-4), found, expected)

    for function, arguments in (jax.vmap(decisions), data), (jax.vmap(draws), keys):
        expected = jax.jit(function)(*arguments)
        mapped = jax.shard_map(function, mesh=explicit, in_specs=split, out_specs=split)
        for form in function, mapped:
            check(form, explicit, arguments, expected)
    slopes = jax.vmap(jax.grad(lambda Phi, z: kernels.spade(Phi, z, PRIOR).theta.sum(), 1))
    expected = jax.jit(slopes)(*data)
    with jax.set_mesh(explicit):
        check(slopes, explicit, data, expected)
    # Here the types name no mesh, so only the lowering can tell that there are two devices.
    automatic = jax.NamedSharding(jax.make_mesh((2,), ("b",), (jax.sharding.AxisType.Auto,)), split)
    free = jax.vmap(lambda *rows: kernels.free_fit(kernels.cholesky_factor(*rows)))
    spread = jax.jit(lambda *arrays: free(*jax.lax.with_sharding_constraint(arrays, automatic)))
    assert "custom_call @spade_jax" not in spread.lower(*data).as_text()
    assert_allclose(spread(*data), free(*data), 1e-4, 1e-4)
    one = data[0][0], data[1][0]
    check(
        lambda *rows: kernels.spade(*rows, PRIOR).theta,
        explicit,
        one,
        kernels.spade(*one, PRIOR).theta,
    )


def test_sharded_inputs_give_the_unsharded_answers():
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    subprocess.run([sys.executable, __file__], env=os.environ | settings, check=True)


if __name__ == "__main__":
    compare_with_one_device()
