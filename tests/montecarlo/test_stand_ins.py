"""What the engine puts in place of a trial's own operations, against JAX's results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.linalg import cho_solve, lu_factor, solve_triangular
from numpy.testing import assert_allclose, assert_array_equal

from spade_jax.kernels.internals.repairs import vectorised
from spade_jax.kernels.internals.routine import is_loaded

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")


def in_a_block(function, *batch):
    """The engine's results, those of JAX on one problem at a time, and the engine's program."""
    results = jax.tree.structure(jax.eval_shape(function, *(x[0] for x in batch)))

    def block(*batch):
        def replicate(i):
            return jax.tree.leaves(function(*(x[i] for x in batch)))

        return results.unflatten(vectorised(replicate, jnp.arange(len(batch[0])), "cpu"))

    lowered = jax.jit(block).lower(*batch)
    expected = jax.jit(lambda *batch: lax.map(lambda one: function(*one), batch))(*batch)
    return *jax.device_get([lowered.compile()(*batch), expected]), lowered.as_text()


def assert_agree(found, expected, roundings):
    """Each problem to so many roundings of its largest number. The same ones are not finite."""
    for (path, ours), theirs in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        for number, (own, wanted) in enumerate(zip(ours, theirs, strict=True)):
            where = f"{path} of problem {number}"
            assert np.isfinite(own).all() == np.isfinite(wanted).all(), where
            if np.isfinite(wanted).all():
                eps = np.finfo(own.dtype).eps if own.dtype.kind == "f" else 0
                assert_allclose(
                    own, wanted, 0, roundings * eps * max(abs(wanted).max(), 1), err_msg=where
                )


def factorisations(square, tall):
    symmetric, right = (
        square @ square.T - square[0, 0] * jnp.eye(len(square), dtype=square.dtype),
        tall[:2].T,
    )
    return {
        "solve": (jnp.linalg.solve(square, right), jnp.linalg.solve(square.T, right[:, 0])),
        "inv": jnp.linalg.inv(square),
        "gradient": jax.grad(lambda x: jnp.linalg.solve(x, right).sum())(square),
        "cholesky": cho_solve((lower := jnp.linalg.cholesky(symmetric), True), right),
        "factor": lower,
        "triangular": [
            lax.linalg.triangular_solve(
                square, right if left else right.T, left_side=left, lower=half, transpose_a=turned
            )
            for left in (False, True)
            for half in (False, True)
            for turned in (False, True)
        ],
        "unit": solve_triangular(square, right, unit_diagonal=True),
        "qr": tuple(jnp.linalg.qr(tall)),
        "eigenvalues": jnp.linalg.eigvalsh(square, UPLO="U", symmetrize_input=False),
        "singular values": jnp.linalg.svdvals(tall.T),
        "lstsq": jnp.linalg.lstsq(tall, jnp.sin(tall[:, 0])),
        "pinv": jnp.linalg.pinv(tall.T),
    }


@pytest.mark.parametrize(("dtype", "size"), [(np.float64, 5), (np.float32, 3), (np.float64, 17)])
@pytest.mark.slow
def test_factorisations_agree_on_regular_singular_and_nan_matrices(dtype, size):
    rng = np.random.default_rng(0)
    square = rng.standard_normal((11, size, size), dtype) + 2 * size * np.eye(size, dtype=dtype)
    tall = rng.standard_normal((11, 3 * size, size), dtype)
    square[1], tall[1] = 0, 0
    square[2, :, 1], tall[2, :, 1] = 0, 0
    square[3, -1, -1] = tall[3, -1, -1] = np.nan
    square[4], tall[4] = np.eye(size), -np.eye(3 * size, size)
    square[5, 0, 0] = 1000  # so that the symmetric matrix is indefinite
    found, expected, text = in_a_block(factorisations, square, tall)
    assert_agree(found, expected, roundings=300)
    assert ("lapack" not in text) == is_loaded()


def test_pivots_agree_and_dependent_columns_get_the_shortest_solution():
    rng = np.random.default_rng(1)
    square, tall = rng.standard_normal((9, 6, 6)), rng.standard_normal((9, 12, 4))
    tall[::2, :, 3], tall[0] = tall[::2, :, 0] - tall[::2, :, 1], 1e200 * tall[1]

    def solve(square, tall):
        return (
            lu_factor(square),
            jnp.linalg.slogdet(square),
            jnp.linalg.lstsq(tall, tall[:, 2])[::2],
        )

    assert_agree(*in_a_block(solve, square, tall)[:2], roundings=300)


@pytest.mark.parametrize(
    "columns",
    [
        [np.exp(-np.arange(8) / 5), np.zeros(8), np.ones(8), np.arange(8) / 7],
        [np.ones(8), [1.0, -1] * 4, [1.0, 1, -1, -1] * 2],
    ],
    ids=["zero column", "tied singular values"],
)
def test_the_gradient_of_lstsq_is_finite_where_that_of_jax_is(columns):
    def influence(scale, y):
        def slope(w):
            return jnp.linalg.lstsq(scale * np.transpose(columns) * w[:, None], y * w)[0][0]

        return jax.grad(slope)(jnp.ones(8))

    rng = np.random.default_rng(5)
    found, expected, _ = in_a_block(influence, 1 + rng.random(16), rng.normal(size=(16, 8)))
    assert np.isfinite(expected).any()
    assert_array_equal(np.isfinite(found), np.isfinite(expected))


def test_vectors_whose_signs_matter_stay_with_lapack():
    square = np.random.default_rng(2).standard_normal((5, 3, 3))
    found, expected, _ = in_a_block(
        lambda x: (jnp.linalg.eigh(x), jnp.linalg.svd(x, full_matrices=False)), square
    )
    assert_agree(found, expected, roundings=10)


def test_products_agree_in_every_layout():
    def products(x, y, cube):
        return [
            *(x.T @ x, x @ x.T, x.T @ y, y.T @ x, x.T @ y[:, 0], y[:, 0] @ x, x @ x[0]),
            *(x @ x[:3], x.T @ y[:, [0, 1, 0, 1, 0, 1, 0]].T, cube.transpose(2, 0, 1) @ y[:3]),
            jnp.einsum("ijk,ijl->ikl", cube, cube),
            jnp.einsum("ijk,kj->i", cube, x[:4]),
            jnp.einsum("ijk,jl->lki", cube, y[:3]),
            x.astype(int).T @ y.astype(int),
        ]

    rng = np.random.default_rng(3)
    found, expected, text = in_a_block(
        products, *(rng.standard_normal((9, *shape)) for shape in [(7, 3), (7, 2), (2, 3, 4)])
    )
    assert_agree(found, expected, roundings=20)
    assert ("spade_jax_cross" in text) == is_loaded()


@pytest.mark.parametrize(
    ("dtype", "count", "length"),
    [(np.float64, 9, 101), (np.float32, 2, 37), (np.float32, 17, 1), (np.float64, 5, 9001)],
)
def test_sorts_agree_with_ties_zeros_infinities_and_nan(dtype, count, length):
    rng = np.random.default_rng(4)
    keys = (3 * rng.standard_normal((count, length))).round(1).astype(dtype)
    keys[0] = rng.choice([np.nan, -np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0], length)

    def sorts(x):
        whole = jnp.nan_to_num(x, posinf=9, neginf=-9).astype(np.int32)
        return [
            *(jnp.sort(x), jnp.argsort(x), jnp.argsort(x, descending=True), jnp.median(x)),
            *(jnp.argsort(jnp.argsort(x)), jnp.sort(whole.astype(np.uint32))),
            *(jnp.lexsort((x, whole % 3)), jnp.sort(jnp.stack([x, -x], 1), axis=0)),
        ]

    found, expected, text = in_a_block(sorts, keys)
    jax.tree.map(assert_array_equal, found, expected)
    for place in 0, -1:  # the zeros and the NaNs keep their order too
        assert_array_equal(np.signbit(found[place]), np.signbit(expected[place]))
    assert ("stablehlo.sort" not in text) == is_loaded()


def test_the_numbers_of_jax_random_are_unchanged():
    def draws(seed):
        keys = jax.random.split(jax.random.key(seed), (2, 2))
        return [
            jax.random.key_data(keys),
            jax.random.uniform(keys[0, 0], (3, 5)),
            jax.random.uniform(keys[0, 1], (), np.float32),
            jax.random.bits(keys[1, 0], (7,), np.uint8),
            jax.random.permutation(keys[1, 1], 9),
        ]

    found, expected, text = in_a_block(draws, np.arange(6))
    jax.tree.map(assert_array_equal, found, expected)
    assert ("spade_jax_words" in text) == is_loaded()


def test_exponentials_agree_with_numpy_over_their_whole_range():
    x = np.random.default_rng(0).uniform(-1, 1, (4, 3, 67)) * [[1e-3], [3], [700]]
    x[0, 0, :8] = 0, 709.78, 709.79, -708, -1e300, np.inf, -np.inf, np.nan
    with jax.enable_x64(True), np.errstate(over="ignore"):
        found, _, text = in_a_block(jnp.exp, jnp.asarray(x))
        assert_allclose(found, np.exp(x), 3 * np.finfo(float).eps)
    assert found[0, 0, 0] == 1
    assert ("spade_jax_exponentials" in text) == is_loaded()


def collatz(start):
    """The turns that it takes to reach 1, which vary widely."""
    return lax.while_loop(
        lambda s: s[0] > 1,
        lambda s: (jnp.where(s[0] % 2, 3 * s[0] + 1, s[0] // 2), s[1] + 1),
        (start, 0),
    )[1]


def test_queued_loops_give_each_replication_its_own_result():
    def loops(start):
        def draw(state):
            key, own = jax.random.split(state[0])
            return key, state[1] + jax.random.uniform(own)

        return [
            collatz(start),
            jax.vmap(collatz)(start + jnp.arange(3)),
            lax.map(collatz, start + jnp.arange(2)),
            lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, collatz(s[1])), (0, start))[1],
            lax.while_loop(lambda x: x > 20, lambda x: x - 40 * collatz(x), start),
            lax.while_loop(lambda s: s[1] < 2, draw, (jax.random.key(start), 0.0))[1],
            collatz(27),
        ]

    found, expected, _ = in_a_block(loops, np.arange(1, 301))
    jax.tree.map(assert_array_equal, found, expected)


def test_a_block_does_not_wait_for_its_slowest_replication():
    lanes_run = []

    def count(x):
        lanes_run.append(len(x))
        return x - 1

    # A loop that shows its callback is never queued, so this one appears only under vmap.
    turn = jax.custom_batching.custom_vmap(lambda x: x - 1)
    turn.def_vmap(lambda _, __, x: (jax.pure_callback(count, x, x), True))

    def replicate(turns):
        return [lax.while_loop(lambda x: x > 0, turn, turns)]

    turns = np.where(np.arange(512) % 100 == 7, 50, 2).astype(np.int32)
    assert not jax.jit(lambda block: vectorised(replicate, block, "cpu"))(turns)[0].any()
    assert turns.sum() <= sum(lanes_run) < len(turns) * turns.max() / 5
