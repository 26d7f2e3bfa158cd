"""Autoregressive noise, CR2 and the wild bootstrap, against dense algebra and statsmodels."""

from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, optimize, signal
from statsmodels.tsa.arima_process import arma_acf

import spade_jax as sj

ROWS = np.eye(4)[2:]
PRIOR = sj.Prior.from_constraints(ROWS, [0.2, -0.4])
GROUPS = np.repeat(np.arange(8), [3, 5, 6, 7, 8, 9, 10, 12])


def serial(regression, coefficients, rows=200):
    Phi, noise = regression(rows=rows, theta=np.zeros(4))
    return Phi, Phi @ [1, 0.5, 0.2, -0.4] + signal.lfilter(
        [1], [1, *-np.array(coefficients)], noise
    )


class TestAutoregression:
    @pytest.mark.parametrize("missing", [[], [5, 6, 90]])
    def test_it_is_least_squares_at_the_restricted_likelihood(self, regression, missing):
        Phi, z = serial(regression, [0.7])
        kept = ~np.isin(np.arange(200), missing)

        def generalised(rho):
            correlations = linalg.toeplitz(rho ** np.arange(200))[kept][:, kept]
            fit = sm.GLS(z[kept], Phi[kept], correlations).fit()
            volumes = (
                np.linalg.slogdet(correlations)[1] - np.linalg.slogdet(fit.normalized_cov_params)[1]
            )
            return fit.df_resid * np.log(fit.ssr) + volumes, fit

        rho = optimize.minimize_scalar(lambda own: generalised(own)[0], bounds=(0, 0.99)).x
        result = sj.fit(Phi, z, PRIOR, covariance="ar", lags=1, weights=1.0 * kept)
        assert result.autoregression == pytest.approx([rho], abs=2e-3)
        right = generalised(result.autoregression[0])[1]
        np.testing.assert_allclose(result.theta_free, right.params, rtol=1e-7)
        assert result.f_statistic == pytest.approx(
            right.f_test((ROWS, [0.2, -0.4])).fvalue, rel=0.05
        )

    def test_the_order_is_found(self, regression):
        result = sj.fit(*serial(regression, [1.2, -0.6], 2000), PRIOR, covariance="ar")
        assert result.autoregression == pytest.approx([1.2, -0.6], abs=4 * 0.8 / 2000**0.5)

    def test_a_lagged_response_is_refused(self, regression):
        with pytest.raises(ValueError, match="past noise"):
            sj.fit_table({"z": regression()[1]}, "z", "1, lag(z)", "[1] = 0", covariance="ar")


