"""Each family of kernels on one problem, beside the textbook's formula in NumPy and SciPy."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize, stats

from spade_jax import kernels, priors
from spade_jax.nn import SpadeHead

ROWS, TERMS = 48, 3
CLUSTERS = np.arange(ROWS) % 8
CONTRAST = np.array([0.0, 1, -1])
EQUAL = kernels.Prior.from_constraints(CONTRAST)
LAWS = [kernels.Prior.from_constraints(row) for row in np.eye(TERMS)]
# A search stops within a small share of a standard error, and not at the last digit.
SEARCHING = 100.0


class Family(NamedTuple):
    """Two functions of a design and a response that must give the same numbers."""

    ours: Callable[[Any, Any], Any]
    reference: Callable[[np.ndarray, np.ndarray], Any]
    terms: int = TERMS
    is_square: bool = False  # with as many responses as terms
    slack: float = 1.0

    def problems(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Designs and responses, in numbers that float32 holds exactly."""
        rng = np.random.default_rng(0)
        X = rng.normal(size=(count, ROWS, self.terms))
        signal = X if self.is_square else X @ np.linspace(0.5, 0, self.terms)
        z = signal + rng.normal(size=signal.shape) / 2
        return X.astype(np.float32).astype(float), z.astype(np.float32).astype(float)


