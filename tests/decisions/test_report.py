"""What the result says: the violation's size, the equations, the warnings and the record."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import spade_jax as sj
from spade_jax.decisions._summary.evidence import noncentrality_interval

NAMES = ["one", "a", "b", "c"]
TRUE = "[a] = 0.5, [b] = 0.2"


def words(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    "case", [(4.0, 3, 40), (11.0, 1, 50), (3e4, 2, 5), (3e5, 1, 9), (3.0, 200, 10**6)]
)
def test_interval_inverts_the_noncentral_f(case):
    statistic, *df = case
    chances = stats.ncf.cdf(statistic, *df, noncentrality_interval(*case))
    np.testing.assert_allclose(chances, [0.975, 0.025], rtol=1e-6)


def test_interval_is_continuous_into_huge_statistics():
    ratios = [np.divide(noncentrality_interval(f, 1, 30), f) for f in (1e6, 1e7, 1e8, 1e25)]
    np.testing.assert_allclose(ratios, [stats.chi2.ppf([0.025, 0.975], 30) / 30] * 4, rtol=1e-3)


def test_a_lucky_statistic_does_not_certify_the_law():
    assert noncentrality_interval(1e-9, 1, 100)[1] > 1.96**2


@pytest.mark.parametrize("covariance", ["classical", "hc3"])
def test_interval_covers_the_true_violation(regression, covariance):
    Phi, _ = regression()
    signal, trials = Phi @ [1, 0.7, 0.3, 0], 300
    rest = signal - Phi[:, 1:3] @ [0.5, 0.2]
    truth = np.sqrt(sm.OLS(rest, Phi[:, [0, 3]]).fit().ssr / 60)
    prior = sj.priors.from_text(TRUE, NAMES)
    noises = np.random.default_rng(1).normal(0, 0.5, size=(trials, 60))
    sizes = [sj.fit(Phi, signal + e, prior, covariance=covariance).violation for e in noises]
    covered = np.mean([size.lower <= truth <= size.upper for size in sizes])
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / trials))


def test_weak_data_and_negligible_violations_read_as_such(regression):
    weak = sj.fit(*regression(rows=8), TRUE, names=NAMES)
    assert not weak.rejected
    assert "does not show that the law holds" in words(weak)
    tiny = sj.fit(*regression(rows=100_000, theta=(1, 0.52, 0.2, 0)), TRUE, names=NAMES)
    assert tiny.rejected
    assert "detectable, but negligible" in words(tiny)
    large = sj.fit(*regression(theta=(1, 2, 0.2, 0)), TRUE, names=NAMES)
    assert "(rejected" in words(large)
    assert "negligible" not in words(large)


def test_equations_are_ranked_as_they_were_written(regression):
    Phi, z = regression()
    result = sj.fit(Phi, z, "10*[a] = 5, [b] - [c] = 3, [one] = 2*[a] = 1", names=NAMES)
    worst = result.equations[0]
    test = sm.OLS(z, Phi).fit().t_test(([0, 0, 1, -1], 3))
    assert worst.text == "[b] - [c] = 3"
    assert (worst.se, worst.t) == pytest.approx((test.sd.item(), test.tvalue.item()))
    assert {e.text for e in result.equations[1:]} == {"10*[a] = 5", "[one] = 2*[a]", "[one] = 1"}


class TestWarnings:
    def fit(self, Phi, noise, **options):
        return sj.fit(Phi, Phi @ [1, 0.5, 0.2, 1] + noise, TRUE, names=NAMES, **options)

    @pytest.mark.parametrize("rows", [15, 200])
    def test_well_behaved_noise_seldom_warns(self, regression, rows):
        warned = [bool(self.fit(*regression(seed, rows)).warnings) for seed in range(200)]
        assert np.mean(warned) < 0.02 + 3 * np.sqrt(0.02 / 200)

    @pytest.mark.parametrize("rows", [400, 20_000])
    @pytest.mark.parametrize("shape", [np.exp, np.abs])
    def test_unequal_variance_names_hc3(self, regression, shape, rows):
        Phi, noise = regression(rows=rows, theta=np.zeros(4))
        spread = shape(Phi[:, 1])
        assert "--covariance hc3" in words(self.fit(Phi, noise * spread))
        assert not self.fit(Phi, noise * spread, covariance="hc3").warnings
        assert not self.fit(Phi, noise * spread, weights=spread**-2).warnings

    def test_serial_correlation_names_ar(self, regression):
        Phi, noise = regression(rows=400, theta=np.zeros(4))
        noise += np.roll(noise, 1)
        assert "--covariance ar" in words(self.fit(Phi, noise, covariance="hc3"))
        assert "--covariance ar" in words(self.fit(Phi, noise, covariance="hac"))

    def test_a_user_who_takes_that_advice_is_seldom_warned_again(self, regression):
        data = (regression(seed, 400, np.zeros(4)) for seed in range(100))
        fits = (self.fit(Phi, e + np.roll(e, 1), covariance="ar") for Phi, e in data)
        assert np.mean([bool(fit.warnings) for fit in fits]) < 0.02 + 3 * np.sqrt(0.02 / 100)

    def test_few_clusters_are_pointed_out(self, regression):
        result = self.fit(*regression(), covariance="cluster", clusters=np.arange(60) % 6)
        assert "only 6 clusters" in words(result)

    def test_changing_the_data_afterwards_changes_nothing(self, regression):
        Phi, noise = regression(rows=400, theta=np.zeros(4))
        z = noise * np.exp(Phi[:, 1])
        expected, result = (sj.fit(Phi, z, TRUE, names=NAMES) for _ in range(2))
        before = str(expected)
        Phi[:], z[:] = 0, 0
        assert str(result) == before


def test_record_is_strict_json_even_for_an_infinite_statistic(regression):
    result = sj.fit(*regression(sigma=0), "[a] = 0, [b] = 0", names=NAMES)
    record = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (record["f_statistic"], record["p_value"], record["rejected"]) == (None, 0, True)
    assert record["coefficients"]["spade"]["a"] == pytest.approx(0.5)


def test_odd_names_stay_plain_text(regression):
    Phi, z = regression()
    frame = pd.DataFrame(Phi, columns=["[bold]x", "dry mass", "\x1b[2J", "c"])
    result = sj.fit(frame, z, "[`dry mass`] = 0.5, [c] = 0")
    assert "[bold]x" in str(result)
    assert "\x1b" not in str(result)
    assert result.coefficients["hard"]["dry mass"] == 0.5


def test_the_names_of_a_basis_carry_into_the_result():
    basis, rng = sj.features.from_terms("q, p", "p, sin(q)"), np.random.default_rng(0)
    Phi = basis(rng.normal(size=(50, 2)))
    z = Phi @ [[1, -0.5], [0, -9.8]] + 0.1 * rng.normal(size=(50, 2))
    for prior in "hamiltonian", sj.priors.hamiltonian(basis):
        result = sj.fit(Phi, z, prior, names=basis.names if prior == "hamiltonian" else None)
        assert result.names == basis.names
        assert result.equations[0].text == "p[p] = 0"


def test_a_value_is_printed_to_the_digits_of_its_error():
    t = 2459000.3 + 1e-4 * np.random.default_rng(0).normal(size=9)
    (line,) = (
        x
        for x in str(sj.fit(np.ones((9, 1)), t, "[mid] = 0", names=["mid"])).split("\n")
        if x.startswith("  mid")
    )
    assert abs(float(line.split()[1]) - t.mean()) < stats.sem(t) / 10


@pytest.mark.parametrize("covariance", ["classical", "ar"])
@pytest.mark.parametrize(("sensors", "kicks"), [(0.3, 0), (0, 0.3)])
def test_snapshots_from_noisy_sensors_are_named_as_the_cause(sensors, kicks, covariance):
    rng, turn, states = np.random.default_rng(0), np.array([[0.8, 0.6], [-0.6, 0.8]]), [[2, 1]]
    for _ in range(400):
        states.append(turn @ states[-1] + kicks * rng.normal(size=2))
    seen = states + sensors * rng.normal(size=(401, 2))
    warnings = sj.fit(seen[:-1], seen[1:], "z0[0] = z1[1]", covariance=covariance).warnings
    assert ["successive snapshots" in warning for warning in warnings] == [True] * bool(sensors)


def test_unit_effects_within_clusters_are_said_to_inflate_the_errors():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(30), 2)
    x, y, noise = rng.normal(size=60), rng.normal(size=60), {"covariance": "cluster"}
    table = {"x": x, "y": y, "unit": unit}
    dummies = np.column_stack([x, np.eye(30)[unit]])
    for result in (
        sj.fit_table(table, "y", "1, x, C(unit)", "[x] = 0", clusters="unit", **noise),
        sj.fit(dummies, y, "theta[0] = 0", clusters=unit, **noise),
    ):
        assert any(re.search(r"1.4\d times too large.*cr2", one) for one in result.warnings)
