import numpy as np
import pytest
from scipy import stats

from spade_jax.lookup import resolve


def test_discoveries_match_scipy_on_the_replayed_rows(replays, textbook):
    levels, counts = np.linspace(0.05, 0.6, 20).tolist(), set()
    sizes = {"laws": 3, "violated": 2, "unconstrained": 1, "samples": 30}
    identity, blocks = np.eye(7), np.arange(1, 7).reshape(3, 2)
    for q, output in zip(levels, replays("subset", "q", levels, **sizes), strict=True):
        data = output["details"]
        p_values = [textbook(data, np.delete(identity, b, axis=1)).p_value for b in blocks]
        relaxed = stats.false_discovery_control(p_values) <= q
        assert data["relaxed"].tolist() == relaxed.tolist()
        assert output["fdr"]["spade"] == pytest.approx(relaxed[2] / max(relaxed.sum(), 1))
        assert output["power"]["spade"] == relaxed[:2].mean()
        assert output["exact"]["spade"] == (relaxed.tolist() == [True, True, False])
        assert data["theta_spade"][blocks[~relaxed]] == pytest.approx(0, abs=1e-9)

        fit = textbook(data, identity[:, :1])
        losses = fit.losses(fit.estimates(1.0) | {"spade": data["theta_spade"]}, identity)
        losses["oracle"] = np.sum((textbook(data, identity[:, :5]).hard - fit.truth) ** 2)
        assert output["risk"] == pytest.approx({name: losses[name] for name in output["risk"]})
        counts.add(relaxed.sum())
    assert len(counts) >= 3


def test_the_rivals_have_their_exact_risks(stored, check):
    results = stored("subset")
    omitted = 6 * 0.42**2
    risks = {"free": 16 / 143, "oracle": 10 / 149, "hard": omitted + (1 + omitted) * 4 / 155}
    for method, risk in risks.items():
        check.exact(results.select("risk", method), risk)


def test_rates_agree_with_theory_and_an_independent_simulation(stored, check):
    results = stored("subset")
    rates = results.select("fdr")
    check.exact(rates, rates["q"] / 2)  # half the laws hold, and the tests are nearly independent
    check.simulated(results.select("power", q=0.1), 0.89, 20_000, rounding=0.005)
    check.simulated(results.select("exact", q=0.1), 0.57, 20_000, rounding=0.005)
    check.simulated(results.select("risk", "spade", q=0.1), 0.080, 20_000)


@pytest.mark.parametrize(
    ("changes", "message"), [({"violated": 7}, "only 6 laws"), ({"samples": 16}, "more than 16")]
)
def test_impossible_sizes_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        resolve("subset", changes)
