import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

from spade_jax import priors
from spade_jax.features import fourier, from_terms, polynomial

CUBIC = polynomial("q, p", 3)
FOUR_STATES = polynomial("q1, q2, p1, p2", 2)
THIRD_TURN = np.array([[-1, -(3**0.5), 0], [3**0.5, -1, 0], [0, 0, 2]]) / 2


@pytest.fixture(scope="module")
def hamiltonian():
    return priors.hamiltonian(CUBIC)


@pytest.mark.parametrize(
    ("law", "basis", "dimension"),
    [
        # An H or V of one degree more, without its constant: C(n + d + 1, n) - 1.
        (priors.hamiltonian, FOUR_STATES, 34),
        (priors.hamiltonian, polynomial("q, p", 8), 54),
        (priors.gradient_flow, polynomial("x, y, z", 2), 19),
        (priors.gradient_flow, fourier("a, b", 1, interactions=True), 8 + 2),
        (priors.gradient_flow, polynomial("x", 2), 3),
        # The divergence is any polynomial of one degree less.
        (priors.divergence_free, FOUR_STATES, 60 - 5),
        (priors.port_hamiltonian, FOUR_STATES, 34 + 4),
        # One equation a term, but none for the four terms with the input.
        (priors.conserved, polynomial("S, I", 2, inputs="u"), 20 - 6),
        # q' is odd in p (4 terms) and p' is even (6 terms).
        (priors.time_reversible, CUBIC, 10),
        (lambda basis: priors.equivariant(basis, -np.eye(2)), CUBIC, 12),
        # Complex multiples of z and z |z|^2.
        (lambda basis: priors.equivariant(basis, generators=[[0, -1], [1, 0]]), CUBIC, 4),
        # Multiples of the rotation by any quadratic.
        (lambda basis: priors.conserved(basis, lambda x: x @ x), CUBIC, 6),
    ],
)
def test_dimensions_worked_by_hand(law, basis, dimension):
    assert law(basis).dimension == dimension


def test_cubic_hamiltonian_is_exact_and_nested(hamiltonian):
    port = priors.port_hamiltonian(CUBIC)
    assert (hamiltonian.dimension, port.dimension) == (14, 15)
    assert hamiltonian.is_within(port)
    assert np.count_nonzero(hamiltonian.constraints) == 12
    assert "q[q] + p[p] = 0" in hamiltonian.equations()


def test_a_fitted_hamiltonian_field_conserves_its_energy(hamiltonian):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1.5, 1.5, (200, 2))
    rates = np.column_stack([x[:, 1], -x[:, 0] - x[:, 0] ** 3]) + 0.3 * rng.normal(size=x.shape)
    design, z = np.kron(np.eye(2), CUBIC(x)), rates.T.ravel()

    def drift(directions):
        field = CUBIC.field(directions @ np.linalg.lstsq(design @ directions, z)[0])
        orbit = solve_ivp(lambda _, x: field(x), (0, 20), [1, 0], rtol=1e-11, atol=1e-11).y.T
        # H is the line integral of q' dp - p' dq from the origin.
        energies = [quad(lambda s, x=x: field(s * x) @ [x[1], -x[0]], 0, 1)[0] for x in orbit[::40]]
        return np.ptp(energies)

    assert drift(hamiltonian.basis) < 1e-8
    assert drift(np.eye(20)) > 1e-2


def test_awkward_domains_and_scales():
    basis = from_terms("q, p", "1e-12*q, 1e9*p, log(q-300), p/(q-300), sqrt(p), exp(-5000/q)")
    assert set(priors.hamiltonian(basis).equations()) == {
        "1e-21*q[1e-12*q] + p[1e9*p] = 0",
        "q[log(q-300)] + p[p/(q-300)] = 0",
        "q[p/(q-300)] = 0",
        "q[exp(-5000/q)] = 0",
        "p[sqrt(p)] = 0",
    }


def test_dry_friction_is_not_hamiltonian():
    prior = priors.hamiltonian(from_terms("q, p", "sign(q), sign(p)"))
    assert prior.equations() == ["q[sign(q)] = 0", "p[sign(p)] = 0"]


def test_dry_friction_written_with_abs_is_not_hamiltonian():
    for term in ("-2*p/abs(p)", "abs(p)/p"):
        assert priors.hamiltonian(from_terms("q, p", [term])).equations() == [f"p[{term}] = 0"]


def test_a_term_that_cancels_to_rounding_stays_free():
    prior = priors.equivariant(from_terms("x, y, z", "x, y, x^2 + y^2"), THIRD_TURN)
    assert prior.dimension == 3
    assert not prior.constraints[:, -1].any()


def test_conserved_energy_in_extreme_units():
    prior = priors.conserved(from_terms("q, p", "p, sin(q)"), "p^2 / 2e-27 - 9.81*cos(q)")
    (direction,) = prior.basis.T
    np.testing.assert_allclose(direction / direction[0], [1, 0, 0, -9.81e-27], rtol=1e-12)


def test_masses_weigh_the_coupling():
    prior = priors.hamiltonian(from_terms("a, b, u, v", "a, b"), masses=[1, 4])
    assert "0.25*u[b] - v[a] = 0" in prior.equations()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: priors.hamiltonian(polynomial("x, y, z", 1)), "even number"),
        (lambda: priors.hamiltonian(CUBIC, masses=[1, 2]), "one positive mass"),
        (lambda: priors.conserved(CUBIC, [1, 2, 3]), "weight for each"),
        (lambda: priors.conserved(CUBIC, "q + r"), "Unknown state 'r'"),
        (lambda: priors.equivariant(CUBIC, np.eye(3)), "2 by 2"),
        (lambda: priors.time_reversible(CUBIC, "v"), "Only states"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
