import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from spade_jax.kernels import Split
from spade_jax.nn import fit_field, fit_hamiltonian, fit_mlp
from spade_jax.nn.laws import equivariance, law_of_lift, named_law
from spade_jax.nn.separation import MOST_TERMS, Separation, separate
from spade_jax.nn.spans import chebyshev_products, forward_selection, simplest_degrees
from spade_jax.nn.verdict import (
    BlockEvidence,
    Predictions,
    Schedule,
    combined,
    most_violated,
    train_networks,
    verdict_on,
)
from spade_jax.studies import neural_fields
from spade_jax.studies.neural_fields import LIMITS

X = np.random.default_rng(0).normal(size=(200, 2))
STATES, KEPT, TESTED = 200, 20, 4
THIRD = np.array([[-0.5, -(0.75**0.5)], [0.75**0.5, -0.5]])


def turn(angle, states):
    plane = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    matrix = np.eye(states)
    matrix[: states // 2 * 2, : states // 2 * 2] = np.kron(np.eye(states // 2), plane)
    return matrix


def breach(name, field, x):
    """What the law says is zero, written without its lift."""
    slopes, size = jax.jacfwd(field)(x), len(x)
    quarter = np.kron([[0, 1], [-1, 0]], np.eye(size // 2))
    if name in ("gradient", "hamiltonian"):
        slopes = slopes if name == "gradient" else quarter @ slopes
        return slopes - slopes.T
    if name == "divergence-free":
        return jnp.trace(slopes)
    matrix = quarter if name == "quarter-turn" else turn(0.7, size)
    return field(matrix @ x) - matrix @ field(x)


@pytest.mark.parametrize(
    ("name", "states"),
    [("gradient", 3), ("divergence-free", 5), ("rotation", 5), ("quarter-turn", 4)],
)
def test_a_lift_obeys_its_law(x64, name, states):
    law, rng = neural_fields.law_of(name, states), np.random.default_rng(0)
    inner, outer = rng.normal(size=(7, states)), rng.normal(size=(*law.shape, 7))

    def field(x):
        return law.lift(lambda own: outer @ jnp.tanh(inner @ own + 0.3), x)

    value, zero = jax.jit(lambda x: (field(x), breach(name, field, x)))(rng.normal(size=states))
    assert abs(value).max() > 0.05
    np.testing.assert_allclose(zero, 0, atol=1e-12)


def test_the_compiled_gradient_of_a_rotation_in_three_states_is_right():
    rng, lift = np.random.default_rng(0), named_law("rotation", 3).lift
    shapes = [(500, 3), (3, 32), (32,), (32, 3), (3,)]
    x, *weights = (jnp.float32(0.3 * rng.normal(size=shape)) for shape in shapes)

    def loss(w):
        field = jax.vmap(lambda own: lift(lambda v: jnp.tanh(v @ w[0] + w[1]) @ w[2] + w[3], own))
        return jnp.mean((field(x) - 1) ** 2)

    # The fault that this guards against is in an optimisation. The fixture puts the setting back.
    jax.config.update("jax_disable_most_optimizations", False)
    backward, forward = (jax.jit(mode(loss))(weights) for mode in (jax.grad, jax.jacfwd))
    np.testing.assert_allclose(backward[0], forward[0], atol=1e-5)


@pytest.mark.parametrize("name", neural_fields.FIELDS)
def test_the_study_s_fields_obey_their_laws_until_gamma_breaks_them(x64, name):
    @jax.jit
    def broken_by(gamma):
        return abs(
            breach(name, lambda x: neural_fields.field(x[None], gamma, name)[0], X[:2].ravel())
        ).max()

    assert broken_by(0.0) < 1e-12 < 0.01 < broken_by(0.1)


def test_generators_give_their_whole_group(x64):
    # The mean over a triangle's six symmetries keeps x, and removes a constant and a swirl.
    lift = equivariance([THIRD, np.diag([1, -1])], 2).lift
    np.testing.assert_allclose(lift(lambda x: x + 1 + turn(np.pi / 2, 2) @ x, X[0]), X[0])


def test_the_tested_directions_are_the_polynomial_fields_that_break_the_law(x64):
    law = named_law("divergence-free", 2)
    found = jax.jit(lambda x: separate(law, x, 0 * x, 0 * x, jnp.ones(2)))(X)
    blocks = [block for (block,) in found.violating]
    # The divergence of a field of degree k has k terms of degree k - 1.
    assert [int(np.any(block, axis=1).sum()) for block in blocks[:2]] == [1, 2]
    spreading = (X - X.mean(axis=0)).ravel()
    assert abs(blocks[0][0] @ spreading) > 0.6 * np.linalg.norm(spreading)
    np.testing.assert_allclose(found.lawful @ np.vstack(blocks).T, 0, atol=1e-8)


def test_forward_selection_takes_the_candidates_that_matter_once_each(x64):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(12, 400))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    noise = rng.normal(size=400)
    noise -= np.linalg.lstsq(vectors.T, noise)[0] @ vectors
    # The fourth has an F statistic of about 4, which is too little.
    target = [9, 30, -5, 2] @ vectors[:4] + noise
    select = jax.jit(forward_selection, static_argnums=3)
    found = select(vectors[:1], np.vstack([vectors, vectors]), target, 16)
    expected = np.linalg.qr(vectors[:3].T)[0]
    np.testing.assert_allclose(found.T @ found, expected @ expected.T, atol=1e-12)


def test_forward_selection_finds_a_candidate_that_is_nearly_in_the_basis(x64):
    rng = np.random.default_rng(0)
    known, wanted, *others = np.linalg.qr(rng.normal(size=(400, 100)))[0].T
    # Each of the others is closer to what is left of the target, but explains far less of it.
    candidates = np.vstack([known + 0.05 * wanted, np.array(others) + 0.1 * wanted])
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    found = jax.jit(forward_selection, static_argnums=3)(known[None], candidates, wanted, 8)
    assert found[1] @ wanted == pytest.approx(1)


def test_the_candidates_are_chebyshev_products_that_favour_few_states(x64):
    degrees, state = simplest_degrees(6, MOST_TERMS), X[:3].ravel()
    assert len(np.unique(degrees, axis=0)) == MOST_TERMS
    for factors, degree in (1, 14), (2, 9), (3, 6), (4, 5):
        within = (np.count_nonzero(degrees, axis=1) == factors) & (degrees.sum(axis=1) <= degree)
        assert within.sum() == math.comb(6, factors) * math.comb(degree, factors)
    expected = special.eval_chebyt(degrees, np.tanh(0.6 * state)).prod(axis=1)
    found = jax.jit(lambda state: chebyshev_products(state, degrees))(state)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.fixture(scope="module")
def basis():
    return np.linalg.qr(np.random.default_rng(0).normal(size=(2 * STATES, KEPT + 2 * TESTED)))[0].T


def test_one_block_alone_gets_hotelling_s_test(x64, basis):
    error, block = np.random.default_rng(1).normal(size=2 * STATES), basis[:TESTED]
    separation = Separation(0 * basis[:1], [np.pad(block, ((0, 1), (0, 0)))[None]])
    found = jax.jit(lambda error: most_violated(separation, error, STATES))(error)
    scores = (block * error).reshape(TESTED, STATES, 2).sum(axis=2)
    mean, df = scores.mean(axis=1), STATES - TESTED
    t2 = STATES * mean @ np.linalg.solve(np.cov(scores), mean)
    assert (found.split.df_num, found.split.df_den) == (TESTED, df)
    expected = stats.f.sf(t2 * df / TESTED / (STATES - 1), TESTED, df)
    assert found.p_value == pytest.approx(expected, rel=5e-3)  # LEAST_ROOM is 1e-3


def test_the_blocks_together_keep_the_level_under_uneven_noise_and_have_power(x64, basis):
    rng, count = np.random.default_rng(1), 2000
    lawful, *blocks = np.split(basis, [KEPT, KEPT + TESTED])
    # Noise is loudest where a tested block is largest, which doubles a classical statistic.
    loudness = np.linalg.norm(blocks[0], axis=0) * STATES**0.5 / 1.4
    errors = loudness * rng.normal(size=(count, 2 * STATES)) + 50 * lawful[0]
    separation = Separation(lawful, [blocks[0][None], blocks[1].reshape(TESTED, 1, -1)])
    test = jax.vmap(lambda own: most_violated(separation, own, STATES).p_value < 0.05)
    rejects = jax.jit(lambda errors: test(errors).mean())
    assert rejects(errors) == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / count))
    assert rejects(errors + 7 * blocks[1][0]) > 0.95


