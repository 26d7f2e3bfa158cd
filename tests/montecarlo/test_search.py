import functools

import numpy as np
import pytest
from scipy import optimize, stats

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.montecarlo.search import Evaluation, find_crossing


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
    assert len(compilations) == len(found.evaluations) <= 8
    assert f"reject one-sided reaches 0.8 at samples = {found.value} (95% interval" in str(found)


def test_a_search_of_a_float_compiles_once(compilations):
    found = sj.search(z_test, "effect", (0, 2.0), **POWER, settings={"samples": 25})
    assert abs(found.value - NEEDED / 5) < 4 * found.se
    assert len(compilations) == 1


CURVES = {
    "power": (lambda n: stats.norm.cdf(0.2 * n**0.5 - 1.645), 10, 1000, 0.8),
    "falling": (lambda x: 0.9 * np.exp(-x) + 0.02, 0.0, 30.0, 0.1),
}


@pytest.mark.parametrize("name", CURVES)
def test_the_interval_covers_the_true_crossing(name):
    (curve, low, high, target), random, runs = CURVES[name], np.random.default_rng(0), 300
    truth, covered = optimize.brentq(lambda x: curve(x) - target, low, high), 0

    def evaluate(x):
        rate = random.binomial(10_000, curve(x)) / 10_000
        return Evaluation(rate, (rate * (1 - rate) / 9999) ** 0.5, 10_000)

    for _ in range(runs):
        found = find_crossing(functools.cache(evaluate), low, high, target, isinstance(low, int))
        covered += found.interval[0] < truth < found.interval[1]
    assert abs(covered / runs - 0.95) < 3 * (0.95 * 0.05 / runs) ** 0.5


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
