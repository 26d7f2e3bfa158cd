"""Batching with the batch axis last must compute just what ``jax.vmap`` does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from spade_jax import kernels
from spade_jax.kernels.lanes import vmap_last

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")
PRIOR = kernels.Prior.from_constraints([[1, -1, 0], [0, 1, 1]], [0.5, 0])


def random_walk(x):
    def step(key, scale):
        key, part = jax.random.split(key)
        return key, scale * jax.random.normal(part)

    return lax.scan(step, jax.random.key((abs(x[0, 0]) * 1e6).astype(int)), x[0])[1]


# Every axis of x is as long as the batch, so that a mistaken axis raises no error by its shape.
FUNCTIONS = {
    "arithmetic": lambda x: jnp.where(x > 0, jnp.tanh(x) ** 2, x[0, 0]) * jnp.arange(4),
    "reductions": lambda x: (x.sum(), x.max(0), x.min(1), (x > 0).any(0), (x > -1).all(), x.prod()),
    "layout": lambda x: (x.T[::-1, 1::2], x.reshape(2, 8), jnp.stack([x, x.T], -1), jnp.unstack(x)),
    "joins": lambda x: (jnp.pad(x, 1), jnp.pad(x, 1, constant_values=x[0, 0]), jnp.split(x, 2, 1)),
    "products": lambda x: (x @ x, x[0] @ np.eye(4), jnp.einsum("ij,ji,ik->ki", x, x, x)),
    "products of other types": lambda x: ((x > 0) @ (x < 0), (3 * x).astype(int) @ x),
    "long products": lambda x: (jnp.tile(x, (12, 1)).T @ jnp.sin(jnp.tile(x, (12, 1)))).sum(0),
    "long sums": lambda x: jnp.tile(x, (12, 1)).sum(0),
    "indexing": lambda x: (x[x[0].argmax()], x.at[x[1].argmin()].set(1), x[np.array([2, 0])]),
    "order": lambda x: (jnp.sort(x), jnp.cumsum(x, 0), jnp.median(x)),
    "empty": lambda x: (x[:0].sum(0), x[:, :0] @ x[:0]),
    "constant": lambda x: jnp.ones(4),
    "bits": lambda x: lax.bitcast_convert_type(x, jnp.uint32),
    "scan": lambda x: lax.scan(
        lambda c, r: ((c[0] + 1, c[1] * r), c), (0, jnp.ones(4)), x, None, True
    ),
    "counted loop": lambda x: lax.fori_loop(0, 3, lambda i, y: y.at[i].add(y[i + 1]), x),
    "open loop": lambda x: lax.while_loop(lambda y: y.sum() < 99, lambda y: 2 * abs(y), x**3),
    "branch": lambda x: lax.cond(x[0, 0] > 0, jnp.sin, jnp.transpose, x),
    "lapack": lambda x: (jnp.linalg.solve(x, x[0]), jnp.linalg.eigvalsh(x + x.T)),
    "keys": random_walk,
    "gradient": jax.grad(lambda x: jax.nn.softplus(x @ x).sum()),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_any_function_agrees_with_vmap(name):
    x = np.random.default_rng(0).standard_normal((4, 4, 4))
    found = jax.jit(vmap_last(FUNCTIONS[name]))(x)
    expected = jax.jit(jax.vmap(FUNCTIONS[name], -1, -1))(x)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours, theirs, rtol=1e-11, atol=1e-13, strict=True)


def problems(count):
    rng = np.random.default_rng(count)
    return rng.standard_normal((count, 40, 3)), rng.standard_normal((count, 40))


def by_factor(Phi, z, alpha=0.05):
    """``spade`` without its batching rule."""
    return kernels.spade_from_factor(kernels.cholesky_factor(Phi, z), PRIOR, alpha)


def spade(Phi, z, alpha=0.05):
    return kernels.spade(Phi, z, PRIOR, alpha)


def total(decision):
    return jnp.sin(decision.theta).sum()


TRANSFORMS = {
    "vmap": lambda f: jax.vmap(f),
    "with a level each": lambda f: lambda Phi, z: jax.vmap(f)(Phi, z, jax.nn.sigmoid(z[:, 0])),
    "shared response": lambda f: lambda Phi, z: jax.vmap(f, (0, None))(Phi, z[0]),
    "shared design": lambda f: lambda Phi, z: jax.vmap(f, (None, 0))(Phi[0], z),
    "nested": lambda f: lambda Phi, z: jax.vmap(jax.vmap(f), (None, 0))(Phi, jnp.stack([z, -z])),
    "vmap of grad": lambda f: jax.vmap(jax.value_and_grad(lambda *data: total(f(*data)))),
    "grad of vmap": lambda f: jax.grad(lambda *data: total(jax.vmap(jax.jit(f))(*data)), (0, 1)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_large_batch_of_spade_is_unchanged_by_its_rule(name):
    data = problems(1100)  # not a whole number of blocks
    found, expected = (jax.jit(TRANSFORMS[name](f))(*data) for f in (spade, by_factor))
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-11, strict=True)
