import numpy as np
import pytest
from scipy import linalg

from spade_jax import priors

A = np.random.default_rng(0).normal(size=(4, 4))
SHIFT = np.roll(np.eye(4), 1, axis=0)


@pytest.mark.parametrize(
    ("build", "dimension", "member"),
    [
        (lambda: priors.skew_symmetric(4), 6, A - A.T),
        (lambda: priors.symmetric(4), 10, A + A.T),
        (lambda: priors.diagonal(4), 4, np.diag(A[0])),
        (lambda: priors.banded(4, 1, 2), 12, np.tril(np.triu(A, -1), 2)),
        (lambda: priors.triangular(4), 10, np.triu(A)),
        (lambda: priors.triangular((4, 2), lower=True), 7, np.tril(A[:, :2])),
        (lambda: priors.toeplitz((4, 3)), 6, linalg.toeplitz(A[0], A[1, :3])),
        (lambda: priors.hankel(4), 7, linalg.hankel(A[0], A[1])),
        (lambda: priors.circulant(4), 4, linalg.circulant(A[0])),
        (lambda: priors.traceless(4), 15, A - np.trace(A) / 4 * np.eye(4)),
        (lambda: priors.row_sums(4, A.sum(axis=1)), 12, A),
        (lambda: priors.column_sums(4, 1), 12, A / A.sum(axis=0)),
        (lambda: priors.commuting(A), 4, A @ A),
        (lambda: priors.commuting([SHIFT, np.eye(4)[::-1]]), 3, SHIFT + SHIFT.T),
    ],
)
def test_dimension_and_a_member(build, dimension, member):
    prior = build()
    assert prior.dimension == dimension
    np.testing.assert_allclose(prior.constraints @ member.ravel(), prior.target, atol=1e-12)


def test_rounding_in_a_given_matrix_is_no_constraint():
    half_turn = [[np.cos(np.pi), -np.sin(np.pi)], [np.sin(np.pi), np.cos(np.pi)]]
    assert priors.commuting(half_turn).dimension == 4
    assert priors.commuting(np.diag([0.1 + 0.2, 0.3, 1])).dimension == 5


@pytest.mark.parametrize(
    "build",
    [
        lambda: priors.symmetric(0),
        lambda: priors.symmetric(2.5),
        lambda: priors.banded(3, -1),
        lambda: priors.row_sums(3, [1, 2]),
        lambda: priors.commuting(np.ones((2, 3))),
    ],
)
def test_refusals(build):
    with pytest.raises(ValueError, match=r"whole number|Give one|Expected one"):
        build()


def test_a_large_structure_offers_all_that_a_prior_does():
    large = priors.symmetric(11)
    written = large.linear("A test")
    assert all(hasattr(large, name) for name in dir(written) if not name.startswith("_"))
    assert large.equations() == written.equations()
    assert not (large.constraints @ large.basis).any()
    assert priors.diagonal(11).is_within(large)
    assert not large.is_within(priors.diagonal(11))
    assert large.rescaled(np.arange(1.0, 122)).dimension == 66
