"""The kernel takes the noise keywords of ``sj.fit``, under JAX's transforms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import signal

import spade_jax as sj
from spade_jax.kernels import Status
from spade_jax.kernels.covariances.clusters import Clusters

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")

ROWS = 48
rng = np.random.default_rng(0)
PHI = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 2))])
NOISE = signal.lfilter([1], [1, -0.5], rng.normal(size=(ROWS, 2)) @ [[1, 3], [0, 4]], axis=0)
Z = PHI @ [[1, 1], [1.5, 2], [0.4, -2]] + NOISE
WEIGHTS = rng.uniform(0.5, 2, ROWS) * ~np.isin(np.arange(ROWS), [0, 7, 8])
GROUPS = 10 * rng.integers(0, 12, ROWS) - 30
PANEL = {"panel": np.arange(ROWS) % 3, "time": 2020 - np.arange(ROWS) // 3}
PRIORS = {
    "linear": lambda: sj.Prior.from_constraints([[0, 1, 0], [0, 0, 1]], [1, 0]),
    "across": lambda: sj.Prior.from_constraints(np.hstack([np.eye(3), -np.eye(3)])[1:]),
    "one-sided": lambda: sj.priors.inequalities([[0, -1, 0], [1, 0, 0]], [-1, 0]),
    "curved": lambda: sj.priors.from_text("[a] * [b] = 1", "a, b, c"),
}
slow = partial(pytest.param, marks=pytest.mark.slow)
# The prior, the keywords that are static, and those that are traced.
CASES = [
    ("linear", {}, {"errors": 1 + WEIGHTS}),
    ("across", {"covariance": "multivariate"}, {"weights": WEIGHTS}),
    ("linear", {"bootstrap": 999}, {"clusters": GROUPS, "weights": WEIGHTS}),
    slow("across", {"covariance": "hac"}, PANEL | {"weights": WEIGHTS}),
    slow("across", {"covariance": "ar"}, PANEL | {"weights": WEIGHTS}),
    slow("one-sided", {"covariance": "cr2"}, {"clusters": GROUPS}),
    slow("curved", {"covariance": "hc2"}, {}),
]


def problem(name, static):
    key = {"key": jax.random.key(5)} if static.get("bootstrap") == 999 else {}
    prior = PRIORS[name]()
    return Z if name == "across" else Z[:, 0], partial(
        sj.kernels.spade, prior=prior, **static, **key
    )


@pytest.mark.parametrize(("name", "static", "traced"), CASES)
def test_a_batch_equals_fit_beside_a_problem_that_fails(name, static, traced):
    z, spade = problem(name, static)
    seed = {"seed": 5} if "bootstrap" in static else {}
    right = sj.fit(PHI, z, PRIORS[name](), **static, **traced, **seed)
    run = jax.jit(jax.vmap(lambda z, arrays: spade(PHI, z, **arrays), (0, None)))
    batch = run(np.stack([z, np.nan * z]), traced)
    assert batch.status.tolist() == [Status.OK, Status.NOT_FINITE]
    assert np.isnan(batch.p_value[1])
    assert not batch.rejected[1]
    for field in set(batch._fields) - {"status"}:
        found = getattr(batch, field)[0]
        np.testing.assert_allclose(found, getattr(right, field), 1e-7, 1e-12, err_msg=field)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "static"),
    [
        ("across", {"covariance": "multivariate", "weights": WEIGHTS}),
        ("linear", {"covariance": "ar", "lags": 2}),
        ("one-sided", {"covariance": "cr2", "clusters": GROUPS}),
        ("curved", {"covariance": "hc3"}),
    ],
)
def test_the_gradient_agrees_with_differences(name, static):
    z, spade = problem(name, static)

    @jax.jit
    def slope(step):
        def total(amount):
            decision = spade(PHI + amount * NOISE[::-1, :1] / 5, z + amount * z[::-1], gate=False)
            return jnp.sin(decision.theta).sum() + decision.f_statistic

        return jax.value_and_grad(total)(step)

    np.testing.assert_allclose(slope(0.0)[1], (slope(1e-4)[0] - slope(-1e-4)[0]) / 2e-4, rtol=2e-3)


def line(theta, x):
    return x @ theta


@pytest.mark.parametrize(
    ("name", "estimate"),
    [
        ("linear", lambda law: sj.kernels.spade(PHI, Z[:, 0], law, gate=False)),
        slow("linear", lambda law: sj.kernels.spade(PHI, Z[:, 0], law, geometry="euclidean")),
        slow("linear", lambda law: sj.kernels.select((PHI, Z[:, 0]), [law], covariance="hc3")),
        slow("linear", lambda law: sj.kernels.discover((PHI, Z[:, 0]), [law])),
        slow("linear", lambda law: sj.kernels.spade_model(line, PHI, Z[:, 0], np.ones(3), law)),
        slow("one-sided", lambda law: sj.kernels.spade(PHI, Z[:, 0], law, gate=False)),
    ],
)
def test_the_gradient_in_part_of_a_prior_agrees_with_differences(name, estimate):
    prior = PRIORS[name]()
    (first, *leaves), structure = jax.tree.flatten(prior)
    moves = np.random.default_rng(1)
    directions = [moves.normal(size=leaf.shape) for leaf in leaves]

    @jax.jit
    @jax.value_and_grad
    def slope(amounts):
        moved = map(lambda leaf, amount, to: leaf + amount * to, leaves, amounts, directions)
        return jnp.sin(estimate(structure.unflatten([first, *moved])).theta).sum()

    steps = 1e-5 * np.eye(len(leaves))
    differences = [(slope(step)[0] - slope(-step)[0]) / 2e-5 for step in steps]
    assert np.max(np.abs(differences)) > 1e-3
    np.testing.assert_allclose(slope(0 * steps[0])[1], differences, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "static", "traced"), [getattr(case, "values", case) for case in CASES]
)
def test_float32_stays_float32_and_nothing_is_promoted_implicitly(name, static, traced):
    z, spade = problem(name, static)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        decision = jax.eval_shape(spade, PHI.astype("f"), z.astype("f"), **traced)
    assert np.float64 not in [field.dtype for field in decision]


@pytest.mark.slow
def test_select_and_discover_take_the_rows_and_the_keywords():
    laws = {"both": PRIORS["linear"](), "one": sj.Prior.from_constraints([0, 0, 1])}
    options = {"covariance": "hc3", "weights": WEIGHTS}
    for name in "select", "discover":
        found = jax.jit(partial(getattr(sj.kernels, name), **options))(
            (PHI, Z[:, 0]), [*laws.values()]
        )
        right = getattr(sj, name)(PHI, Z[:, 0], laws, **options)
        np.testing.assert_allclose(found.p_values, list(right.p_values.values()))
        np.testing.assert_allclose(found.theta, right.theta, atol=1e-12)


def test_the_covariances_of_the_fits_are_those_of_statsmodels():
    z, covariance = Z[:, 0], jax.jit(sj.kernels.fit_covariance, static_argnames="covariance")
    robust = sm.OLS(z, PHI).fit(cov_type="HC3").cov_params()
    np.testing.assert_allclose(covariance(PHI, z, covariance="hc3"), robust)
    restricted = np.pad(sm.OLS(z, PHI[:, :2]).fit().cov_params(), (0, 1))
    np.testing.assert_allclose(covariance(PHI, z, sj.Prior.from_constraints([0, 0, 1])), restricted)


def test_times_that_are_traced_and_unusable_have_a_status():
    spade = jax.jit(problem("linear", {"covariance": "ar", "lags": 1})[1])
    steps = np.arange(ROWS)
    times = steps, steps // 2, steps + 17 * (steps > 9)
    found = [spade(PHI, Z[:, 0], time=time).status for time in times]
    assert found == [Status.OK, Status.IRREGULAR_TIME, Status.TOO_MANY_GAPS]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bootstrap": 99}, "Give it a key"),
        ({"weights": WEIGHTS[1:]}, "one per row"),
        ({"weights": WEIGHTS, "errors": 1.0}, "Leave weights out"),
        ({"covariance": "ar", "time": np.zeros(ROWS)}, "same time"),
        ({"cluster": GROUPS}, "Did you mean 'clusters'"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jax.eval_shape(problem("linear", keywords)[1], PHI, Z[:, 0])


def test_a_factor_cannot_take_a_keyword_that_needs_the_rows():
    def select(z):
        return sj.kernels.select(
            sj.kernels.qr_factor(PHI, z), [PRIORS["linear"]()], covariance="hc3"
        )

    with pytest.raises(ValueError, match="Give the rows in place of the factor"):
        jax.eval_shape(select, Z[:, 0])


def test_every_status_has_words():
    assert len({status.message for status in Status}) == len(Status)


@pytest.mark.parametrize(
    "labels", [[0, 1, 0, 2, 1], [0, 0, 2, 1, 2], [0, 1, 2, 0, -1], [7, 0, 1, 1, 0], [0, 1, 2, 2, 0]]
)
def test_clusters_are_numbered_as_they_first_appear_in_the_rows_that_count(labels):
    for used in np.arange(5) != np.array([[0], [1], [5]]):
        numbers, distinct = pd.factorize(np.array(labels)[used])
        for found in (of(np.array(labels), used) for of in (Clusters.of, jax.jit(Clusters.of))):
            assert np.asarray(found.numbers)[used].tolist() == numbers.tolist()
            assert found.count == len(distinct)
