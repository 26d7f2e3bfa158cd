"""Plain NumPy versions of the estimators, and the means of holding a study to them."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import stats

import spade_jax as sj
from spade_jax.lookup import resolve
from spade_jax.montecarlo import Point


def least_squares(Phi, z, basis):
    return basis @ np.linalg.lstsq(Phi @ basis, z)[0]


class Textbook:
    """Every estimator on one replayed data set, under the prior that ``basis`` spans."""

    def __init__(self, data, basis):
        self.data, self.basis = data, basis
        self.Phi, self.z, self.truth = data["Phi"], data["z"], data["theta_truth"]
        self.rows, size = self.Phi.shape
        self.m, self.df = size - basis.shape[1], self.rows - size
        self.free, self.hard = (least_squares(self.Phi, self.z, B) for B in (np.eye(size), basis))
        self.rss_free, self.rss_hard = (
            np.sum((self.z - self.Phi @ theta) ** 2) for theta in (self.free, self.hard)
        )
        self.f = (self.rss_hard - self.rss_free) / self.m / (self.rss_free / self.df)
        self.p_value = stats.f.sf(self.f, self.m, self.df)

    def blend(self, weight):
        return self.hard + weight * (self.free - self.hard)

    def estimates(self, sigma):
        signal = self.Phi @ self.truth
        violation2 = np.sum((signal - self.Phi @ least_squares(self.Phi, signal, self.basis)) ** 2)
        gain = self.rows * np.log(self.rss_hard / self.rss_free)
        weights = {
            "free": 1,
            "hard": 0,
            "adaptive": max(1 - 1 / self.f, 0),
            "spade": (1 - 1 / self.f) * (self.p_value < 0.05),
            "soft_oracle": violation2 / (violation2 + self.m * sigma**2),
            "bic": gain > self.m * np.log(self.rows),
        }
        if "Phi_held_out" in self.data:
            Phi, z = self.data["Phi_held_out"], self.data["z_held_out"]
            (slope,) = np.linalg.lstsq(Phi @ (self.free - self.hard)[:, None], z - Phi @ self.hard)[
                0
            ]
            weights["held_out"] = np.clip(slope, 0, 1)
        return {name: self.blend(weight) for name, weight in weights.items()}

    def cross_validated(self, penalty):
        """Ridge with the quadratic form ``penalty``, by all of its 71 solves."""

        def ridge(rows, strength):
            Phi = self.Phi[rows]
            return np.linalg.solve(Phi.T @ Phi + strength * penalty, Phi.T @ self.z[rows])

        def score(strength):
            folds = (np.arange(self.rows) % 5 == fold for fold in range(5))
            return sum(np.sum((self.z - self.Phi @ ridge(~f, strength))[f] ** 2) for f in folds)

        return ridge(slice(None), min(np.logspace(-2, 4, 14), key=score))

    def losses(self, estimates, measure):
        """The squared length of ``measure @ error`` by method, with the oracle's."""
        losses = {
            k: np.sum((measure @ (theta - self.truth)) ** 2) for k, theta in estimates.items()
        }
        return losses | {"oracle": min(losses["free"], losses["hard"])}


@pytest.fixture(scope="session")
def textbook():
    return Textbook


@pytest.fixture(scope="session")
def replays():
    """Single replications of a study with their details: one for each of a setting's values."""

    def replay(name, axis, values, **changes):
        study, config = resolve(name, changes | {axis: values[0]})

        def trial(key, value):
            outputs = study.trial(key, Point(config.settings | {axis: value}))
            return outputs | {"details": outputs["details"]()}

        with jax.enable_x64(True):
            quick = jax.jit(trial, compiler_options={"xla_backend_optimization_level": 0})
            return [jax.device_get(quick(jax.random.key(i), v)) for i, v in enumerate(values)]

    return replay


@pytest.fixture(scope="session")
def stored(reproduction):
    """A study's results at 10,000 replications."""
    return lambda name: sj.load(reproduction / name)


@pytest.fixture(scope="session")
def check():
    """Assertions that simulated means are within four standard errors of a reference."""

    def exact(rows, expected, error=0.0, rounding=0.0):
        assert not rows["failed"].any()
        gap = abs(rows["mean"] - expected) - rounding
        assert (gap <= 4 * np.hypot(rows["se"], error)).all(), rows.assign(expected=expected)

    def simulated(rows, expected, replications, rounding=0.0005):
        exact(rows, expected, rows["se"] * np.sqrt(rows["n"] / replications), rounding)

    return SimpleNamespace(exact=exact, simulated=simulated)
