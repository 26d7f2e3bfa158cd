"""Correlated responses and large operators, against dense algebra and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from statsmodels.multivariate.manova import MANOVA
from statsmodels.regression.linear_model import OLS

import spade_jax as sj
from spade_jax import priors
from spade_jax.report.decision import decision_figure

SIDE = 11  # the least at which a square matrix is held as its structure


def correlated(rows, terms, responses, seed=0):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(rows, terms)) @ (
        np.eye(terms) + 0.3 * rng.normal(size=(terms, terms))
    )
    noise = rng.normal(size=(rows, responses)) + rng.normal(size=(rows, 1))
    return design, noise * rng.uniform(0.3, 3, responses)


class TestMultivariate:
    def test_one_term_in_every_response_is_hotellings_test(self):
        X, Y = correlated(30, 2, 3)
        prior = sj.Prior.from_constraints(np.kron(np.eye(3), [0, 1]))
        result = sj.fit(X, Y, prior, covariance="multivariate")
        table = MANOVA(Y, X).mv_test([("term", np.array([[0.0, 1]]))]).results["term"]["stat"]
        found = result.df_num, result.df_den, result.f_statistic, result.p_value
        assert found == pytest.approx(tuple(table.loc["Wilks' lambda"].iloc[1:]))
        residuals = Y - X @ np.linalg.lstsq(X, Y)[0]
        covariance = np.kron(residuals.T @ residuals / 28, np.linalg.inv(X.T @ X))
        np.testing.assert_allclose(result.cov_params(), covariance)

    def test_the_warning_names_it_and_it_ends_the_warning(self):
        data = *correlated(30, 2, 3), sj.Prior.from_constraints(np.kron(np.eye(3), [0, 1]))
        assert 'covariance="multivariate"' in " ".join(sj.fit(*data).warnings)
        assert "correlated" not in " ".join(sj.fit(*data, covariance="multivariate").warnings)

    def test_responses_that_sum_to_a_constant_have_no_verdict(self):
        X, Y = correlated(30, 2, 3)
        with pytest.raises(sj.NoVerdictError, match="Leave out a response"):
            sj.fit(X, Y - Y.mean(axis=1, keepdims=True), "z0[0] = 0", covariance="multivariate")

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("responses", "law"), [(2, priors.symmetric), (8, priors.skew_symmetric)]
    )
    def test_a_true_prior_is_rejected_at_its_level_on_30_rows(self, responses, law, x64):
        X, _ = correlated(30, responses, 1)
        Y = correlated(30 * 4000, 1, responses)[1].reshape(4000, 30, responses)
        prior = law(responses)
        test = jax.vmap(lambda y: sj.kernels.spade(X, y, prior, covariance="multivariate").rejected)
        assert abs(jax.jit(test)(Y).mean() - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 4000)


class TestAnExactResponseBesideNoisyOnes:
    @pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
    def test_the_kernel_takes_it_as_known(self, x64, dtype, tolerance):
        rng = np.random.default_rng(0)
        X = rng.normal(size=(20, 30, 2))
        Y = X @ [[1, 2], [0.5, 0.5]] + rng.normal(size=(20, 30, 1)) * [0, 1]
        prior = sj.Prior.from_constraints([0, 1, 0, -1])
        decide = jax.jit(jax.vmap(lambda x, y: sj.kernels.spade(x, y, prior)))
        found = decide(X.astype(dtype), Y.astype(dtype))
        alone = [OLS(y[:, 1], x).fit().f_test("x2 = 0.5").fvalue for x, y in zip(X, Y, strict=True)]
        np.testing.assert_allclose(found.f_statistic, alone, atol=tolerance)
        hard = [
            np.linalg.lstsq(x[:, :1], y[:, 1] - x[:, 1] / 2)[0] for x, y in zip(X, Y, strict=True)
        ]
        np.testing.assert_allclose(found.theta_hard[:, 2:3], hard, atol=tolerance)

    @pytest.mark.slow
    def test_a_large_matrix_gets_the_verdict_of_its_equations_or_a_status(self, x64):
        rng, prior = np.random.default_rng(0), priors.skew_symmetric(30)
        X, upper = rng.normal(size=(80, 30)), np.triu(np.ones((30, 30)), 1)
        Y = X @ (upper - upper.T) + rng.normal(size=(80, 30)) * (np.arange(30) > 0)
        assert abs(sj.fit(X, Y, prior).f_statistic - 1) < 4 * np.sqrt(2 / 465 + 2 / 1450)
        assert sj.kernels.spade(X, Y, prior).status == sj.kernels.Status.SINGULAR


class TestOperators:
    @pytest.mark.parametrize(
        ("prior", "residual"),
        [
            (priors.skew_symmetric(3), lambda a: a + a.T),
            (priors.toeplitz((3, 4)), lambda a: a[1:, 1:] - a[:-1, :-1]),
            (priors.circulant(3), lambda a: a - jnp.roll(a, (1, 1), (0, 1))),
        ],
    )
    def test_a_structure_writes_the_equations_that_its_law_gives(self, prior, residual):
        derived = priors.from_law(residual, (3, prior.size // 3), names=prior.names)
        assert prior.equations() == derived.equations()
        np.testing.assert_array_equal(prior.basis, derived.basis)

    @pytest.mark.parametrize(
        ("prior", "covariance"),
        [
            (priors.skew_symmetric(SIDE), "multivariate"),
            pytest.param(priors.circulant(SIDE), "classical", marks=pytest.mark.slow),
            pytest.param(priors.banded(SIDE, 1, 2), "multivariate", marks=pytest.mark.slow),
        ],
    )
    def test_it_is_generalised_least_squares_on_the_kronecker_product(self, prior, covariance):
        X, Y = correlated(60, SIDE, SIDE)
        result = sj.fit(X, Y, prior, covariance=covariance)
        free = np.linalg.lstsq(X, Y)[0]
        noise = (Y - X @ free).T @ (Y - X @ free) / (60 - SIDE)
        noise = noise if covariance == "multivariate" else np.diag(np.diagonal(noise))
        precision, basis = np.kron(np.linalg.inv(noise), X.T @ X), prior.basis
        spread = basis @ np.linalg.solve(basis.T @ precision @ basis, basis.T)
        np.testing.assert_allclose(
            result.theta_hard, spread @ precision @ free.T.ravel(), atol=1e-10
        )
        np.testing.assert_allclose(result.se_hard**2, np.diagonal(spread), atol=1e-12)
        rows = np.kron(np.eye(SIDE), X[0])
        band = result.predict(X[:1], "hard", interval="confidence")
        np.testing.assert_allclose(band["se"].iloc[0] ** 2, np.diagonal(rows @ spread @ rows.T))
        assert result.responses == tuple(f"z{index}" for index in range(SIDE))
        written = sj.fit(X, Y, prior.linear("a test"), covariance=covariance)
        assert result.p_value == pytest.approx(
            written.p_value, rel=0.02 if "band" in repr(prior) else 1e-9
        )
        assert result.equations[0].text == written.equations[0].text
        assert result.equations[0].t == pytest.approx(written.equations[0].t)

    @pytest.mark.slow
    def test_an_ill_conditioned_operator_is_fitted_and_its_report_is_a_page(self):
        rng, side = np.random.default_rng(0), 120
        X = rng.normal(size=(1200, side)) * np.geomspace(1, 1e-5, side)
        X = X @ np.linalg.qr(rng.normal(size=(side, side)))[0]
        A, noise = rng.normal(size=(side, side)), 1e-6 * rng.normal(size=(1200, side))
        A = A - A.T + np.outer(np.arange(side) == 7, np.arange(side) == 100)
        Y = X @ A.T + noise
        result = sj.fit(X, Y, priors.skew_symmetric(side))
        # The gradient of the weighted sum of squares is symmetric at the best skew matrix.
        hard = result.theta_hard.reshape(side, side)
        gradient = (Y - X @ hard.T).T @ X / result.sigma2[:, None]
        assert np.linalg.norm(gradient - gradient.T) < 1e-6 * np.linalg.norm(gradient)
        assert result.equations[0].text == "A[7,100] + A[100,7] = 0"
        assert len(str(result).splitlines()) < 50
        assert "Where the violation lies" in str(result)
        (image,) = decision_figure(result).axes[1].images
        assert image.get_array().shape == (side, side)
        exact = sj.fit(X, X @ (A - A.T).T, priors.skew_symmetric(side))
        assert (exact.noise_free, exact.rejected) == (True, False)

    @pytest.mark.slow
    def test_the_gradient_is_that_of_a_sylvester_equation(self, x64):
        X, Y = correlated(60, SIDE, SIDE)

        def by_hand(x):
            weights = (60 - SIDE) / np.linalg.lstsq(x, Y)[1]
            gram, moments = x.T @ x / weights[None], weights[:, None] * (Y.T @ x)
            right = (moments + moments.T) / np.outer(weights, weights)
            return linalg.solve_sylvester(gram.T, gram, right).ravel()

        def hard(x):
            return sj.kernels.spade(x, Y, priors.symmetric(SIDE)).theta_hard

        step = 1e-6 * X[::-1]
        slope = np.sum(jax.jit(jax.grad(lambda x: hard(x)[1]))(X) * step)
        assert slope == pytest.approx((by_hand(X + step) - by_hand(X - step))[1] / 2, rel=1e-5)

    @pytest.mark.parametrize(
        ("job", "message"),
        [
            (lambda X: priors.symmetric(401), "limit is 400 by 400"),
            (lambda X: priors.symmetric(101) & priors.toeplitz(101), "written out"),
            (
                lambda X: sj.fit(X, X[::-1], priors.symmetric(101), covariance="hc3"),
                "'multivariate'",
            ),
        ],
    )
    def test_what_is_too_large_is_refused(self, job, message):
        with pytest.raises(ValueError, match=message):
            job(np.random.default_rng(0).normal(size=(120, 101)))