class TestPanels:
    """Shuffled rows of three long units with gaps, and a unit of one row."""

    rng = np.random.default_rng(1)
    kept = rng.permutation(np.setdiff1d(np.arange(61), [0, 5, 6, 33, 59]))
    unit, step = kept // 20, kept % 20
    apart = np.where(unit[:, None] == unit, abs(step[:, None] - step), 1000)

    def fitted(self, regression, **options):
        Phi, z = (own[self.kept] for own in serial(regression, [0.6], 61))
        order = {"time": 1990 + 5 * self.step, "panel": [f"firm {own}" for own in self.unit]}
        return Phi, z, sj.fit(Phi, z, PRIOR, **order, **options)

    def test_hac_pairs_only_the_rows_of_a_unit_by_their_distance_in_time(self, regression):
        Phi, z, result = self.fitted(regression, covariance="hac", lags=2)
        scores = np.linalg.pinv(Phi) * sm.OLS(z, Phi).fit().resid
        right = scores @ np.maximum(1 - self.apart / 3, 0) @ scores.T
        np.testing.assert_allclose(result.cov_params(), right)

    def test_ar_is_generalised_least_squares_at_the_restricted_likelihood(self, regression):
        Phi, z, result = self.fitted(regression, covariance="ar", lags=2)

        def generalised(phi):
            correlations = arma_acf([1, *-np.array(phi)], [1], 20)
            matrix = np.append(correlations, 0)[np.minimum(self.apart, 20)]
            fit = sm.GLS(z, Phi, matrix).fit()
            volumes = np.linalg.slogdet(matrix)[1] - np.linalg.slogdet(fit.normalized_cov_params)[1]
            return fit.df_resid * np.log(fit.ssr) + volumes, fit

        best = optimize.minimize(lambda phi: generalised(phi)[0], [0.5, 0], method="Nelder-Mead").x
        assert result.autoregression == pytest.approx(best, abs=2e-3)
        np.testing.assert_allclose(result.theta_free, generalised(result.autoregression)[1].params)

    def test_the_warning_of_serial_correlation_follows_time(self, regression):
        Phi, z, result = self.fitted(regression)
        assert result.residuals.serial_correlation > 0.3
        assert sj.fit(Phi, z, PRIOR).residuals.serial_correlation is None

    @pytest.mark.parametrize(
        "time",
        [np.arange(60) // 2, np.arange(60) ** 1.1, np.arange(60).astype("M8[M]").astype("M8[D]")],
    )
    def test_times_that_repeat_or_are_irregular_are_refused(self, regression, time):
        with pytest.raises(ValueError, match="Give panel"):
            sj.fit(*regression(), PRIOR, covariance="hac", time=time)


def test_cr2_is_bell_and_mccaffreys(regression):
    Phi, z = regression()
    bread, rest = np.linalg.inv(Phi.T @ Phi), np.eye(60) - Phi @ np.linalg.pinv(Phi)
    blocks = [np.flatnonzero(group == GROUPS) for group in range(8)]
    roots = [linalg.fractional_matrix_power(rest[np.ix_(own, own)], -0.5) for own in blocks]
    # Each column maps the noise to one cluster's score of the last coefficient.
    scores = np.column_stack(
        [
            rest[:, own] @ root @ Phi[own] @ bread[-1]
            for own, root in zip(blocks, roots, strict=True)
        ]
    )
    spectrum = np.linalg.eigvalsh(scores.T @ scores)
    result = sj.fit(Phi, z, sj.Prior.from_constraints(ROWS[-1]), covariance="cr2", clusters=GROUPS)
    assert result.se_free[-1] == pytest.approx(np.linalg.norm(z @ scores))
    assert result.df_den == pytest.approx(spectrum.sum() ** 2 / np.sum(spectrum**2))


class TestBootstrap:
    @pytest.mark.parametrize("clustered", [True, False])
    def test_all_signs_are_enumerated(self, regression, clustered):
        Phi, z = regression(rows=60 if clustered else 8)
        groups = GROUPS if clustered else np.arange(8)
        kind = ("cluster", {"groups": GROUPS}) if clustered else ("hc3", None)
        result = sj.fit(Phi, z, PRIOR, bootstrap=999, clusters=GROUPS if clustered else None)
        fitted = Phi @ result.theta_hard
        statistics = np.array(
            [
                sm.OLS(fitted + np.array(signs)[groups] * (z - fitted), Phi)
                .fit("pinv", *kind)
                .f_test((ROWS, [0.2, -0.4]))
                .fvalue
                for signs in product([1], *[[1, -1]] * 7)
            ]
        )
        assert result.bootstrap == 256
        assert result.p_value == np.mean(statistics >= statistics[0] * (1 - 1e-9))

    def test_it_is_seeded(self, regression):
        p = [sj.fit(*regression(), PRIOR, bootstrap=999, seed=own).p_value for own in (1, 1, 2)]
        assert p[0] == p[1] != p[2]
        assert abs(p[0] - p[2]) < 4 * np.sqrt(2 * 0.25 / 999)

    def test_too_few_signs_to_reject_are_pointed_out(self, regression):
        result = sj.fit(*regression(), PRIOR, bootstrap=999, clusters=np.arange(60) % 4)
        assert any("never reject" in warning for warning in result.warnings)


@pytest.mark.parametrize("bootstrap", [None, 99])
@pytest.mark.parametrize("marked", [1, 3])
def test_a_term_that_few_clusters_carry(marked, bootstrap):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(50), 10)
    data = {
        "g": groups,
        "d": groups < marked,
        "y": rng.normal(size=50)[groups] + rng.normal(size=500),
    }
    arguments = data, "y", "1, d", "[d] = 0"
    result = sj.fit_table(*arguments, covariance="cluster", clusters="g", bootstrap=bootstrap)
    assert any(("Do not trust" if marked == 1 else "cr2") in own for own in result.warnings)
    if marked == 1:
        with pytest.raises(ValueError, match="no verdict"):
            sj.fit_table(*arguments, covariance="cr2", clusters="g")
