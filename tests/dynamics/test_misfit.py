"""Models that do not describe their recording, and say so before their verdict."""

import inspect
from functools import cache

import numpy as np
import pytest
from scipy import signal

import spade_jax as sj
from spade_jax.dynamics import fit_trajectories
from spade_jax.features import from_terms

T = np.arange(900.0)
LAG = from_terms("x", "1, x, u", inputs="u")
STEPS = np.repeat([0.0, 3, 1, 4, 0, 2, 5, 1, 3], 100)
DRIVES = {
    "steps": STEPS,
    "one step": 4.0 * (T >= 200),
    "square": 4.0 * (T // 50 % 2),
    "random": np.random.default_rng(1).normal(0, 5, 900),
}
ARMS = (
    "sin(a), sin(b), cos(a-b)*sin(a), cos(a-b)*sin(b), u^2*sin(a-b), v^2*sin(a-b), "
    "u^2*sin(2*(a-b)), v^2*sin(2*(a-b)), u, v"
)


def lagging(u, delay):
    """The exact solution of x' = (8 u - x) / 60 under a held input."""
    decay, late = np.exp(-1 / 60), np.interp(T - delay, T, u)
    return signal.lfilter([0, 8 * (1 - decay)], [1, -decay], late)


def opens_with_misfit(model):
    return str(model).startswith("Warning: The model does not fit") and not model.summary.fits


@pytest.mark.parametrize(
    ("drive", "delay", "noise"),
    [
        *[("steps", delay, 0.1) for delay in (2, 10, -3)],
        ("steps", 2.5, 0.01),
        ("one step", 15, 0.001),
        ("square", 7, 0.1),
        ("random", 40, 0.02),
    ],
)
def test_a_delay_is_found_with_the_true_noise(noisy, drive, delay, noise):
    x = noisy(lagging(DRIVES[drive], delay), noise)
    model = fit_trajectories(LAG, T, np.c_[x, DRIVES[drive]], "x[x] = -1/60")
    assert opens_with_misfit(model)
    assert (model.summary.delays, len(model.warnings)) == ({"u": delay}, 1)
    assert model.summary.noise["x"] == pytest.approx(noise, rel=0.2)


def test_each_input_of_several_trajectories_has_its_own_delay(noisy):
    drives = [np.c_[STEPS[::way], DRIVES["square"]] for way in (1, -1)]
    x = [np.c_[noisy(lagging(u[:, 0], 0) - lagging(u[:, 1], 6), 0.1), u] for u in drives]
    model = fit_trajectories(from_terms("x", "x, u, w", "u, w"), T, x, "x[u] + x[w] = 0")
    assert model.summary.delays == {"w": 6}


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("drive", DRIVES)
def test_a_prompt_input_fits(noisy, drive, noise):
    x = noisy(lagging(DRIVES[drive], 0), noise)
    assert fit_trajectories(LAG, T, np.c_[x, DRIVES[drive]], "x[x] = -1/60").summary.fits


@pytest.mark.parametrize("offset", [0, 1000])
def test_a_missing_term_is_named(solve, noisy, offset):
    x = offset + noisy(
        solve(lambda _, q, v: [v, -q - 0.3 * q * q - 0.01 * v], [1, 0], T / 20)[:, 0]
    )
    model = fit_trajectories(from_terms("q, v", "1, q, v"), T / 20, x, "hamiltonian", order=2)
    assert opens_with_misfit(model)
    assert "'q**2' for 'q'" in model.warnings[0]


@pytest.mark.parametrize("noise", [0, 0.01, 0.1])
def test_the_right_terms_fit(duffing, noisy, noise):
    x = list(noisy(duffing.x, noise))
    assert fit_trajectories(duffing.basis, duffing.t, x, duffing.prior).summary.fits


@pytest.fixture(scope="module")
def double_pendulum(solve):
    def field(_, a, b, u, v):
        sine, cosine = np.sin(a - b), np.cos(a - b)
        forces = [-v * v * sine - 2 * 9.81 * np.sin(a), u * u * sine - 9.81 * np.sin(b)]
        return [u, v, *np.linalg.solve([[2, cosine], [cosine, 1]], forces)]

    starts = [1, 0.5, 0, 0], [0.5, -1, 0, 0], [1.2, 1.4, 0, 0]
    x, rng = (
        np.array([solve(field, own, T / 100)[:, :2] for own in starts]),
        np.random.default_rng(0),
    )

    @cache
    def model(divisor):
        basis = from_terms("a, b, u, v", [term + divisor for term in ARMS.split(", ")])
        return basis, sj.dynamics.second_order(basis, "time-reversible")

    def fitted(divisor):
        basis, prior = model(divisor)
        return fit_trajectories(basis, T / 100, list(rng.normal(x, 0.002)), prior, order=2)

    return fitted


@pytest.mark.parametrize(("divisor", "fits"), [("/(2-cos(a-b)^2)", True), ("", False)])
def test_a_double_pendulum_reports_its_noise(double_pendulum, divisor, fits):
    model = double_pendulum(divisor)
    assert opens_with_misfit(model) != fits
    assert list(model.summary.noise.values()) == pytest.approx([0.002] * 2, rel=0.25)


@pytest.mark.slow
def test_a_double_pendulum_keeps_its_level(double_pendulum):
    results = [double_pendulum("/(2-cos(a-b)^2)").decision for _ in range(30)]
    spread = np.sqrt(2 / results[0].df_num / len(results))
    assert np.mean([own.f_statistic for own in results]) == pytest.approx(1, abs=3 * spread)


def takes_a_basis(function):
    return inspect.isfunction(function) and "basis" in inspect.signature(function).parameters


@pytest.mark.parametrize(
    "function",
    [own for part in (sj.priors, sj.dynamics) for own in vars(part).values() if takes_a_basis(own)],
)
def test_a_function_is_no_basis(function):
    parameters = inspect.signature(function).parameters.values()
    needed = [p for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    with pytest.raises(ValueError, match="basis"):
        function(lambda x: x, *[np.ones((20, 2))] * (len(needed) - 1))
