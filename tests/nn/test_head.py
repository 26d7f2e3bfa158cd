import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from flax import nnx
from scipy import stats

from spade_jax import fit
from spade_jax.kernels import Prior, Status
from spade_jax.nn import SpadeHead, stream_factor

pytestmark = pytest.mark.usefixtures("x64")

ROWS, WIDTH = 24, 3
EVERY_ROW = np.ones(ROWS, bool)
R, r = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, -1.0]]), np.array([1.0, 0.0])
OPPOSITE = np.hstack([np.eye(WIDTH), np.eye(WIDTH)])  # two outputs that sum to zero
SINGLE = SpadeHead(Prior.from_constraints(R, r))
PAIR = SpadeHead(Prior.from_constraints(OPPOSITE))
NOISE = np.array([0.3, 1.0])


@nnx.jit
def solve(head, features, targets, mask=EVERY_ROW):
    return head(features, targets, mask=mask)


def pair_data(violation, seed=0, batch=()):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(*batch, ROWS, WIDTH))
    weights = np.outer([1.0, -2.0, 0.5], [1, violation - 1])
    return features, features @ weights + NOISE * rng.normal(size=(*batch, ROWS, 2))


def assert_share(rejected, expected):
    assert abs(np.mean(rejected) - expected) < 4 * np.sqrt(
        expected * (1 - expected) / len(rejected)
    )


@pytest.mark.parametrize(("violation", "rejected"), [(0.0, False), (1.0, True)])
def test_one_output_is_the_classical_test_and_estimate(violation, rejected):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(ROWS, WIDTH))
    z = features @ [violation - 1, 2, 2] + rng.normal(size=ROWS)
    predictions, decision = solve(SINGLE, features, z[:, None])

    free = sm.OLS(z, features).fit()
    test = free.f_test((R, r))
    hard = sm.GLM(z, features).fit_constrained((R, r)).params
    theta = hard + rejected * (1 - 1 / test.fvalue) * (free.params - hard)
    assert decision.rejected == rejected
    assert (decision.df_num, decision.df_den) == (2, ROWS - WIDTH)
    np.testing.assert_allclose([decision.f_statistic, decision.p_value], [test.fvalue, test.pvalue])
    np.testing.assert_allclose(decision.sigma2, [free.scale])
    np.testing.assert_allclose(predictions[:, 0], features @ theta)


def test_several_outputs_are_tested_each_with_its_own_noise():
    features, targets = pair_data(0.5)
    _, decision = solve(PAIR, features, targets)

    fits = [sm.OLS(z, features).fit() for z in targets.T]
    variances, total = np.array([fit.scale for fit in fits]), fits[0].params + fits[1].params
    wald = total @ np.linalg.solve(fits[0].cov_params() + fits[1].cov_params(), total) / WIDTH
    welch = (ROWS - WIDTH) * variances.sum() ** 2 / (variances**2).sum()
    hard = [fit.params - total * fit.scale / variances.sum() for fit in fits]
    np.testing.assert_allclose(decision.sigma2, variances)
    np.testing.assert_allclose([decision.f_statistic, decision.df_den], [wald, welch])
    np.testing.assert_allclose(decision.p_value, stats.f.sf(wald, WIDTH, welch))
    np.testing.assert_allclose(decision.theta_hard, np.concatenate(hard))


def test_under_vmap_each_problem_is_decided_alone_and_the_size_holds():
    features, targets = pair_data(0.0, batch=(4000,))
    targets[0, 0, 0] = np.nan
    features[1, :, 0] = features[1, :, 1]
    predictions, decisions = jax.jit(jax.vmap(PAIR))(features, targets)

    assert decisions.status[:3].tolist() == [Status.NOT_FINITE, Status.SINGULAR, Status.OK]
    assert np.isnan(predictions[:2]).all()
    np.testing.assert_allclose(predictions[2], solve(PAIR, features[2], targets[2])[0])
    assert_share(decisions.rejected[2:], 0.05)


def test_masked_rows_do_not_count_whatever_they_hold():
    features, targets = pair_data(0.5)
    mask = np.arange(ROWS) % 3 > 0
    fits = [sm.OLS(z, features[mask]).fit() for z in targets[mask].T]
    features[~mask], targets[~mask] = np.nan, np.inf
    predictions, decision = solve(PAIR, features, targets, mask)

    np.testing.assert_allclose(decision.theta_free, np.concatenate([fit.params for fit in fits]))
    np.testing.assert_allclose(decision.sigma2, [fit.scale for fit in fits])
    assert (predictions[~mask] == 0).all()
    assert solve(PAIR, features, targets, mask & (np.arange(ROWS) < 5))[1].status == Status.SINGULAR


def test_noise_free_outputs_get_no_verdict_from_rounding():
    features, _ = pair_data(0.0)
    for second, rejected in (-1.0, False), (-1.001, True):
        targets = features @ np.outer([1.0, -2.0, 0.5], [1, second])
        predictions, decision = solve(PAIR, features, targets)
        assert (decision.noise_free, decision.rejected) == (True, rejected)
        np.testing.assert_allclose(predictions, targets)


