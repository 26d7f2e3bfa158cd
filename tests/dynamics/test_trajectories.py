import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import spade_jax as sj
from spade_jax.dynamics import from_trajectories, second_order
from spade_jax.dynamics.recording import checked_recording
from spade_jax.dynamics.trajectories import weak_form
from spade_jax.features import from_terms, polynomial

# The two-sided tail beyond four standard errors.
RARE = 6e-5


def distance(rows, truth):
    """The p-value of the hypothesis that every coefficient is the true one."""
    Phi, z = rows[:2]
    return (
        sm.OLS(z - Phi @ truth, Phi / np.linalg.norm(Phi, axis=0))
        .fit()
        .f_test(np.eye(len(truth)))
        .pvalue
    )


def form(basis, t, x, order=1):
    return weak_form(basis, checked_recording(basis, t, x, order, None))


@pytest.mark.slow
def test_p_values_of_a_true_law_are_uniform(duffing, noisy):
    recordings = (noisy(duffing.x, 0.05) for _ in range(600))
    fits = (from_trajectories(duffing.basis, duffing.t, x) for x in recordings)
    p_values = np.array([sj.fit(Phi, z, duffing.prior).p_value for Phi, z in fits])
    assert abs(np.mean(p_values < 0.05) - 0.05) < 3 * np.sqrt(0.05 * 0.95 / len(p_values))
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3


def test_faint_damping_is_found(duffing, solve, noisy):
    def field(_, q, p):
        return [p, -q - q**3 - 0.005 * p]

    x = np.array([solve(field, start, duffing.t) for start in duffing.x[:, 0]])
    rows = from_trajectories(duffing.basis, duffing.t, noisy(x, 0.05))
    assert sj.fit(*rows, duffing.prior).p_value < 1e-6
    damping = np.eye(20)[duffing.basis.index("p", "p")]
    assert distance(rows, duffing.theta - 0.005 * damping) > RARE


def test_exact_data_do_not_reject_a_true_law(duffing):
    result = sj.fit(*from_trajectories(duffing.basis, duffing.t, duffing.x), duffing.prior)
    assert not result.rejected
    np.testing.assert_allclose(result.theta_free, duffing.theta, atol=1e-5)


def test_units_and_the_origin_of_time_change_nothing(duffing, noisy):
    x = noisy(duffing.x)
    plain = sj.fit(*from_trajectories(duffing.basis, duffing.t, x), duffing.prior)
    rows = from_trajectories(duffing.basis, 1e6 + 1e3 * duffing.t, x * [1e-6, 1e6])
    assert sj.fit(*rows, duffing.prior).f_statistic == pytest.approx(plain.f_statistic, rel=1e-4)


def test_each_state_gets_its_own_noise(duffing, noisy):
    found = form(duffing.basis, duffing.t, noisy(duffing.x, [0.03, 0.003]))
    assert found.summary.noise["q"] == pytest.approx(0.03, rel=0.15)
    assert found.summary.noise["p"] == pytest.approx(0.003, rel=0.3)
    assert distance(found, duffing.theta) > RARE


def test_motion_that_noise_drives(noisy):
    # The exact transition of x' = -x + kicks of size 0.3 in a unit of time.
    decay, x = np.exp(-0.02), np.zeros(20_000)
    for k, kick in enumerate(noisy(x[1:], 0.3 * np.sqrt((1 - decay**2) / 2)), 1):
        x[k] = decay * x[k - 1] + kick
    found = form(from_terms("x", "x"), np.arange(len(x)) * 0.02, noisy(x))
    assert found.summary.process_noise["x"] == pytest.approx(0.3, rel=0.05)
    assert distance(found, [-1]) > RARE


def test_no_window_crosses_a_join_even_if_time_runs_on(duffing, noisy):
    lengths = [400, 150, 333, 271, 5]
    t = [duffing.t[:n] + 0.05 * sum(lengths[:k]) for k, n in enumerate(lengths)]
    found = form(duffing.basis, t, [noisy(x[:n]) for x, n in zip(duffing.x, lengths, strict=True)])
    assert found.summary.trajectories == 4
    assert found.summary.noise["q"] == pytest.approx(0.01, rel=0.25)
    assert distance(found, duffing.theta) > RARE


def test_random_times_gaps_and_missing_values(duffing, solve, noisy):
    t = np.sort(np.random.default_rng(1).uniform(0, 20, 400))
    t[200:] += 3
    x = noisy([solve(lambda _, q, p: [p, -q - q**3], start, t) for start in duffing.x[:, 0]], 0.002)
    x[0, ::40, 1] = np.nan
    found = form(duffing.basis, t, x)
    assert found.summary.missing == 10
    assert found.summary.gaps >= 5
    assert distance(found, duffing.theta) > RARE


