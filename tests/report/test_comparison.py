import math

import pytest

from spade_jax.montecarlo import Config, Results
from spade_jax.report.paper.comparison import Claim
from spade_jax.report.paper.tables import (
    PaperTable,
    SimulatedValue,
    crossover,
    regret_percent,
    risk_ratio,
)

TABLE = PaperTable("5% of δ", ["δ", "risk, s"], [[0.2, SimulatedValue(-0.123456, 0.0021, 100)]])


@pytest.fixture(scope="module")
def results():
    """The prototype's exact risks, and two methods with known regrets."""
    deltas, lines = [0.0, 0.3, 0.6], ["delta,metric,method,mean,se,n,failed"]
    for delta in deltas:
        means = {"risk,free": 16 / 63, "risk,hard": (6 + 79 * delta**2) / 73, "risk,cv": 0.2}
        means |= {"regret,cv": 0.03, "regret,spade": delta / 10}
        lines += [f"{delta},{label},{mean},0.001,100,0" for label, mean in means.items()]
    return Results(Config(study="prototype", grid={"delta": deltas}), "\n".join(lines), {})


def test_derived_numbers(results):
    assert crossover(results).mean == pytest.approx(math.sqrt((16 * 73 / 63 - 6) / 79))
    assert regret_percent(results, "spade", delta=0.6).mean == pytest.approx(6 * 63 / 16)
    assert regret_percent(results, "spade").mean == pytest.approx(3 * 63 / 16)
    ratio = risk_ratio(results, "spade", "cv", delta=0.6)
    assert ratio == pytest.approx((0.23 / 0.2, (0.002 + 0.15 * 0.001) / 0.2, 100, True))


@pytest.mark.parametrize(
    ("paper", "ours", "replications", "gap", "agrees"),
    [
        ("0.25", SimulatedValue(0.254, 1e-6, 1200), 12, 0, True),  # within the rounding
        (
            "0.250",
            SimulatedValue(0.2655, 0.001, 1188),
            12,
            1.5,
            True,
        ),  # the paper's error dominates
        ("0.250", SimulatedValue(0.2345, 0.001, 1188), math.inf, -15, False),
        ("100", SimulatedValue(98, 0, 1), 30, -math.inf, False),
    ],
)
def test_agreement_allows_for_rounding_and_sampling(paper, ours, replications, gap, agrees):
    claim = Claim("risk", paper, ours, replications)
    assert (claim.gap, claim.agrees) == (pytest.approx(gap), agrees)


@pytest.mark.parametrize(
    ("se", "text"), [(0.00999, "12.346 ± 0.010"), (31.0, "12 ± 31"), (0.0, "12.35")]
)
def test_an_error_has_two_digits(se, text):
    assert str(SimulatedValue(12.34567, se, 100)) == text


def test_a_table_in_each_format():
    assert TABLE.csv() == 'delta,"risk, s","risk, s se"\n0.2,-0.123456,0.0021\n'
    assert TABLE.markdown().endswith("| δ | risk, s |\n| --- | --- |\n| 0.2 | -0.1235 ± 0.0021 |\n")
    assert r"\caption{5\% of $\delta$}" in TABLE.latex()
    assert r"0.2 & $-$0.1235 $\pm$ 0.0021 \\" in TABLE.latex()