@pytest.mark.parametrize("p_values", [[0.3], [0.0], [1.0], [0.1, 0.06, 0.2], [0.04, 0.9]])
def test_batches_of_rows_are_combined_as_fisher_does(x64, p_values):
    ones = jnp.ones((len(p_values), 1))
    counts, zeros = jnp.arange(1, len(ones) + 1), 0 * ones[:, 0]
    split = Split(ones, 0 * ones, ones, ones[:, 0], counts, 99 * counts, zeros, 0 * counts)
    found = jax.jit(combined)(BlockEvidence(split, jnp.array(p_values), ones), 0.05)
    with np.errstate(divide="ignore"):
        expected = stats.combine_pvalues(p_values).pvalue
    assert found.p_value == pytest.approx(expected, rel=1e-12)
    assert (found.rejected, found.df_num) == (expected < 0.05, np.argmin(p_values) + 1)


@pytest.mark.slow
def test_the_test_s_memory_is_bounded_however_many_the_rows(x64, quick_compile):
    law, rows = named_law("hamiltonian", 6), jax.ShapeDtypeStruct((200_000, 6), float)
    test = jax.jit(lambda x, y: verdict_on(Predictions(y / 2, y), x, y, law, 0.05))
    assert test.lower(rows, rows).compile().memory_analysis().temp_size_in_bytes < 4e9


