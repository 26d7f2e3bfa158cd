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