def test_a_rate_and_a_data_frame_give_the_same_rows(duffing, noisy):
    basis, x = from_terms("q, p", "p, q, q^3"), noisy(duffing.x[4])
    frame = pd.DataFrame({"p": x[:, 1], "note": "", "q": x[:, 0]})
    expected = np.column_stack(from_trajectories(basis, duffing.t, x))
    found = np.column_stack(from_trajectories(basis, None, frame, rate=20))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_driven_system_from_its_position_alone(solve, noisy):
    t = np.arange(1500) * 0.05

    def drive(s):
        return np.sin(0.7 * s) + np.cos(1.9 * s)

    q = solve(lambda s, q, v: [v, -q - q**3 + 2 * drive(s)], [0, 0], t)[:, 0]
    basis = from_terms("q, v", "q, q^3, v, u", inputs="u")
    found = form(basis, t, np.column_stack([noisy(q), drive(t)]), order=2)
    assert distance(found, [-1, -1, 0, 2]) > RARE
    assert second_order(basis, "hamiltonian").equations() == ["q[v] = 0"]


def test_only_terms_that_do_not_go_by_parts_are_smoothed(solve, noisy):
    t = np.arange(1500) * 0.03
    q = solve(lambda _, q, v: [v, -q + 0.3 * (1 - q**2) * v - 0.1 * v * abs(v)], [0.2, 0], t)[:, 0]
    found = form(from_terms("q, v", "q, v, q^2 * v, v * abs(v)"), t, noisy(q, 0.005), order=2)
    assert found.summary.smoothed_terms == ("v * abs(v)",)
    assert distance(found, [-1, 0.3, -0.3, -0.1]) > RARE


@pytest.mark.parametrize("level", [0, 0.01])
def test_a_single_circle_is_refused_with_its_equation(level, noisy):
    t = np.arange(400) * 0.05
    with pytest.raises(ValueError, match=r"1 = q\*\*2 \+ p\*\*2"):
        from_trajectories(polynomial("q, p", 2), t, noisy(np.c_[np.cos(t), -np.sin(t)], level))


def test_a_constant_total_is_refused_with_its_equation(solve, noisy):
    t = np.arange(400) * 0.05
    x = solve(lambda _, s, i, r: [-s * i, s * i - 0.3 * i, 0.3 * i], [0.95, 0.05, 0], t)
    with pytest.raises(ValueError, match=r"within the noise: 1 = S \+ I \+ R"):
        from_trajectories(from_terms("S, I, R", "1, S, I, R, S*I"), t, noisy(x, 0.002))


T = np.arange(400) * 0.05
X = np.column_stack([np.cos(T), -np.sin(T)])


@pytest.mark.parametrize(
    ("t", "x", "keywords", "message"),
    [
        (T[:30], X[:30], {}, "too short"),
        (T, X * np.nan, {}, "too short"),
        (T, np.column_stack([np.cos(30 * T), np.sin(30 * T)]), {}, "too coarse"),
        (np.r_[T[:100], T[99:-1]], X, {}, "repeated at sample 100"),
        (np.r_[T[:200], T[:200]], X, {}, "decreases .* at sample 200"),
        (T, np.column_stack([T % 6, X[:, 1]]), {}, "Unwrap"),
        (T, X * [1, 0], {}, "throughout"),
        (T, X[:, 0], {}, "order=2"),
        (T[1:], X, {}, "one time for each sample"),
        (T, X, {"rate": 20}, "either"),
        (None, X, {"rate": -1}, "above zero"),
        (T, X, {"window": 4}, "12 or more"),
        (T, X, {"window": 300}, "narrow the window"),
        (T, X, {"order": 3}, "order is 3"),
    ],
)
def test_unusable_data_get_a_message(t, x, keywords, message):
    with pytest.raises(ValueError, match=message):
        from_trajectories(from_terms("q, p", "q, p"), t, x, **keywords)


def test_one_position_needs_no_name_in_a_prior():
    basis = from_terms("q, v", "q, v")
    assert second_order(basis, "[v] = -0.05, v[q] = 80 * [v]").equations() == [
        "q[q] = -4",
        "q[v] = -0.05",
    ]
    with pytest.raises(ValueError, match="Say which equation"):
        second_order(from_terms("a, b, u, v", "a, v"), "[v] = 0")


def test_only_the_simplest_of_many_relations_is_shown(solve, noisy):
    x = solve(lambda _, s, i, r: [-s * i, s * i - 0.3 * i, 0.3 * i], [0.95, 0.05, 0], T)
    with pytest.raises(ValueError, match=r"noise: 1 = S \+ I \+ R; S = [^;.]+; and 3 more"):
        from_trajectories(polynomial("S, I, R", 2), T, noisy(x, 0.002))


def test_an_angle_in_degrees_is_told_of_radians(noisy):
    with pytest.raises(ValueError, match=r"'sin\(q\)' is lost in the noise.* radians"):
        from_trajectories(from_terms("q, v", "1, sin(q), v"), T, noisy(90 * X[:, 0], 1), order=2)
