"""Training cannot move a prior."""

import pickle
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import spade_jax as sj

SUMS_TO_ONE = sj.Prior.from_constraints([1, 1, 1], 1)
rng = np.random.default_rng(0)
X = rng.normal(size=(50, 3))
Y = X @ [0.5, 0.3, 0.2] + 0.1 * rng.normal(size=50)


class Model(eqx.Module):
    scale: jax.Array
    head: sj.nn.SpadeHead
    frozen: object
    static: sj.Prior = eqx.field(static=True)

    def __call__(self):
        x = X * self.scale[None]
        decisions = [sj.kernels.spade(x, Y, prior) for prior in (self.frozen, self.static)]
        return jnp.stack([own.theta_hard for own in (*decisions, self.head(x, Y[:, None])[1])])


@pytest.mark.filterwarnings("ignore:A JAX array is being set as static")
def test_an_optimiser_finds_nothing_of_a_prior_to_change():
    model = Model(jnp.ones(3), sj.nn.SpadeHead(SUMS_TO_ONE), SUMS_TO_ONE.frozen(), SUMS_TO_ONE)
    assert len(jax.tree.leaves(model)) == 1
    optimiser = optax.adamw(0.1, weight_decay=1.0)
    parameters = eqx.filter(model, eqx.is_inexact_array)
    nothing = jax.tree.map(jnp.zeros_like, parameters)
    model = eqx.apply_updates(
        model, optimiser.update(nothing, optimiser.init(parameters), model)[0]
    )
    np.testing.assert_allclose(model.scale, 0.9)
    np.testing.assert_allclose(eqx.filter_jit(Model.__call__)(model).sum(axis=1), 1, rtol=1e-6)


def test_a_prior_is_still_an_argument_of_vmap_and_gets_no_gradient_as_a_whole():
    def total(prior):
        return sj.kernels.spade(X, Y, prior).theta_hard.sum()

    priors = [sj.Prior.from_constraints([1, 1, 1], target) for target in (1, 2)]
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *priors)
    totals, gradients = jax.jit(jax.vmap(jax.value_and_grad(total)))(stack)
    np.testing.assert_allclose(totals, [1, 2], rtol=1e-6)
    assert not any(leaf.any() for leaf in jax.tree.leaves(gradients))

    def shifted(amount):
        offset, target = SUMS_TO_ONE.offset + amount / 3, SUMS_TO_ONE.target + amount
        return jax.jit(total)(replace(SUMS_TO_ONE, offset=offset, target=target))

    assert jax.jit(jax.grad(shifted))(0.0) == pytest.approx(1, rel=1e-5)


def test_no_gradient_reaches_the_prior_of_a_head_that_is_built_while_tracing():
    def total(prior):
        return sj.nn.SpadeHead(prior)(X, Y[:, None])[1].theta_hard.sum()

    assert not any(leaf.any() for leaf in jax.tree.leaves(jax.jit(jax.grad(total))(SUMS_TO_ONE)))


@pytest.mark.parametrize(
    "build",
    [
        lambda value: sj.Prior.from_constraints([1, 1], value),
        lambda value: sj.Prior.from_constraints([1, 1], value).frozen(),
        lambda value: sj.priors.inequalities([1, 1], value),
        lambda value: sj.priors.low_rank(3, value),
        lambda value: sj.priors.banded(20, value),
    ],
)
def test_priors_compare_by_value_so_a_static_one_compiles_once(build):
    assert len({build(1), build(1), pickle.loads(pickle.dumps(build(1))), build(2)}) == 2
