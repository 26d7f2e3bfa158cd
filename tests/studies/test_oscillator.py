"""The two studies on Duffing's oscillator."""

import numpy as np
import pytest
from scipy import linalg

POWERS = [(degree - j, j) for degree in range(5) for j in range(degree + 1)]
CUBIC = POWERS[:10]


def field(**equations):
    """Coefficients, from each equation's dict of powers of q and p."""
    return np.array([equations.get(state, {}).get(term, 0.0) for state in "qp" for term in CUBIC])


def moment(power):
    return 0 if power % 2 else 2.2**power / (power + 1)


# The field of each monomial energy, and the mean square per component over the square of states.
HAMILTONIAN = np.array([field(q={(i, j - 1): j}, p={(i - 1, j): -i}) for i, j in POWERS[1:]]).T
PRODUCTS = [[moment(i + k) * moment(j + m) for k, m in CUBIC] for i, j in CUBIC]
MEAN_SQUARE = np.kron(np.eye(2) / 2, PRODUCTS)
ROOT = linalg.cholesky(MEAN_SQUARE)
INSIDE = linalg.orth(ROOT @ HAMILTONIAN)
OUTSIDE = ROOT - INSIDE @ INSIDE.T @ ROOT


def duffing(damping, friction=0.0):
    return field(q={(0, 1): 1}, p={(1, 0): -1, (3, 0): -1, (0, 1): -damping, (0, 3): -friction})


def test_every_method_matches_numpy_on_the_replayed_rows(replays, textbook):
    gammas, verdicts = np.linspace(0, 0.4, 12).tolist(), set()
    methods = ["free", "hard", "adaptive", "spade", "oracle", "soft_oracle", "cv", "bic"]
    outputs = replays("duffing", "gamma", gammas, samples=43, methods=methods)
    for gamma, output in zip(gammas, outputs, strict=True):
        data = output["details"]
        q, p = data["x"].T
        terms = np.column_stack([q**i * p**j for i, j in CUBIC])
        np.testing.assert_allclose(data["Phi"], np.kron(np.eye(2), terms))
        assert data["theta_truth"] == pytest.approx(duffing(gamma))
        fit = textbook(data, HAMILTONIAN)
        estimates = fit.estimates(0.25) | {"cv": fit.cross_validated(OUTSIDE.T @ OUTSIDE)}
        squares = {name: error**2 for name, error in output["rmse"].items()}
        assert squares == pytest.approx(fit.losses(estimates, ROOT))
        assert data["theta_spade"] == pytest.approx(estimates["spade"], abs=1e-9)
        verdicts.add(bool(output["reject"]["spade"]))
    assert verdicts == {True, False}


def test_errors_agree_with_an_independent_simulation(stored, check):
    results = stored("duffing")
    check.exact(results.select("reject", gamma=0.0), 0.05)
    check.simulated(results.select("rmse", "free"), 0.035, 600)
    hard = results.select("rmse", "hard")
    check.simulated(hard[hard["gamma"].isin([0, 0.3, 0.8])], [0.029, 0.179, 0.471], 600)


def test_the_network_is_trained_well_but_trails_the_true_basis(stored):
    results = stored("duffing")
    network = results.select("rmse", "mlp")
    assert (network["n"] == 2).all()
    # Plain Adam reaches 0.085.
    assert network["mean"].between(results.select("rmse", "free")["mean"], 0.085).all()


def test_selection_matches_forward_tests_in_numpy(replays, textbook):
    port = np.column_stack([HAMILTONIAN, field(p={(0, 1): 1})])
    frictions, picks = np.geomspace(1e-4, 0.1, 30).tolist(), set()
    outputs = replays("selection", "friction", frictions, regime="friction", damping=0.04)
    for friction, output in zip(frictions, outputs, strict=True):
        data = output["details"]
        assert data["theta_truth"] == pytest.approx(duffing(0.04, friction))
        p_values = [textbook(data, basis).p_value for basis in (HAMILTONIAN, port)]
        assert data["p_values"] == pytest.approx(p_values, rel=1e-6)
        accepted = [*(p > 0.05 / 3 for p in p_values), True]
        pick = ("hamiltonian", "port_hamiltonian", "free")[accepted.index(True)]
        assert [name for name, selected in output["selected"].items() if selected] == [pick]
        error = ROOT @ (data["theta_spade"] - data["theta_truth"])
        assert output["rmse"]["spade"] == pytest.approx(np.linalg.norm(error))
        picks.add(pick)
    assert len(picks) == 3


def test_selection_errs_only_by_the_level_of_one_test(stored, check):
    check.exact(stored("selection").select("accuracy"), [1 - 0.05 / 3, 1 - 0.05 / 3, 1])
