"""Recordings as instruments and spreadsheets make them."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import spade_jax as sj
from spade_jax.dynamics import fit_trajectories

T = np.arange(1000) * 0.05
LAG = sj.features.from_terms("x", "x, u", inputs="u")
DRIVES = {
    "square": np.arange(1000) // 125 % 2 * 1.0,
    "random": np.random.default_rng(1).normal(size=1000),
}


def warned(model, words):
    return any(words in warning for warning in model.warnings)


def held_response(denominator, u):
    return signal.lsim(([2.0], denominator), u, T, interp=False)[1]


class TestHeldInputs:
    @pytest.mark.parametrize("drive", DRIVES)
    @pytest.mark.parametrize("order", [1, 2])
    def test_the_coefficients_have_no_bias(self, noisy, drive, order):
        u, truth = DRIVES[drive], [[-2, 2], [-2, -0.5, 2]][order - 1]
        basis = LAG if order == 1 else sj.features.from_terms("x, v", "x, v, u", inputs="u")
        x = noisy(held_response([[1, 2], [1, 0.5, 2]][order - 1], u), 0.002)
        model = fit_trajectories(basis, T, np.c_[x, u], "x[x] + x[u] = 0", order=order)
        assert model.summary.held_inputs == ("u",)
        assert np.all(abs(model.decision.theta_free - truth) < 4 * model.decision.se_free)

    def test_a_smooth_input_is_not_held_unless_told(self, solve, noisy):
        x = noisy(solve(lambda t, x: [2 * np.sin(t) - 2 * x], [3.0], T), 0.002)
        found, told = (
            fit_trajectories(LAG, T, np.c_[x, np.sin(T)], "x[u] = 2", hold=own)
            for own in (None, True)
        )
        assert (found.summary.held_inputs, told.summary.held_inputs) == ((), ("u",))

    def test_a_run_from_any_start_and_inputs(self, noisy):
        u = DRIVES["square"]
        model = fit_trajectories(
            LAG, T, np.c_[noisy(held_response([1, 2], u), 0.002), u], "x[u] = 2"
        )
        for inputs in 3.0, np.full(40, 3.0), lambda _: 3.0:
            run = model.simulate(start=[1.0], t=T[:40], inputs=inputs)
            np.testing.assert_allclose(run[:, 0], 3 - 2 * np.exp(-2 * T[:40]), atol=0.02)
        assert model.predict({"u": [1.0], "x": [0.0]}) == pytest.approx(2, abs=0.02)
        with pytest.raises(ValueError, match="needs inputs"):
            model.simulate(start=[1.0], t=T[:40])


@pytest.mark.parametrize("kind", ["backward", "central", "measured"])
def test_a_differenced_velocity_is_pointed_out(noisy, kind):
    q = noisy(np.cos(T), 0.002)
    v = {
        "backward": np.diff(q, prepend=np.nan) / 0.05,
        "central": np.gradient(q, T),
        "measured": noisy(-np.sin(T)),
    }[kind]
    model = fit_trajectories(
        sj.features.from_terms("q, v", "q, v"), T[1:], np.c_[q, v][1:], "hamiltonian"
    )
    assert warned(model, "looks like a difference") == (kind != "measured")


def test_a_hidden_partner_is_suggested(noisy):
    q = noisy((np.cos(2 * T) + np.cos(4.4**0.5 * T))[:500] / 2)
    model = fit_trajectories(sj.features.polynomial("q, v", 1), T[:500], q, "hamiltonian", order=2)
    assert warned(model, "state may be missing")


def test_a_wild_sample_is_named(duffing, noisy):
    x = noisy(duffing.x)
    x[2, 100, 1] += 0.6
    model = fit_trajectories(duffing.basis, [duffing.t] * 5, list(x), duffing.prior)
    assert warned(model, "at time 5 of trajectory 3 'p'")


@pytest.mark.slow
def test_sound_recordings_seldom_warn(duffing, noisy):
    fits = (
        fit_trajectories(duffing.basis, [duffing.t] * 5, list(noisy(duffing.x)), duffing.prior)
        for _ in range(200)
    )
    assert np.mean([bool(model.warnings) for model in fits]) < 0.03 + 3 * np.sqrt(0.03 / 200)


def test_dates_count_seconds(noisy):
    q, basis = noisy(np.cos(T)), sj.features.from_terms("q, v", "q, v")
    stamps = pd.date_range("2024-02-28 23:59:40", periods=1000, freq="50ms")
    dated, plain = (fit_trajectories(basis, t, q, "hamiltonian", order=2) for t in (stamps, T))
    np.testing.assert_allclose(dated.decision.theta_free, plain.decision.theta_free, atol=1e-6)


@pytest.mark.parametrize("start", [0, 0.6])
def test_the_rate_that_is_advised_for_rounded_times_is_the_true_one(start):
    t, basis = start + np.arange(1200) / 20, sj.features.from_terms("q, v", "q")
    with pytest.raises(ValueError, match=r"is about 20, "):
        sj.dynamics.from_trajectories(basis, np.floor(t + 1e-9), np.cos(t), order=2)