def _solved(X: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(X, z)[0]


def _textbook(X: np.ndarray, z: np.ndarray, rows: np.ndarray = CONTRAST[None]) -> tuple[Any, ...]:
    """The F statistic of ``rows @ theta = 0``, its p-value, and the ungated estimate."""
    basis = linalg.null_space(rows)
    free, hard = _solved(X, z), basis @ _solved(X @ basis, z)
    variance = np.sum((z - X @ free) ** 2) / (ROWS - TERMS)
    f = np.sum((X @ (free - hard)) ** 2) / len(rows) / variance
    return f, stats.f.sf(f, len(rows), ROWS - TERMS), hard + max(1 - 1 / f, 0) * (free - hard)


def _classical(solver: Any) -> Family:
    def ours(X: Any, z: Any) -> tuple[Any, ...]:
        found = kernels.spade(X, z, EQUAL, gate=False, solver=solver)
        return found.f_statistic, found.p_value, found.theta

    return Family(ours, _textbook)


def _wald(X: np.ndarray, z: np.ndarray, covariance: str) -> float:
    weights, hat = CONTRAST @ np.linalg.pinv(X), X @ np.linalg.pinv(X)
    residuals, together = z - hat @ z, CLUSTERS[:, None] == CLUSTERS
    if covariance == "hc3":
        residuals, shared = residuals / (1 - hat.diagonal()), np.eye(ROWS)
    elif covariance == "cr2":
        root = linalg.fractional_matrix_power(together * (np.eye(ROWS) - hat), -0.5).real
        residuals, shared = root @ residuals, together
    else:
        shared = together * 8 / 7 * (ROWS - 1) / (ROWS - TERMS)
    return (weights @ z) ** 2 / ((weights * residuals) @ shared @ (weights * residuals))


def _robust(covariance: str, **noise: Any) -> Family:
    return Family(
        lambda X, z: kernels.spade(X, z, EQUAL, covariance=covariance, **noise).f_statistic,
        lambda X, z: _wald(X, z, covariance),
    )


def _enumerated(X: np.ndarray, z: np.ndarray) -> float:
    """The wild cluster bootstrap over every pattern of signs."""
    fitted = X @ EQUAL.basis @ _solved(X @ EQUAL.basis, z)
    signs = np.array(list(product([1, -1], repeat=7)))  # a pattern and its negative are alike
    drawn = [_wald(X, fitted + np.append(1, s)[CLUSTERS] * (z - fitted), "cluster") for s in signs]
    return float(np.mean(np.array(drawn) >= drawn[0] * (1 - 1e-9)))


def _symmetric_fit(X: np.ndarray, Z: np.ndarray) -> np.ndarray:
    """Each response is weighed by its own noise, which gives Sylvester's equation."""
    free, gram = _solved(X, Z), X.T @ X
    variances = np.sum((Z - X @ free) ** 2, axis=0)
    scaled = variances[:, None] * gram
    moments = X.T @ Z / variances
    return linalg.solve_sylvester(
        scaled, scaled.T, np.outer(variances, variances) * (moments + moments.T)
    ).ravel()


def _on_the_hyperbola(X: np.ndarray, z: np.ndarray) -> np.ndarray:
    def point(free: np.ndarray) -> np.ndarray:
        return np.array([free[0], 0.125 / free[0], free[1]])

    return point(_least_squares(lambda free: X @ point(free) - z, [0.5, 0]))


def _least_squares(residuals: Callable[[np.ndarray], np.ndarray], start: list[float]) -> np.ndarray:
    return optimize.least_squares(residuals, start, "cs", xtol=1e-15, ftol=1e-15, gtol=1e-15).x


def _saturating(theta: Any, X: Any, xp: Any = jnp) -> Any:
    return theta[0] * X[:, 0] + xp.tanh(theta[1] * X[:, 1]) + theta[2] * X[:, 2]


def _slopes(X: np.ndarray, z: np.ndarray) -> np.ndarray:
    steps = 1e-4 * np.eye(ROWS)
    return np.array([_textbook(X, z + h)[0] - _textbook(X, z - h)[0] for h in steps]) / 2e-4


def _hard_fit(prior: Any) -> Callable[[Any, Any], Any]:
    return lambda X, z: kernels.spade(X, z, prior).theta_hard


FAMILIES = {
    "F test, by Cholesky": _classical("cholesky"),
    "F test, by QR": _classical("qr"),
    "Gradient": Family(
        jax.grad(lambda X, z: kernels.spade(X, z, EQUAL).f_statistic, 1), _slopes, slack=SEARCHING
    ),
    "hc3 covariance": _robust("hc3"),
    "cluster covariance": _robust("cluster", clusters=CLUSTERS),
    "cr2 covariance": _robust("cr2", clusters=CLUSTERS),
    "Wild cluster bootstrap": Family(
        lambda X, z: (
            kernels.spade(
                X, z, EQUAL, clusters=CLUSTERS, bootstrap=999, key=jax.random.key(0)
            ).p_value
        ),
        _enumerated,
    ),
    "Structured prior": Family(_hard_fit(priors.symmetric(12)), _symmetric_fit, 12, is_square=True),
    "One-sided prior": Family(
        _hard_fit(priors.inequalities(np.eye(TERMS), np.zeros(TERMS))),
        lambda X, z: optimize.nnls(X, z)[0],
    ),
    "Curved prior": Family(
        _hard_fit(priors.from_text("[a] * [b] = 0.125", "a, b, c")),
        _on_the_hyperbola,
        slack=SEARCHING,
    ),
    "select": Family(
        lambda X, z: kernels.select((X, z), [LAWS[1] & LAWS[2], LAWS[2]]).p_values,
        lambda X, z: [_textbook(X, z, np.eye(TERMS)[first:])[1] for first in (1, 2)],
    ),
    "discover": Family(
        lambda X, z: kernels.discover((X, z), LAWS).f_statistics,
        lambda X, z: [_textbook(X, z, row[None])[0] for row in np.eye(TERMS)],
    ),
    "spade_model": Family(
        lambda X, z: kernels.spade_model(_saturating, X, z, jnp.zeros(TERMS), EQUAL).theta_free,
        lambda X, z: _least_squares(lambda theta: _saturating(theta, X, np) - z, [0.0] * TERMS),
        slack=100 * SEARCHING,
    ),
    "SpadeHead": Family(
        lambda X, z: SpadeHead(EQUAL, gate=False)(X, z[:, None])[0][:, 0],
        lambda X, z: X @ _textbook(X, z)[2],
    ),
}
