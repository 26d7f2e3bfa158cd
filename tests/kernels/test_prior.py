import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

from spade_jax.kernels import Prior


@given(seed=st.integers(0, 2**16), rank=st.integers(0, 6), spread=st.sampled_from([0, 3, 6]))
def test_rank_counts_whatever_the_scale_of_rows_and_columns(seed, rank, spread):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(8, rank)) @ rng.normal(size=(rank, 6))
    point = rng.normal(size=6)
    weights, units = (10 ** rng.uniform(-spread, spread, size) for size in (8, 6))
    prior = Prior.from_constraints(weights[:, None] * rows * units, weights * (rows @ point))
    assert (prior.size, prior.dimension, prior.codimension) == (6, 6 - rank, rank)
    assert_allclose(
        rows @ (units * prior.offset - point), 0, atol=1e-8 * abs(units * prior.offset).max()
    )
    directions = units[:, None] * prior.basis
    assert_allclose(rows @ directions / np.linalg.norm(directions, axis=0), 0, atol=1e-9)


@given(seed=st.integers(0, 2**16), dimension=st.integers(1, 5))
def test_a_redundant_basis_and_its_constraints_are_one_prior(seed, dimension):
    rng = np.random.default_rng(seed)
    basis, point = rng.normal(size=(6, dimension)), rng.normal(size=6)
    rows = linalg.null_space(basis.T).T
    spanned = Prior.from_basis(basis @ rng.normal(size=(dimension, 7)), point)
    constrained = Prior.from_constraints(rows, rows @ point)
    assert spanned.dimension == dimension
    assert spanned.is_within(constrained)
    assert constrained.is_within(spanned)


def test_a_computed_projector_has_its_rank():
    normals = linalg.orth(np.random.default_rng(0).normal(size=(8, 3)))
    assert Prior.from_constraints(normals @ normals.T).codimension == 3
    assert Prior.from_basis(np.eye(8) - normals @ normals.T).codimension == 3


def test_a_row_that_may_be_rounding_counts_with_a_warning():
    with pytest.warns(UserWarning, match="still count as constraints"):
        assert Prior.from_constraints([[1, 0], [0, 1e-17], [0, 0]]).dimension == 0


def test_priors_intersect_nest_and_print():
    total = Prior.from_constraints([1, 1, 1], 1, names=["a", "b", "c"])
    both = total & Prior.from_constraints([0, 0, 2], 6)
    assert both.equations() == ["[a] + [b] = -2", "[c] = 3"]
    assert both.is_within(total)
    assert not total.is_within(both)
    assert not total.is_within(Prior.from_constraints([1, 1, 1], 2))
    assert str(Prior.from_basis(np.eye(2))) == "Prior that leaves 2 of 2 dimensions free"


def test_priors_of_one_shape_share_a_trace():
    traces = []

    @jax.jit
    def offset(prior):
        traces.append(prior.dimension)
        return prior.offset

    assert [offset(Prior.from_constraints([1, 0], r)).tolist() for r in (1, 2)] == [[1, 0], [2, 0]]
    assert traces == [1]


ONE = Prior.from_constraints([1, 0], 1, names="ab")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Prior.from_constraints([[1, 1], [2, 2]], [1, 3]), "contradict.*row 1"),
        (lambda: Prior.from_constraints([0, 0], 1), "contradict"),
        (lambda: Prior.from_constraints([[1, np.nan]]), r"R\[0, 1\] is NaN"),
        (lambda: Prior.from_constraints([1, 1], [1, 2]), "one value per row of R"),
        (lambda: Prior.from_constraints(np.ones((2, 2, 2))), "a column per coefficient"),
        (lambda: Prior.from_constraints([[1, 2], [3]]), "rectangular"),
        (lambda: Prior.from_constraints([1j, 1]), "real numbers"),
        (lambda: Prior.from_constraints([1, 1], names=["a"]), "1 names for 2"),
        (lambda: Prior.from_basis(np.eye(3), [1, 2]), "one value per row of B"),
        (lambda: jax.jit(Prior.from_constraints)(np.ones(2)), "outside jit"),
        (lambda: ONE & Prior.from_constraints([1, 0], 2), r"theta\[0\] = 2 cannot hold"),
        (lambda: ONE & Prior.from_constraints([1, 0, 0]), "2 coefficients and the other 3"),
        (lambda: ONE & Prior.from_constraints([1, 0], names="ba"), "same order"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
