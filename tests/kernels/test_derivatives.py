"""Each derivative rule, against differentiating the definition and against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from spade_jax.kernels.internals import routine
from spade_jax.kernels.primitives import linalg

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")

RNG = np.random.default_rng(0)
DESIGN, RESPONSES, VECTORS = (RNG.standard_normal(shape) for shape in [(7, 4), (5, 7), (5, 4)])
GRAM = DESIGN.T @ DESIGN
LOWER = np.linalg.cholesky(GRAM)
# Any change of DESIGN leaves the third column of DESIGN @ DEPENDENT in the span of the first two.
DEPENDENT = np.array([[1.0, 0, 1, 0], [0, 1, -2, 0], [0, 0, 0, 0], [0, 0, 0, 1]])
CASES = {
    "combine": (linalg.combine, RESPONSES, DESIGN),
    "inner": (linalg.inner, VECTORS[0], DESIGN),
    "cross": (linalg.cross, DESIGN, RESPONSES.T),
    "gram": (lambda x: (linalg.gram(x), linalg.gram_of_rows(x)), DESIGN),
    "cholesky": (linalg.cholesky, GRAM),
    "solve_lower": (linalg.solve_lower, LOWER, VECTORS),
    "solve_transposed": (linalg.solve_transposed, LOWER, VECTORS[0]),
    "solve_shifted": (linalg.solve_shifted, GRAM, np.array([0.5, 3]), VECTORS[:4].reshape(2, 2, 4)),
    "normal_equations": (linalg.normal_equations, DESIGN, RESPONSES),
    "orthogonalise": (linalg.orthogonalise, DESIGN.T, RESPONSES[:2]),
    "singular normal_equations": (
        lambda x, z: linalg.normal_equations(x @ DEPENDENT, z),
        DESIGN,
        RESPONSES[0],
    ),
    "singular orthogonalise": (
        lambda x, z: linalg.orthogonalise((x @ DEPENDENT).T, z, 1e-20),
        DESIGN,
        RESPONSES[0],
    ),
}


def flattened(name):
    """The case as a function from one vector to another, and the point at which to take it."""
    function, *arguments = CASES[name]
    point, unravel = ravel_pytree(arguments)
    return lambda x: ravel_pytree(function(*unravel(x)))[0], np.asarray(point)


def differences(function, point, step=1e-6):
    steps = step * np.eye(len(point))
    values = jax.jit(jax.vmap(function))(point + np.concatenate([steps, -steps]))
    return np.subtract(*np.split(np.asarray(values), 2)).T / (2 * step)


@pytest.mark.parametrize("name", CASES)
def test_both_modes_match_finite_differences(name):
    function, point = flattened(name)
    expected = differences(function, point)
    for jacobian in jax.jit(lambda x: (jax.jacfwd(function)(x), jax.jacrev(function)(x)))(point):
        assert_allclose(jacobian, expected, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_first_and_second_derivatives_match_those_of_the_definition(name, monkeypatch):
    def derivatives():
        function, point = flattened(name)
        slope = jax.grad(lambda x: jnp.sin(function(x)).sum())
        return jax.jit(lambda x: jax.jvp(slope, (x,), (jnp.cos(x),)))(point)

    by_rule = derivatives()
    monkeypatch.setattr(routine, "_apply", lambda call, *operands: call.by_definition(*operands))
    assert_allclose(by_rule, derivatives(), atol=1e-10)


@pytest.mark.parametrize("name", ["combine", "solve_lower", "normal_equations", "orthogonalise"])
@pytest.mark.parametrize("shared", [0, 1])
@pytest.mark.slow
def test_the_gradient_of_a_batch_in_an_operand_that_it_shares(name, shared):
    function, *arguments = CASES[name]
    batch = np.stack([scale * arguments[1 - shared] for scale in (1, 2, 3, 4, 5)])

    def loss(x):
        def one(own):
            operands = [x.reshape(arguments[shared].shape), own]
            return jnp.sin(ravel_pytree(function(*operands[:: 1 - 2 * shared]))[0]).sum()

        return jax.vmap(one)(batch).sum()

    point = arguments[shared].ravel()
    assert_allclose(jax.jit(jax.grad(loss))(point), differences(loss, point), 1e-5, 1e-5)


def test_a_gradient_runs_no_loop_on_an_exported_or_compiled_factor():
    function, point = flattened("normal_equations")
    slope = jax.jit(jax.grad(lambda x: function(x).sum()))
    assert not any(loop in str(slope.trace(point).jaxpr) for loop in ("scan", "while"))
    assert_allclose(jax.export.export(slope)(point).call(point), slope(point), atol=1e-12)
