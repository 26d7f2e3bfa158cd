import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spade_jax.kernels.linalg import cholesky
from spade_jax.kernels.shifted import solve_shifted, tridiagonalise

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")


def system(size, rows):
    rng = np.random.default_rng(size)
    design = rng.standard_normal((rows, size))
    return design.T @ design, rng.standard_normal((size, 2))


@pytest.mark.parametrize("size", [1, 2, 27])
def test_cholesky_agrees_with_lapack_and_solves_further_columns(size):
    gram, right = system(size, rows=50)
    lower = np.linalg.cholesky(gram)
    expected = np.vstack([lower, np.linalg.solve(lower, right).T])
    assert_allclose(cholesky(np.hstack([gram, right])), expected, atol=1e-12)


@pytest.mark.parametrize(("size", "rows"), [(1, 5), (2, 5), (7, 20), (7, 3), (7, 0)])
def test_shifted_solves_agree_with_lapack_even_for_a_singular_matrix(size, rows):
    (gram, right), shifts = system(size, rows), np.array([0.01, 1.0, 1e4])

    @jax.jit
    def solve(matrix):
        reduced = tridiagonalise(matrix)
        turned, axes = reduced.columns[:, :2], reduced.columns[:, 2:]
        return axes, solve_shifted(reduced, shifts, turned[..., None].repeat(3, axis=-1))

    axes, solutions = solve(np.hstack([gram, right, np.eye(size)]))
    for shift, solution in zip(shifts, np.moveaxis(solutions, -1, 0), strict=True):
        expected = np.linalg.solve(gram + shift * np.eye(size), right)
        assert_allclose(axes.T @ solution, expected, rtol=1e-9)