def test_neither_an_exact_entry_nor_a_wild_row_decides_the_blend(x64):
    swirl, miss = 0.1 * X[:, 1], 0.02 * np.random.default_rng(1).normal(size=len(X))
    y = X + np.column_stack([swirl, 0 * swirl])
    # The lawful field is exact in the second entry, where the free one errs a little.
    free = y + np.column_stack([0 * miss, miss])
    best = swirl @ swirl / (swirl @ swirl + miss @ miss)
    free[0] += 2
    law = named_law("gradient", 2)
    found = jax.jit(lambda y: verdict_on(Predictions(X, free), X, y, law, 0.05))(y)
    # The wild row adds its gap of 2.8 to the others' 16, and its square would add 8 to their 2.
    assert 0.7 * best < found.shrinkage < best
    errors = [np.linalg.norm((own - y) / np.linalg.norm(y, axis=0)) for own in (free, X)]
    assert found.error_ratio == pytest.approx(errors[0] / errors[1])


def test_a_lift_of_one_s_own_is_seen_to_differentiate():
    assert law_of_lift(lambda g, x: 1e-12 * jax.grad(g)(x), (), 2, 2).differentiates
    assert not law_of_lift(lambda g, x: g(x) * x, (), 2, 2).differentiates


@pytest.mark.slow
def test_a_potential_that_keeps_rising_makes_the_better_network():
    """With tanh units, whose slope vanishes far out, the lawful network was the worse."""
    rng, law = np.random.default_rng(0), named_law("gradient", 2)
    wells = rng.normal(size=(4, 2))
    slope = jax.vmap(jax.grad(lambda x: jax.nn.logsumexp(-jnp.sum((x - wells) ** 2, axis=1))))

    @jax.jit
    def ratio(x, fresh, noise):
        y = slope(x) + 0.02 * noise
        networks = train_networks(jax.random.key(0), x, y, law, Schedule((32, 32), 300))
        lawful, free = (jnp.linalg.norm(own(fresh) - slope(fresh)) for own in networks)
        return lawful / free

    ratios = [ratio(*own) for own in rng.normal(size=(8, 3, 500, 2))]
    assert np.mean(ratios) + 3 * stats.sem(ratios) < 1


