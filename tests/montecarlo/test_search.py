import functools
import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.montecarlo.crossing import Evaluation, find_crossing


def z_test(key, point):
    z = (point.effect + mc.normal(key, point.samples)).sum() / point.samples**0.5
    return {"reject": {"one-sided": z > stats.norm.isf(0.05), "two-sided": abs(z) > 1.96}}


POWER = {"metric": "reject", "method": "one-sided", "target": 0.8}
NEEDED = stats.norm.isf(0.05) + stats.norm.ppf(0.8)


def test_the_rows_for_a_power_are_those_of_the_closed_form(compilations):
    found = sj.search(z_test, "samples", (10, 1000), **POWER, settings={"effect": 0.2})
    assert abs(found.value - (NEEDED / 0.2) ** 2) < 4 * found.se + 1
    # The delta method gives 1.8 rows.
    assert (type(found.value), found.se) == (int, pytest.approx(1.8, rel=0.4))
    assert len(compilations) == len(found.evaluations) <= 18
    assert f"reject one-sided reaches 0.8 at samples = {found.value} (95% interval" in str(found)


def test_a_search_of_a_float_compiles_once(compilations):
    found = sj.search(z_test, "effect", (0, 2.0), **POWER, settings={"samples": 25})
    assert abs(found.value - NEEDED / 5) < 4 * found.se
    assert len(compilations) == 1


CURVES = {
    "power": (lambda n: stats.norm.cdf(0.2 * n**0.5 - 1.645), 10, 1000, 0.8),
    "falling": (lambda x: 0.9 * np.exp(-x) + 0.02, 0.0, 30.0, 0.1),
    "levelling off": (lambda x: 0.95 - 0.3 / x, 2.0, 1000.0, 0.945),
    "size": (lambda n: 0.05 + 0.2 / n, 5, 1000, 0.055),
    "shelf": (lambda x: 0.5 + 0.05 * (x - 1) ** 3, 0.0, 3.0, 0.5),
}


@pytest.mark.parametrize("shared", [True, False], ids=["shared draws", "fresh draws"])
@pytest.mark.parametrize("name", CURVES)
def test_the_interval_covers_the_true_crossing(name, shared):
    (curve, low, high, target), random, n = CURVES[name], np.random.default_rng(0), 10_000
    truth = optimize.brentq(lambda x: curve(x) - target, low, high)
    covered, widths, alarms = [], [], 0
    for _ in range(300):
        draws = np.sort(random.random(n))

        @functools.cache
        def evaluate(x, draws=draws):
            rate = (draws.searchsorted(curve(x)) if shared else random.binomial(n, curve(x))) / n
            return Evaluation(rate, (rate * (1 - rate) / (n - 1)) ** 0.5, n)

        if (evaluate(low).mean - target) * (evaluate(high).mean - target) <= 0:
            found = find_crossing(evaluate, low, high, target, isinstance(low, int))
            assert low <= found.interval[0] <= found.value <= found.interval[1] <= high
            covered.append(found.interval[0] < truth < found.interval[1])
            widths.append(found.interval[1] - found.interval[0])
            alarms += found.reversal is not None
    assert np.mean(covered) > 0.95 - 3 * (0.95 * 0.05 / len(covered)) ** 0.5
    x = np.linspace(low, high, 10**5)
    accepted = x[abs(curve(x) - target) <= 1.96 * (target * (1 - target) / n) ** 0.5]
    # With fresh draws, any run on a flat stretch may widen the interval.
    if shared or name in ("power", "falling"):
        assert np.median(widths) < 1.5 * np.ptp(accepted)
    assert alarms <= 5


def plateau(key, point):
    """Its mean is 1 for every x from 1 to 4."""
    return {"m": point.x.clip(0, 1) + (point.x - 4).clip(0, 1) + 0.1 * mc.normal(key)}


def test_the_interval_spans_a_plateau_and_a_bound_on_it_is_doubted():
    with warnings.catch_warnings(action="error"):
        found = sj.search(plateau, "x", (0.0, 5.0), metric="m", target=1.0)
    assert 0.6 < found.interval[0] < 1.01
    assert 3.99 < found.interval[1] < 4.4
    level = found.evaluations.query("1 < x < 4")["mean"].iloc[0]
    with pytest.warns(UserWarning, match="x = 3, 'm' is within its noise.*cannot tell"):
        assert sj.search(plateau, "x", (0.0, 3.0), metric="m", target=level - 1e-4).interval[1] == 3


@pytest.mark.parametrize(("null", "true"), [(0.2, 0.35), (0.5, 0.65), (0.05, 0.12)])
@pytest.mark.parametrize("bounds", [(30, 300), (20, 200)])
def test_the_sawtooth_of_an_exact_test_is_seen(null, true, bounds):
    def evaluate(n):
        power = stats.binom.sf(stats.binom.isf(0.05, n, null), n, true)
        return Evaluation(power, (power * (1 - power) / 99_999) ** 0.5, 100_000)

    earlier, later = find_crossing(evaluate, *bounds, 0.8, whole=True).reversal
    assert evaluate(earlier).mean > evaluate(later).mean


@pytest.mark.parametrize("shared", [True, False], ids=["shared draws", "fresh draws"])
def test_teeth_of_a_few_standard_errors_are_seen_and_the_last_crossing_is_covered(shared):
    sizes, random, n = np.arange(1001), np.random.default_rng(0), 10_000
    power = stats.binom.sf(stats.binom.isf(0.05, sizes, 0.5), sizes, 0.6)
    assert sizes[power < 0.8].max() == 168
    warned = covered = 0
    for _ in range(100):
        draws = np.sort(random.random(n))

        @functools.cache
        def evaluate(x, draws=draws):
            rate = (draws.searchsorted(power[x]) if shared else random.binomial(n, power[x])) / n
            return Evaluation(rate, (rate * (1 - rate) / (n - 1)) ** 0.5, n)

        found = find_crossing(evaluate, 20, 1000, 0.8, whole=True)
        warned += found.reversal is not None
        covered += found.interval[0] < 169 and found.interval[1] > 168
    assert min(warned, covered) >= 95


def test_a_curve_that_turns_back_is_warned_of():
    def trial(key, point):
        return {"m": point.n - 2.5 * (point.n % 2) + 0.01 * mc.normal(key)}

    with pytest.warns(UserWarning, match="'m' is not monotone in n"):
        assert sj.search(trial, "n", (2, 8), metric="m", target=3.5, replications=50).value == 6


@pytest.mark.parametrize("whole", [False, True])
def test_a_curve_without_noise_is_solved(whole):
    found = find_crossing(lambda x: Evaluation(x * x, 0.0, 9), 1, 100, 10.0, whole)
    assert (found.value, *found.interval) == pytest.approx([10**0.5] * 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": (0.0, 0.1)}, "does not lie between them. Widen"),
        ({"bounds": (1, 1)}, "two different numbers"),
        ({"method": None}, "Name one with method="),
        ({"setting": "seed", "bounds": (1, 9)}, "a key of the engine"),
        ({"study": "prototype", "setting": "sigma", "settings": None}, "also varies 'delta'"),
    ],
)
def test_a_bad_search_is_explained(changes, message):
    usual = {"study": z_test, "setting": "effect", "bounds": (0.1, 2.0), "settings": {"samples": 4}}
    with pytest.raises(ValueError, match=message):
        sj.search(**usual | POWER | changes, replications=100)
