"""A system without friction is never blamed for friction."""

import jax
import numpy as np
import pytest

import spade_jax as sj

T = np.arange(600) * 0.05
STARTS = [[1, 0, 0, 0.5], [0, 0.6, 0.8, 0]]


def coupled(mass=1.0, field=0.0, damping=0.0):
    return lambda _, x, y, u, v: [
        u,
        v,
        -2 * x + y + field * v - damping * u,
        (x - 3 * y - field * u) / mass,
    ]


def fit(solve, noisy, system, prior, states="x, y, u, v", order=1):
    columns = ["xyuv".index(name) for name in states.split(", ")][: 4 // order]
    x = [noisy(solve(system, start, T))[:, columns] for start in STARTS]
    basis = sj.features.polynomial(states, 1)
    return sj.dynamics.fit_trajectories(basis, [T, T], x, prior, order=order, alpha=0.001)


@pytest.mark.parametrize(
    ("system", "layout"),
    [
        pytest.param({}, {"states": "x, u, y, v"}, marks=pytest.mark.slow),
        pytest.param({"mass": 2.5}, {}, marks=pytest.mark.slow),
        pytest.param({"field": 0.3}, {}, marks=pytest.mark.slow),
        ({"mass": 2.5}, {"order": 2}),
        ({"field": 0.3}, {"order": 2}),
    ],
)
def test_lossless_holds_where_hamiltonian_fails(solve, noisy, system, layout):
    assert not fit(solve, noisy, coupled(**system), "lossless", **layout).decision.rejected
    assert fit(
        solve, noisy, coupled(**system, damping=0.02), "lossless", **layout
    ).decision.rejected
    rejected = fit(solve, noisy, coupled(**system), "hamiltonian", **layout)
    assert rejected.decision.rejected
    assert any("coordinates and not friction" in warning for warning in rejected.warnings)


@pytest.mark.parametrize("order", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_the_energy_and_the_masses(solve, noisy, order):
    model = fit(solve, noisy, coupled(mass=2.5), "lossless", order=order)
    ratio, error = model.mass_ratios["y"]
    assert abs(ratio - 2.5) < 4 * error < 0.1
    energies = jax.vmap(model.energy)(solve(coupled(mass=2.5), STARTS[0], T))
    assert np.ptp(energies) < 0.02 * abs(energies.mean())
    assert model.energy.formula in " ".join(str(model).split())


def test_friction_is_not_excused(solve, noisy):
    model = fit(solve, noisy, coupled(damping=0.02), "hamiltonian", order=2)
    assert model.decision.rejected
    assert not model.decision.explanations


def test_a_bead_on_a_wire_is_explained_by_time_reversal(solve, noisy):
    q = solve(lambda _, q, v: [v, -q * (1 + v**2) / (1 + q**2)], [1.5, 0], T)[:, 0]
    basis = sj.features.from_terms("q, v", "q/(1+q^2), q*v^2/(1+q^2), v")
    model = sj.dynamics.fit_trajectories(
        basis, T, noisy(q, 0.003), "hamiltonian", order=2, alpha=0.001
    )
    assert any("time-reversible is not rejected" in warning for warning in model.warnings)


@pytest.mark.parametrize("order", [1, 2])
def test_drag_on_motion_in_one_direction_is_not_excused_by_time_reversal(solve, noisy, order):
    t, basis = np.arange(600) / 100, sj.features.from_terms("q, v", "1, v, v^2")
    falls = [solve(lambda _, q, v: [v, 9.81 - 0.05 * v**2], [0, start], t) for start in (0, 25)]
    x = [noisy(fall[:, : 2 // order], 0.001) for fall in falls]
    model = sj.dynamics.fit_trajectories(basis, [t, t], x, "hamiltonian", order=order, alpha=1e-6)
    assert model.decision.rejected
    assert not model.decision.explanations


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_the_energy_is_that_of_point_masses_in_any_unit_of_time(solve, noisy, unit):
    x = noisy(solve(coupled(mass=2.5), STARTS[0], T)[:, :2], 0.002)
    basis = sj.features.polynomial("x, y, u, v", 1)
    model = sj.dynamics.fit_trajectories(basis, T * unit, x, "lossless", order=2, alpha=0.001)
    x, y, u, v = np.random.default_rng(0).normal(size=(4, 20))
    truth = x**2 - x * y + 1.5 * y**2 + 0.5 * u**2 + 1.25 * v**2
    printed = sj.features.parse(model.energy.formula)(
        {"x": x, "y": y, "u": u / unit, "v": v / unit}
    )
    np.testing.assert_allclose(printed * unit**2, truth, rtol=0.02)


def test_flutter_is_not_called_lossless_in_silence(solve, noisy):
    def flutter(_, x, y, u, v):
        return [u, v, -2 * x + 0.06 * y, -0.06 * x - 2 * y]

    model = fit(solve, noisy, flutter, "lossless", order=2)
    assert not model.decision.rejected
    assert any("'y' would need a negative one" in warning for warning in model.warnings)
    assert not fit(solve, noisy, coupled(mass=2.5), "lossless", order=2).decision.explanations


@pytest.mark.slow
def test_the_energy_of_a_nonlinear_system_in_nanometres(solve, noisy):
    def henon_heiles(_, x, y, u, v):
        return [u, v, -x - 2 * x * y, (-y - x**2 + y**2) / 2]

    orbit, units = solve(henon_heiles, [0.2, 0.1, 0.2, 0.2], T), np.array([1e-9, 1e-9, 1e-3, 1e-3])
    basis = sj.features.from_terms("x, y, u, v", "x, y, u, v, x^2, x*y, y^2")
    x = 1e-9 * noisy(orbit[:, :2], 0.001)
    model = sj.dynamics.fit_trajectories(basis, 1e-6 * T, x, "lossless", order=2, alpha=0.001)
    energies = sj.features.parse(model.energy.formula)(
        dict(zip("xyuv", (orbit * units).T, strict=True))
    )
    assert np.ptp(energies) < 0.02 * abs(energies.mean())


@pytest.mark.slow
def test_the_masses_do_not_depend_on_the_unit_of_time(solve, noisy):
    x = noisy(solve(coupled(mass=2.5), STARTS[0], T)) * [1, 1, 1e6, 1e6]
    model = sj.dynamics.fit_trajectories(
        sj.features.polynomial("x, y, u, v", 1), T / 1e6, x, "lossless"
    )
    ratio, error = model.mass_ratios["y"]
    assert abs(ratio - 2.5) < 4 * error < 0.1
