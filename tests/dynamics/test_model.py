import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spade_jax as sj
from spade_jax.dynamics import fit_trajectories, second_order
from spade_jax.features import from_terms, parse
from spade_jax.priors.energy import Hamiltonian
from spade_jax.report.dynamics import dynamics_figure

PENDULUM = from_terms("q, v", "sin(q), v")
T = np.arange(800) * 0.02


@pytest.fixture(scope="module")
def swings(solve):
    """The angle of a pendulum for each of two dampings."""

    def angle(damping):
        return solve(lambda _, q, v: [v, -9.81 * np.sin(q) - damping * v], [2, 0], T)[:, 0]

    return {damping: angle(damping) for damping in (0, 0.1)}


def test_a_kept_law_gives_the_hamiltonian(swings, noisy, x64):
    model = fit_trajectories(PENDULUM, T, noisy(swings[0]), "hamiltonian", order=2, alpha=1e-4)
    stiffness, state = -model.decision.theta[0], jnp.array([0.3, -1.2])
    assert stiffness == pytest.approx(9.81, abs=4 * model.decision.se_hard[0])
    assert model.equations == [f"q'' = -{stiffness:.6g}*sin(q)"]
    assert model.hamiltonian.formula == f"-{stiffness:.6g}*cos(q) + 0.5*v**2"
    assert model.hamiltonian(state) == pytest.approx(0.72 - stiffness * np.cos(0.3))
    assert abs(jax.grad(model.hamiltonian)(state) @ model.field(state)) < 1e-9
    jacobian = jax.jit(jax.jacfwd(model.field))(state)
    np.testing.assert_allclose(jacobian, [[0, 1], [-stiffness * np.cos(0.3), 0]], atol=1e-12)


def test_a_rejected_law_gives_none_and_a_run_that_follows_the_data(swings, noisy):
    model = fit_trajectories(PENDULUM, T, noisy(swings[0.1]), "hamiltonian", order=2)
    assert model.decision.rejected
    assert model.hamiltonian is None
    truth = np.interp(model.recording.t, T, swings[0.1])
    assert abs(model.simulate()[:, 0] - truth).max() < 0.03
    runs = dynamics_figure(model).subfigs[1].axes[0]
    data, hard, spade = (line.get_ydata() for line in runs.lines)
    assert np.std(spade - data) < 0.02 < 0.5 < np.std(hard - data)


def test_the_formulas_read_back_as_the_functions(duffing, noisy, x64):
    model = fit_trajectories(duffing.basis, duffing.t, noisy(duffing.x), duffing.prior, alpha=1e-4)
    state, named = np.array([0.7, -0.4]), {"q": 0.7, "p": -0.4}
    rates = [parse(equation.partition("=")[2])(named) for equation in model.equations]
    np.testing.assert_allclose(rates, model.field(state), rtol=1e-5)
    energy = parse(model.hamiltonian.formula)(named)
    assert energy == pytest.approx(float(model.hamiltonian(state)), rel=1e-5)
    assert energy == pytest.approx(0.4**2 / 2 + 0.7**2 / 2 + 0.7**4 / 4, abs=0.005)


def test_a_hamiltonian_without_a_formula_is_integrated(x64):
    points = np.random.default_rng(0).uniform(-2, 2, (50, 2))
    energy = Hamiltonian(
        from_terms("q, p", "p, tanh(q)"),
        np.array([1.0, 0, 0, -3]),
        np.array([[0, -1], [1, 0]]),
        points,
    )
    assert energy.formula is None
    expected = points[:, 1] ** 2 / 2 + 3 * np.log(np.cosh(points[:, 0]))
    assert np.ptp(energy(points) - expected) < 1e-9


def test_unequal_masses(solve, noisy):
    """Springs of stiffness 1 join a wall, a mass of 1 and a mass of 2."""
    t, basis = 5 * T, from_terms("x, y, u, v", "x, y")
    path = solve(lambda _, x, y, u, v: [u, v, y - 2 * x, (x - y) / 2], [1, -0.5, 0, 0.5], t)
    positions = noisy(path[:, :2])
    equal = fit_trajectories(basis, t, positions, "hamiltonian", order=2)
    assert equal.decision.rejected
    assert any("coordinates and not friction" in warning for warning in equal.warnings)
    model = fit_trajectories(basis, t, positions, "hamiltonian(1, 2)", order=2, alpha=1e-4)
    assert "0.5*u**2 + v**2" in model.hamiltonian.formula
    np.testing.assert_allclose(model.hamiltonian(path), 1.875, rtol=0.01)


def test_several_priors_are_selected_or_discovered(swings, noisy):
    q = noisy(swings[0.1])
    chain = {"undamped": "hamiltonian, v[sin(q)] = -9.81", "gravity": "q[sin(q)] = -9.81"}
    model = fit_trajectories(PENDULUM, T, q, chain, order=2, nested=True, alpha=1e-4)
    assert model.decision.selected == "gravity"
    laws = {"undamped": "absent(v)", "gravity": chain["gravity"]}
    assert fit_trajectories(PENDULUM, T, q, laws, order=2, q=1e-4).decision.relaxed == ["undamped"]


def test_priors_of_second_order():
    built = sj.priors.hamiltonian(PENDULUM)
    assert second_order(PENDULUM, built).equations() == ["q[v] = 0"]
    springs = second_order(from_terms("x, y, u, v", "x, y"), "hamiltonian(1, 2)")
    assert springs.is_within(sj.Prior.from_constraints([0, 1, -2, 0]))
    assert springs.codimension == 1
    with pytest.raises(ValueError, match="No second-order system"):
        second_order(from_terms("q, v", "q, v"), "diagonal")
    with pytest.raises(ValueError, match="Add the velocities"):
        second_order(from_terms("q, v", "q"), sj.Prior.from_constraints([1, 0]))


def test_noise_that_grows_with_the_state_is_weighed(duffing, noisy):
    x = duffing.x * noisy(np.ones_like(duffing.x), 0.02)
    model = fit_trajectories(duffing.basis, duffing.t, x, duffing.prior)
    assert (model.summary.growing_noise, model.warnings) == (("q", "p"), [])
    assert model.summary.noise["q"] == pytest.approx(0.02 * duffing.x[..., 0].std(), rel=0.1)
    equal = fit_trajectories(duffing.basis, duffing.t, noisy(duffing.x), duffing.prior)
    assert not equal.summary.growing_noise
