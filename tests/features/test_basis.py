import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spade_jax.features import fourier, from_terms, polynomial


def test_counts_and_order():
    assert len(polynomial("x, y, z", 3).terms) == 20
    assert len(fourier("a, b", 2, interactions=True).terms) == 25
    assert fourier("a", inputs="u", constant=False).terms == ("sin(a)", "cos(a)", "u")
    basis = polynomial(["q", "dry mass"], 1, inputs=["u"])
    assert basis.names[basis.index("dry mass", "q")] == "`dry mass`[q]"
    assert basis.uses_input.tolist() == [False, False, False, True]


def test_numpy_points_give_numpy_float64():
    x = np.arange(12).reshape(2, 3, 2)
    q, p = x[..., 0], x[..., 1]
    values = polynomial("q, p", 2)(x)
    assert (type(values), values.dtype) == (np.ndarray, np.float64)
    np.testing.assert_array_equal(values, np.stack([q**0, q, p, q * q, q * p, p * p], axis=-1))


def test_jax_keeps_float32_where_float64_is_on(x64):
    basis = from_terms("q", "1, sqrt(2)*q, q^2.5, 2^q, max(q, 0)")
    assert jax.eval_shape(basis, jnp.ones((3, 1), jnp.float32)).dtype == jnp.float32


def test_static_argument_with_a_finite_gradient_at_zero():
    traces = []

    @jax.jit(static_argnums=0)
    def jacobians(basis, x):
        traces.append(basis)
        return jax.vmap(jax.jacrev(basis.field(jnp.array([0.0, 1, 0, -1, 0, -2]))))(x)

    for _ in range(2):
        result = jacobians(from_terms("q, p", "q, p, q^3"), jnp.array([[0.0, 0], [-1, 5]]))
    np.testing.assert_allclose(result, [[[0, 1], [-1, 0]], [[0, 1], [-7, 0]]])
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: from_terms("theta", "sin(thetta)"), "Did you mean 'theta'"),
        (lambda: from_terms("pi", "2*pi"), "backticks"),
        (lambda: from_terms("q", "q", inputs="q"), "twice"),
        (lambda: from_terms("q", ""), "no terms"),
        (lambda: polynomial("q", 1.5), "whole number"),
        (lambda: polynomial("a, b, c, d", 90), "Lower the degree"),
        (lambda: polynomial("q, p", 1)(np.ones((2, 3))), "last axis"),
        (lambda: polynomial("q, p", 1).field(np.ones((3, 2))), "6 coefficients"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