@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_gradients_match_finite_differences_on_both_sides_of_the_gate(ridge):
    head, mask = SpadeHead(PAIR.prior, ridge=ridge), np.arange(ROWS) > 3
    rng = np.random.default_rng(1)
    query = rng.normal(size=(5, WIDTH))

    @jax.jit
    @jax.value_and_grad
    def loss(rows, mask):
        predictions, _ = head(rows[:, :WIDTH], rows[:, WIDTH:], query, mask=mask)
        return jnp.sum(jnp.sin(predictions))

    for violation in 0.0, 0.5:
        features, targets = pair_data(violation)
        assert solve(PAIR, features, targets, mask)[1].rejected == (violation > 0)
        rows = np.where(mask[:, None], np.hstack([features, targets]), np.nan)
        steps = 1e-6 * np.eye(rows.size).reshape(-1, *rows.shape)
        rises = np.array([loss(rows + s, mask)[0] - loss(rows - s, mask)[0] for s in steps])
        np.testing.assert_allclose(loss(rows, mask)[1].ravel(), rises / 2e-6, atol=1e-7)

    # A problem that is all padding fails, and leaves the gradient of its batch alone.
    value, gradient = loss(rows, ~EVERY_ROW)
    assert np.isnan(value)
    assert (gradient == 0).all()


class TestRidge:
    RIDGE, FEATURES = 2.0, 30  # more than there are rows
    head = SpadeHead(Prior.from_constraints(np.eye(FEATURES)[:10]), ridge=RIDGE)

    def test_fits_and_degrees_of_freedom_are_those_of_ridge_regression(self):
        def ridge_fit(Phi, z):
            inverse = np.linalg.solve(Phi.T @ Phi + self.RIDGE * np.eye(Phi.shape[1]), Phi.T)
            return inverse @ z, np.trace(Phi @ inverse)

        rng = np.random.default_rng(0)
        features = np.tanh(rng.normal(size=(ROWS, 2)) @ rng.normal(size=(2, self.FEATURES)))
        targets = features[:, :1] + rng.normal(size=(ROWS, 1))
        _, decision = solve(self.head, features, targets)
        free, spent = ridge_fit(features, targets[:, 0])
        hard, _ = ridge_fit(features[:, 10:], targets[:, 0])
        np.testing.assert_allclose(decision.theta_free, free)
        np.testing.assert_allclose(decision.theta_hard, np.pad(hard, (10, 0)), atol=1e-12)
        np.testing.assert_allclose(decision.df_den, ROWS - spent)

    def test_a_ridge_that_leaves_no_residual_is_flagged(self):
        rng = np.random.default_rng(0)
        features = 100 * rng.normal(size=(ROWS, self.FEATURES))
        _, decision = solve(self.head, features, rng.normal(size=(ROWS, 1)))
        assert decision.status == Status.SINGULAR


def test_a_stream_is_decided_as_a_single_batch_is():
    features, targets = pair_data(0.5)
    batches = zip(np.split(features, [2, 11]), np.split(targets, [2, 11]), strict=True)
    streamed = nnx.jit(SpadeHead.decide)(PAIR, stream_factor(batches))
    for found, expected in zip(streamed, solve(PAIR, features, targets)[1], strict=True):
        np.testing.assert_allclose(found, expected)


def test_the_noise_keywords_mean_what_they_do_in_fit():
    (features, targets), weights = pair_data(0.5), np.arange(ROWS) % 4
    head = SpadeHead(PAIR.prior, covariance="hc3")
    _, decision = jax.jit(lambda w: head(features, targets, weights=w))(weights)
    right = fit(features, targets, head.prior, covariance="hc3", weights=weights)
    np.testing.assert_allclose([decision.p_value, *decision.theta], [right.p_value, *right.theta])
    with pytest.raises(ValueError, match="needs the rows"):
        head.decide(stream_factor([(features, targets)]))


def test_half_precision_features_are_solved_in_float32():
    half = jax.ShapeDtypeStruct((ROWS, WIDTH), jnp.bfloat16)
    predictions, _ = jax.eval_shape(SINGLE, half, half.update(shape=(ROWS, 1)))
    assert predictions.dtype == np.float32


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: SpadeHead(OPPOSITE), "Give a Prior"),
        (lambda: SpadeHead(PAIR.prior, alpha=5), "between 0 and 1"),
        (lambda: SpadeHead(PAIR.prior, ridge=-1), "zero or positive"),
        (lambda: PAIR(np.ones((9, 3)), np.ones(9)), r"\(rows, outputs\)"),
        (lambda: PAIR(np.ones((9, 3)), np.ones((9, 1))), "prior has 6 coefficients"),
        (lambda: PAIR(np.ones((3, 3)), np.ones((3, 2))), "give the head a ridge"),
        (lambda: PAIR(np.ones((9, 3)), np.ones((9, 2)), mask=np.ones(8)), "one flag per row"),
        (lambda: PAIR(np.ones((9, 3)), np.ones((9, 2)), np.ones((4, 2))), "fitted on 3 features"),
        (lambda: PAIR(np.ones((9, 3), complex), np.ones((9, 2))), "real numbers"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(mistake)


@pytest.mark.slow
def test_dependent_features_are_told_of_the_ridge():
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 100)[:, None]
    features = np.tanh(x * rng.normal(size=16) / 4 + rng.normal(size=16))
    targets, prior = x + 0.1 * rng.normal(size=x.shape), Prior.from_constraints(np.ones(16))
    _, decision = solve(SpadeHead(prior), features, targets, None)
    assert "ridge=1e-3" in Status(int(decision.status)).message
    predictions, _ = solve(SpadeHead(prior, ridge=1e-3), features, targets, None)
    assert abs(predictions - x).max() < 0.1
