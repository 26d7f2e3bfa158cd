"""Each family of kernels, and some trials, beside the textbook's formula in NumPy and SciPy.

Most of the trials are programs that some version of XLA is known to get wrong. In them ``u`` is a
uniform number, and ``four`` is 4, which the compiler does not know.
"""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import linalg, optimize, stats

from spade_jax import kernels, priors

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


def _through_the_head(X: Any, z: Any) -> Any:
    from spade_jax.nn import SpadeHead  # a Flax that does not import must fail this check alone

    return SpadeHead(EQUAL, gate=False)(X, z[:, None])[0][:, 0]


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
    "SpadeHead": Family(_through_the_head, lambda X, z: X @ _textbook(X, z)[2]),
}


MATRIX = np.array([[1, 0.5, 0], [0, 2, 0.3], [0.1, 0, 1]])
MANY_ROWS = np.random.default_rng(0).normal(size=(40_000, 3))
TABLE = np.arange(128.0).reshape(8, 16)
MANY_AXES = np.random.default_rng(1).normal(size=(3, 1, 2, 2, 8, 8, 8))


def lengths_of_many_rows(xp: Any, u: Any, four: Any) -> Any:
    """jax-ml/jax issue 39103."""
    if xp is np:
        return np.linalg.norm(MANY_ROWS @ (MATRIX + u).T, axis=1).mean()
    return jax.vmap(lambda row: jnp.sum(((MATRIX + u) @ row) ** 2) ** 0.5)(MANY_ROWS).mean()


def sum_over_seven_axes(xp: Any, u: Any, four: Any) -> Any:
    """jax-ml/jax issues 39257 and 40412."""
    return xp.sin(xp.sum(xp.sin(MANY_AXES + u) * xp.cos(MANY_AXES * u), axis=3)).mean()


def shifted_in_place(xp: Any, u: Any, four: Any) -> Any:
    """openxla/xla issue 49176."""
    table = TABLE + u
    if xp is np:
        return np.vstack([table[:1], table[:-1]])
    return table.at[1:].set(table[:-1]).reshape(1, 8, 16)


def nested_slices(xp: Any, u: Any, four: Any) -> Any:
    """openxla/xla issue 49121. The start is out of range, and so moves back to 5."""
    x = 10 * np.arange(9.0) + u
    return np.roll(x, 4)[5:] if xp is np else lax.dynamic_slice(jnp.roll(x, four), [3 * four], [4])


def scaled_product_with_bias(xp: Any, u: Any, four: Any) -> Any:
    """jax-ml/jax issue 39336, which was seen on a GPU."""
    return 0.1 * (TABLE / 128 @ xp.cos(u * TABLE[0]) + 100 * TABLE[:, 0])


def nested_concatenations(xp: Any, u: Any, four: Any) -> Any:
    """jax-ml/jax issues 39486 and 40588, which were seen on a GPU."""
    inner = xp.concatenate([TABLE[:3] * u, TABLE[3:] + u])
    return xp.tanh(xp.concatenate([inner, inner[:5] - u]) / 128) @ TABLE.T / 1000


def tall_matrices(xp: Any, u: Any, four: Any) -> Any:
    """Linear algebra and sorting, for which the engine has stand-ins."""
    X, y = MANY_ROWS[:200] + u, xp.sin(u * MANY_ROWS[200:400, 0])
    solutions = xp.linalg.lstsq(X, y)[0], xp.linalg.pinv(X) @ y, xp.linalg.solve(X.T @ X, X.T @ y)
    return xp.concatenate([*solutions, abs(xp.linalg.qr(X)[1][0]), xp.sort(y)[::40]])


TRIALS = [
    lengths_of_many_rows,
    sum_over_seven_axes,
    shifted_in_place,
    nested_slices,
    scaled_product_with_bias,
    nested_concatenations,
    tall_matrices,
]
