"""Curved and one-sided priors, against closed forms and SciPy's optimisers."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import spade_jax as sj

NAMES = ["1", "x", "y", "w"]


def least_squares_under(Phi, z, constraint, start):
    found = optimize.minimize(
        lambda theta: np.mean((z - Phi @ theta) ** 2),
        start,
        method="SLSQP",
        constraints=constraint,
        tol=1e-14,
    )
    return found.x


def orthonormal(target, noise=0.05):
    """Data whose free fit is the target, and whose hard fit is the nearest point to it."""
    size = np.size(target)
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(60, size + 1)))[0]
    return frame[:, :-1], frame @ np.append(target, noise * np.sqrt(60 - size))


class TestCurved:
    @pytest.mark.parametrize("sign", [1, -1])
    @pytest.mark.parametrize("units", [1.0, 1e4])
    def test_text_finds_the_right_branch(self, regression, sign, units):
        truth = np.array([1, 2 * sign, 0.5 * sign, 0])
        Phi, z = regression(theta=truth)
        right = least_squares_under(Phi, z, {"type": "eq", "fun": lambda b: b[1] * b[2] - 1}, truth)
        scale = np.array([1, units, 1 / units, 1])
        result = sj.fit(Phi * scale, z, "[x] * [y] = 1", names=NAMES)
        np.testing.assert_allclose(result.theta_hard * scale, right, atol=1e-5)
        extra = np.sum((Phi @ (right - result.theta_free * scale)) ** 2)
        assert result.p_value == pytest.approx(stats.f.sf(extra / result.sigma2, 1, 56), rel=1e-3)
        assert "approximate" in str(result)

    @pytest.mark.parametrize(
        "options",
        [
            {"covariance": "hc3"},
            {"covariance": "ar"},
            {"bootstrap": 99},
            {"weights": np.arange(1, 61)},
            {"covariance": "cr2", "clusters": np.arange(60) % 12},
        ],
    )
    def test_every_covariance_tests_the_tangent(self, regression, options):
        Phi, z = regression(theta=(1, 2, 0.5, 0))
        curved = sj.fit(Phi, z, "[x] * [y] = 1", names=NAMES, **options)
        _, x, y, _ = curved.theta_hard
        tangent = sj.fit(Phi, z, sj.Prior.from_constraints([0, y, x, 0], 2), **options)
        assert curved.p_value == pytest.approx(tangent.p_value, rel=1e-3)

    def test_a_poor_start_is_no_rejection(self, regression):
        prior = sj.priors.from_function(lambda b: b[0] * b[1] ** jnp.arange(4), [1.0, 0.5])
        result = sj.fit(*regression(theta=-30 * (-2.0) ** np.arange(4), luck=0.3), prior)
        assert (result.df_num, result.rejected) == (2, False)

    def test_a_singular_point_has_no_verdict(self):
        with pytest.raises(ValueError, match="no verdict"):
            sj.fit(*orthonormal([0.0, 0.0]), "[x] * [y] = 0", names=["x", "y"])

    @pytest.mark.parametrize("sign", [1, -1])
    def test_orthogonal_is_the_polar_factor(self, sign):
        matrix = sign * np.random.default_rng(1).normal(size=(3, 3))
        result = sj.fit(*orthonormal(matrix), sj.priors.orthogonal(3))
        np.testing.assert_allclose(result.theta_hard, linalg.polar(matrix)[0].ravel(), atol=1e-5)
        assert result.df_num == 6

    def test_low_rank_is_the_truncated_decomposition(self):
        matrix = np.random.default_rng(1).normal(size=(3, 4))
        u, s, vt = np.linalg.svd(matrix)
        result = sj.fit(*orthonormal(matrix), sj.priors.low_rank((3, 4), 2))
        np.testing.assert_allclose(
            result.theta_hard, (u[:, :2] * s[:2] @ vt[:2]).ravel(), atol=1e-5
        )
        assert result.f_statistic == pytest.approx(s[2] ** 2 / 2 / 0.05**2)


class TestInequalities:
    @pytest.mark.parametrize("seed", range(8))
    def test_the_hard_fit_solves_the_quadratic_programme(self, regression, seed):
        rng, (Phi, z) = np.random.default_rng(seed), regression(seed)
        rows, inside = rng.normal(size=(6, 4)), np.array([0.25, 0.25, 0.25, 0.25])
        bounds = rows @ inside - rng.uniform(0, 0.3, 6)
        prior = sj.priors.inequalities(rows, bounds) & sj.Prior.from_constraints(np.ones(4), 1)
        limits = [
            optimize.LinearConstraint(rows, bounds),
            optimize.LinearConstraint(np.ones(4), 1, 1),
        ]
        right, result = least_squares_under(Phi, z, limits, inside), sj.fit(Phi, z, prior)
        np.testing.assert_allclose(result.theta_hard, right, atol=1e-6)
        assert len(result.active) == result.df_num - 1 == np.sum(rows @ right - bounds < 1e-6)

    def test_the_report_names_what_binds(self, regression):
        result = sj.fit(*regression(), "0 <= [x] <= 5, [w] >= 0", names=NAMES)
        assert (result.rejected, result.active) == (True, ("[w] >= 0",))
        assert "Active at the hard fit: [w] >= 0" in str(result)
        obeyed = sj.fit(*regression(), "[w] <= 0", names=NAMES)
        assert (obeyed.p_value, obeyed.active) == (1, ())
        np.testing.assert_allclose(obeyed.theta, obeyed.theta_free)

    def test_one_inequality_is_the_one_sided_t_test(self):
        result = sj.fit(*orthonormal([0.09, 1]), "[x] <= 0", names=["x", "y"])
        assert result.p_value == pytest.approx(stats.t.sf(1.8, 58))
        assert result.rejected

    @pytest.mark.parametrize(
        ("prior", "tau"),
        [
            ("[x] <= 0, [y] <= 0", 0.6),
            ("-0.05 <= [x] <= 0", 0.5),
            ("[x] <= 0, [x] + [y] <= 0", 0.6 / 2**0.5 / (1 - 2**-0.5)),
        ],
    )
    def test_a_near_inequality_holds_the_refinement_back(self, prior, tau):
        result = sj.fit(*orthonormal([0.09, -0.03]), prior, names=["x", "y"])
        assert result.p_value == pytest.approx(stats.t.sf(1.8, 58) / stats.norm.cdf(tau))

    def test_a_contradiction_is_refused(self, regression):
        with pytest.raises(ValueError, match="contradict"):
            sj.fit(*regression(), "[x] >= 1, [x] + [y] <= 0, [y] >= 0", names=NAMES)


@pytest.mark.parametrize("prior", ["[x] * [y] = 1", "[x] >= 0"])
def test_what_needs_a_linear_prior_says_so(regression, prior):
    Phi, z = regression()
    for decide in sj.select, sj.discover:
        with pytest.raises(ValueError, match="linear"):
            decide(Phi, z, {"law": prior}, names=NAMES)
    with pytest.raises(ValueError, match="linear"):
        sj.plan(Phi, prior, sigma=1.0, names=NAMES)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["orthogonal", "low_rank"])
def test_an_ill_conditioned_design_seldom_ends_in_a_local_minimum(law):
    """The truth obeys the law, so a hard fit that is worse than the truth is no minimum."""
    prior = sj.priors.orthogonal(3) if law == "orthogonal" else sj.priors.low_rank((3, 4), 1)
    rng, size, worse = np.random.default_rng(0), prior.size, 0
    for _ in range(300):
        mixing = rng.normal(size=(size, size)) * 10 ** rng.uniform(-2, 1, (size, 1))
        Phi, noise = rng.normal(size=(30, size)) @ mixing, 0.3 * rng.normal(size=30)
        product = np.outer(rng.normal(size=3), rng.normal(size=4))
        truth = stats.ortho_group.rvs(3, random_state=rng) if law == "orthogonal" else product
        z = Phi @ truth.ravel() + noise
        worse += np.sum((z - Phi @ sj.fit(Phi, z, prior).theta_hard) ** 2) > noise @ noise
    assert worse <= 6


@pytest.mark.slow
def test_a_large_orthogonal_matrix_is_a_weighted_procrustes_fit():
    """No small turn may lower the loss, in which each response has its own precision."""
    rng, side = np.random.default_rng(0), 12
    X, truth = rng.normal(size=(100, side)), stats.ortho_group.rvs(side, random_state=rng)
    Y = X @ truth.T + np.geomspace(0.01, 1, side) * rng.normal(size=X.shape)
    result = sj.fit(X, Y, sj.priors.orthogonal(side))
    hard, precisions = result.theta_hard.reshape(side, side), 88 / np.linalg.lstsq(X, Y)[1]

    def loss(matrix):
        return np.sum((Y - X @ matrix.T) ** 2 * precisions)

    turns = [linalg.expm(1e-5 * (turn - turn.T)) for turn in rng.normal(size=(20, side, side))]
    np.testing.assert_allclose(hard @ hard.T, np.eye(side), atol=1e-10)
    assert loss(hard) < min(loss(truth), *(loss(turn @ hard) for turn in turns))
    assert result.f_statistic == pytest.approx((loss(hard) - 88 * side) / 78, rel=0.05)


def test_an_orthogonal_matrix_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="limit is 32 by 32"):
        sj.priors.orthogonal(33)