def test_the_study_s_beads_lose_energy_by_damping_alone(x64):
    @jax.jit
    def rate(x, gamma):
        return jax.jvp(neural_fields.energy, (x,), (neural_fields.field(x, gamma),))[1]

    x = X.reshape(-1, 4)
    q, p = x[:, :2], x[:, 2:]
    np.testing.assert_allclose(rate(x, 0.3), -0.3 * np.sum(p**2 / (1 + np.sin(q) ** 2), axis=1))


def test_no_small_polynomial_fits_the_bead(x64):
    q, p = (axis.ravel() for axis in np.meshgrid(*(np.linspace(-a, a, 80) for a in LIMITS)))
    truth = np.asarray(jax.jit(neural_fields.field)(np.column_stack([q, p]), 0.0))
    terms = np.column_stack([q**i * p**j for i in range(8) for j in range(8 - i)])
    error = np.sqrt(np.linalg.lstsq(terms, truth)[1].sum() / truth.size)
    assert error == pytest.approx(0.088, abs=5e-4)  # at degree 7, as the manual says


@pytest.mark.parametrize(
    ("x", "dxdt", "options", "message"),
    [
        (X[:, :1], X[:, :1], {}, "even number of columns"),
        (X, X[1:], {}, "a row per sample"),
        (X[:50], X[:50], {}, "too few"),
        (X, np.where(X[3, 1] == X, np.nan, X), {}, r"y\[3, 1\] is NaN"),
        (X + np.array([0, 1e6]), X, {}, "Column 1 .* barely varies"),
        (X, X, {"alpha": 5}, "alpha"),
        (X, X, {"hidden": []}, "one layer"),
    ],
)
def test_mistakes_are_named(x, dxdt, options, message):
    with pytest.raises(ValueError, match=message):
        fit_hamiltonian(jax.random.key(0), x, dxdt, **options)


def test_the_mlp_refuses_a_vector_of_targets():
    with pytest.raises(ValueError, match=r"\(n, outputs\)"):
        fit_mlp(jax.random.key(0), X, jnp.ones(len(X)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give a law"),
        ({"law": "gradient", "symmetries": [THIRD]}, "one lift that obeys both"),
        ({"law": "divergence free"}, "Did you mean 'divergence-free'"),
        ({"symmetries": [np.eye(3)]}, "each 2 by 2"),
        ({"symmetries": [2 * THIRD]}, "no finite group"),
        ({"symmetries": [turn(1.0, 2)]}, "use the law 'rotation'"),
        ({"symmetries": [np.eye(2)]}, "Every field obeys"),
        ({"law": lambda g, x: g(x) ** 2 * x}, "not linear"),
        ({"law": lambda g, x: g(x)}, "give its shape"),
    ],
)
def test_mistakes_in_the_law_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit_field(jax.random.key(0), X, X, **options)


@pytest.mark.parametrize("fit", [fit_mlp, fit_hamiltonian])
def test_the_networks_multiply_in_full_precision_which_a_gpu_must_be_asked_for(fit):
    def predictions(x):
        return fit(jax.random.key(0), x, x, hidden=[4, 4], steps=2)(x)

    text = jax.jit(predictions).trace(X).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert len(products) > 4
    assert all(line.count("HIGHEST") == 2 for line in products)
