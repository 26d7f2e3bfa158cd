"""The two studies that use the held-out plug-in."""

import numpy as np
import pytest
from scipy import linalg, stats

from spade_jax.lookup import resolve
from spade_jax.studies.reservoir import reservoir_for

AMOUNTS = np.linspace(0, 1, 10).tolist()


def features(reservoir, states):
    return np.tanh((states - 0.5) @ reservoir.weights + reservoir.biases)


def test_the_pendulum_matches_numpy_on_the_replayed_rows(replays, textbook):
    for gamma, output in zip(AMOUNTS, replays("pendulum", "gamma", AMOUNTS), strict=True):
        data = output["details"]
        assert (len(data["z"]), len(data["z_held_out"])) == (80, 40)
        assert data["theta_truth"] == pytest.approx([-1, -gamma])
        fit = textbook(data, np.eye(2, 1))
        estimates = fit.estimates(1.0)
        assert output["risk"] == pytest.approx(fit.losses(estimates, np.eye(2)))
        fresh = fit.losses(estimates, np.diag([1 / 2, 4 / 3]) ** 0.5)
        assert output["prediction"] == pytest.approx({k: 1 + loss for k, loss in fresh.items()})
        assert data["theta_held_out"] == pytest.approx(estimates["held_out"])


def test_the_pendulum_agrees_with_a_numpy_simulation(stored, check):
    rng, shape = np.random.default_rng(0), (10_000, 120)
    Phi = np.stack([np.sin(rng.uniform(-np.pi, np.pi, shape)), rng.uniform(-2, 2, shape)], axis=-1)
    truth = np.array([[-1], [-0.2]])
    z = Phi @ truth + rng.standard_normal((*shape, 1))
    free = np.linalg.pinv(Phi[:, :80]) @ z[:, :80]
    hard = np.linalg.pinv(Phi[:, :80] * [1, 0]) @ z[:, :80]
    block, residual = Phi[:, 80:] @ (free - hard), z[:, 80:] - Phi[:, 80:] @ hard
    weight = np.clip(block.mT @ residual / (block.mT @ block), 0, 1)
    loss = np.sum((hard + weight * (free - hard) - truth) ** 2, axis=1)

    results = stored("pendulum")
    for metric, values in ("shrinkage", weight.ravel()), ("risk", loss.ravel()):
        check.exact(results.select(metric, "held_out", gamma=0.2), values.mean(), stats.sem(values))
    check.exact(results.select("reject", gamma=0.0), 0.05)


def test_the_reservoir_matches_numpy_on_the_replayed_rows(replays, textbook):
    sizes = {"compartments": 2, "units": 5, "gain": 0.5, "samples": 30, "held_out": 9}
    reservoir = reservoir_for(sizes | {"reservoir_seed": 0})
    midpoints = (np.arange(300) + 0.5) / 300
    states = np.stack(np.meshgrid(midpoints, midpoints), axis=-1).reshape(-1, 2)
    fresh = features(reservoir, states)
    root = np.kron(np.eye(2), np.linalg.qr(fresh, mode="r")) / np.sqrt(2 * len(fresh))
    conserving = linalg.null_space(np.tile(np.eye(5), 2))
    for delta, output in zip(AMOUNTS, replays("reservoir", "delta", AMOUNTS, **sizes), strict=True):
        data = output["details"]
        np.testing.assert_allclose(data["Phi"], np.kron(np.eye(2), features(reservoir, data["x"])))
        flow = states.mean(axis=1, keepdims=True) - (1 + delta) * states
        closest = np.linalg.lstsq(fresh, flow)[0].T.ravel()
        assert np.linalg.norm(root @ (data["theta_truth"] - closest)) < 1e-4
        fit = textbook(data, conserving)
        assert output["risk"] == pytest.approx(fit.losses(fit.estimates(1.0), root), rel=1e-3)


def test_the_reservoir_is_ill_conditioned_and_its_test_still_exact(stored, check):
    results, rng = stored("reservoir"), np.random.default_rng(0)
    reservoir = reservoir_for(results.config.settings)
    fresh = np.linalg.qr(features(reservoir, rng.random((200_000, 3))), mode="r") / 200_000**0.5
    assert np.linalg.cond(fresh) > 1e6
    check.exact(results.select("reject", delta=0.0), 0.05)
    designs = np.linalg.qr(features(reservoir, rng.random((300, 200, 3))), mode="r")
    risks = np.sum((fresh @ np.linalg.inv(designs)) ** 2, axis=(1, 2))
    # The prior fixes one of the three equations.
    for method, share in ("free", 1), ("hard", 2 / 3):
        rows = results.select("risk", method, delta=0.0)
        check.exact(rows, share * risks.mean(), share * stats.sem(risks))


@pytest.mark.parametrize(
    ("changes", "message"), [({"gain": 0.01}, "condition number"), ({"samples": 20}, "than 20")]
)
def test_a_reservoir_that_cannot_be_fitted_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        resolve("reservoir", changes)
