import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from spade_jax.kernels.primitives import linalg

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")


def system(size, rows):
    rng = np.random.default_rng(size)
    design = rng.standard_normal((rows, size))
    return design.T @ design, rng.standard_normal((2, size))


@pytest.mark.parametrize("size", [1, 2, 27])
def test_cholesky_and_substitution_agree_with_lapack(size):
    gram, right = system(size, rows=50)
    lower = np.linalg.cholesky(gram)
    assert_allclose(linalg.cholesky(gram), lower, atol=1e-12)
    assert_allclose(linalg.solve_lower(lower, right), np.linalg.solve(lower, right.T).T)
    assert_allclose(linalg.solve_transposed(lower, right), np.linalg.solve(lower.T, right.T).T)


@pytest.mark.parametrize(("size", "rows"), [(1, 5), (2, 5), (7, 20), (7, 3), (7, 0)])
def test_shifted_solves_agree_with_lapack_even_for_a_singular_matrix(size, rows):
    (gram, right), shifts = system(size, rows), np.array([0.01, 1.0, 1e4])
    solutions = jax.jit(linalg.solve_shifted)(gram, shifts, np.stack(3 * [right]))
    for shift, solution in zip(shifts, solutions, strict=True):
        assert_allclose(solution.T, np.linalg.solve(gram + shift * np.eye(size), right.T), 1e-9)


def test_power_sums_agree_with_numpy():
    x, y = points = np.random.default_rng(0).standard_normal((2, 37))
    expected = [[np.sum(x**i * y**j) * (i + j <= 6) for j in range(7)] for i in range(7)]
    assert_allclose(linalg.power_sums(points, 6), expected)


def test_every_path_of_cholesky_reads_the_lower_half_alone():
    matrix, lower = np.array([[4.0, np.nan], [2.0, 5.0]]), [[2.0, 0.0], [1.0, 2.0]]
    exported = jax.export.export(jax.jit(linalg.cholesky))(matrix)
    value, change = jax.jvp(linalg.cholesky, (matrix,), (matrix,))
    assert_allclose(
        [linalg.cholesky(matrix), exported.call(matrix), value, 2 * change], 4 * [lower]
    )
