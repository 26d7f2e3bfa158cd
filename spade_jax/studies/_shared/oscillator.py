"""Duffing's oscillator as a regression on cubic terms, which two studies share.

Trials work in coordinates that are orthonormal for the mean square of the field over the square
of states, so a loss is a squared length. The leading ones span the Hamiltonian fields, and one
more adds linear damping.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from pydantic import Field

from spade_jax import features, kernels, priors
from spade_jax import montecarlo as mc
from spade_jax.kernels.primitives.linalg import matmul, power_sums, squared_norm

DEGREE = 3
BASIS = features.polynomial(["q", "p"], DEGREE)
POWERS = np.array([term for term in np.ndindex(DEGREE + 1, DEGREE + 1) if sum(term) <= DEGREE])
POWERS = POWERS[np.lexsort((POWERS[:, 1], POWERS.sum(axis=1)))]  # of q and p, in the basis's order
MOMENTS = np.argwhere(np.tri(2 * DEGREE + 1)[::-1])  # the powers in a product of two terms


def quadrature(half_width: float, order: int, dimension: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """States around zero and their weights. The mean is exact below degree ``2 * order``.

    >>> states, weights = quadrature(3.0, order=2)
    >>> round(float(weights @ states[:, 0] ** 2), 6)
    3.0
    """
    nodes, weights = np.polynomial.legendre.leggauss(order)
    states, shares = (np.array([*product(a, repeat=dimension)]) for a in (nodes, weights / 2))
    return half_width * states, shares.prod(axis=1)


def sample_noise_given_factor(
    key: PRNGKeyArray, Phi: Float[Array, "n p"], factor: kernels.Factor
) -> Float[Array, " n"]:
    """Noise on ``Phi`` that has this factor. After ``noise_factor`` it is white and normal."""
    fresh = mc.normal(key, (len(Phi),))
    residual = fresh - matmul(Phi, kernels.free_fit(kernels.qr_factor(Phi, fresh)))
    scale = jnp.sqrt(factor.rss / squared_norm(residual))
    return matmul(Phi, kernels.free_fit(factor)) + scale * residual


class OscillatorSettings(mc.Settings):
    samples: int = Field(ge=2 * len(BASIS.terms), le=10**6)
    sigma: float = Field(ge=1e-6, le=1e6)
    half_width: float = Field(ge=0.01, le=100)
    alpha: float = Field(gt=0, lt=1)


class Frame(NamedTuple):
    """Coordinates ``c``, in which the coefficients of the basis are ``axes @ c``."""

    axes: np.ndarray
    inverse: np.ndarray
    hamiltonian: int  # how many leading coordinates span each structure
    port_hamiltonian: int
    gram: np.ndarray  # the Gram matrix, per moment of the states scaled to [-1, 1]

    def coordinates(self, theta: np.ndarray) -> Float[Array, " p"]:
        return jnp.asarray(self.inverse @ theta, float)

    def coefficients(self, coordinates: Float[Array, " p"]) -> Float[Array, " p"]:
        return matmul(jnp.asarray(self.axes, float), coordinates)


class Sample(NamedTuple):
    """One replication's states, and the factor of its noise."""

    states: Float[Array, "n 2"]
    factor: kernels.Factor
    key: PRNGKeyArray  # for the part of the noise that no fit depends on

    def rows(self, frame: Frame) -> tuple[Float[Array, "2n p"], Float[Array, " 2n"]]:
        """The design in the frame, one equation after the other, and the noise on it."""
        design = matmul(design_at(self.states), jnp.asarray(frame.axes, float))
        return design, sample_noise_given_factor(self.key, design, self.factor)

    def derivatives(self, frame: Frame, theta: Float[Array, " p"]) -> Float[Array, "n 2"]:
        """What is measured at each state when the true coefficients are ``theta``."""
        return BASIS.field(theta)(self.states) + self.rows(frame)[1].reshape(2, -1).T

    def details(self, frame: Frame, theta: Float[Array, " p"]) -> dict[str, Array]:
        """The data as a user would hold them, in the coefficients of the basis."""
        dxdt = self.derivatives(frame, theta)
        regression = {"Phi": design_at(self.states), "z": dxdt.T.ravel()}
        return {"x": self.states, "dxdt": dxdt, "theta_truth": theta} | regression


def force(term: str) -> np.ndarray:
    """The coefficients of the field that adds ``-term`` to the force."""
    return -np.eye(BASIS.size)[BASIS.index("p", term)]


CONSERVATIVE = np.eye(BASIS.size)[BASIS.index("q", "p")] + force("q") + force("q**3")


def draw(key: PRNGKeyArray, point: mc.Point, frame: Frame) -> Sample:
    """States spread evenly over the square, with normal noise on both derivatives."""
    states_key, noise_key, rest_key = mc.split(key, 3)
    unit = mc.uniform(states_key, (2, point.samples), -1.0, 1.0)
    moments = power_sums(unit, 2 * DEGREE)[*MOMENTS.T]
    gram = matmul(moments, jnp.asarray(frame.gram, float)).reshape(BASIS.size, -1)
    design = kernels.gram_factor(gram, jnp.zeros(BASIS.size), jnp.ones(()), 2 * point.samples)
    factor = mc.noise_factor(noise_key, design, point.sigma)
    return Sample(point.half_width * unit.T, factor, rest_key)


def design_at(states: Float[Array, "n 2"]) -> Float[Array, "2n p"]:
    """The design for the derivative of q at every state, and then that of p."""
    return jnp.kron(jnp.eye(2), BASIS(states))


@cache
def frame_for(half_width: float) -> Frame:
    """The coordinates for states in a square of this half-width."""
    hamiltonian = _hamiltonian()
    scale = np.tile(half_width ** POWERS.sum(axis=1), 2)
    states, weights = quadrature(1.0, DEGREE + 1)
    mean_square = np.kron(np.eye(2) / 2, BASIS(states).T * weights @ BASIS(states))
    root = np.linalg.cholesky(mean_square).T
    nested = scale[:, None] * np.column_stack([hamiltonian.basis, force("p")])
    axes = np.linalg.solve(root, np.linalg.qr(root @ nested, mode="complete").Q)
    picks = (POWERS[:, None, None] + POWERS[None, :, None] == MOMENTS).all(axis=-1)
    by_equation = axes.reshape(2, len(POWERS), -1)
    per_moment = np.einsum("eia,ijm,ejb->mab", by_equation, picks, by_equation, optimize=True)
    inverse = np.linalg.inv(axes) * scale
    kept = hamiltonian.dimension
    return Frame(
        axes / scale[:, None], inverse, kept, kept + 1, per_moment.reshape(len(per_moment), -1)
    )


@cache
def _hamiltonian() -> kernels.Prior:
    return priors.hamiltonian(BASIS)
