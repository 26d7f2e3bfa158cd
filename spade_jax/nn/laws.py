"""Linear laws, each as a lift: a linear map from free functions to the fields that obey it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from spade_jax._checks import checked_choice
from spade_jax.kernels.primitives.linalg import matmul, safe_reciprocal, squared_norm
from spade_jax.priors.law import in_float64

State = Float[Array, " d"]
Function = Callable[[State], Array]
Lift = Callable[[Function, State], Array]

# Training evaluates the network once for each element of a group.
MOST_ELEMENTS = 1000
# Enough turns by any angle come back almost to the start: 710 of one radian do.
LONGEST_CYCLE = 360
NAMES = ("hamiltonian", "gradient", "divergence-free", "rotation")


@dataclass(frozen=True)
class Law:
    """The fields ``x -> lift(g, x)``, for any function g whose values have this shape."""

    name: str
    lift: Lift
    shape: tuple[int, ...]
    differentiates: bool = False  # whether the lift takes derivatives of g

    @property
    def group(self) -> Float[np.ndarray, "g d d"] | None:
        """The law's finite group of symmetries, with the identity first, if it has one."""
        if not isinstance(self.lift, _GroupMean):
            return None
        return np.reshape(self.lift.entries, (-1, *self.shape, *self.shape))

    def fields_of(self, terms: Function, x: Float[Array, "n d"]) -> Float[Array, "*shape t n o"]:
        """The lift of each term, as each entry of g in turn."""

        def field(weights: Array, state: State) -> Array:
            return self.lift(lambda point: matmul(weights, terms(point)), state)

        weights = jnp.zeros((*self.shape, *jax.eval_shape(terms, x[0]).shape), x.dtype)
        fields = jax.vmap(jax.jacrev(field), (None, 0))(weights, x)
        return jnp.moveaxis(fields, (0, 1), (-2, -1))


def symplectic(gradient: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
    """``(dH/dp, -dH/dq)`` from ``(dH/dq, dH/dp)``."""
    by_position, by_momentum = jnp.split(gradient, 2, axis=-1)
    return jnp.concatenate([by_momentum, -by_position], axis=-1)


def hamiltonian_lift(energy: Function, x: State) -> State:
    return symplectic(jax.grad(energy)(x))


HAMILTONIAN = Law("Hamiltonian", hamiltonian_lift, (), differentiates=True)


def named_law(name: str, states: int) -> Law:
    """The law of this name, on so many states."""
    name = checked_choice(name.replace("_", "-"), "law", NAMES)
    if states < 2 or (name == "hamiltonian" and states % 2):
        needed = "at least two columns"
        if name == "hamiltonian":
            needed = "an even number of columns: positions, then momenta"
        raise ValueError(
            f"The law {name!r} has no meaning for {states} columns of x.\nGive {needed}."
        )
    pairs = states * (states - 1) // 2
    return {
        "hamiltonian": HAMILTONIAN,
        "gradient": Law("gradient", _gradient, (), differentiates=True),
        "divergence-free": Law("divergence-free", _divergence_free, (pairs,), differentiates=True),
        "rotation": Law("equivariant", _rotation, (states,)),
    }[name]


def equivariance(symmetries: Sequence[ArrayLike], states: int) -> Law:
    """The law ``f(R @ x) = R @ f(x)``, for the finite group that these matrices generate."""
    generators = np.asarray(symmetries, float)
    generators = generators[None] if generators.ndim == 2 else generators
    if generators.shape[1:] != (states, states) or not np.isfinite(generators).all():
        raise ValueError(
            f"symmetries has shape {generators.shape}.\n"
            f"Give a list of finite matrices, each {states} by {states} like the states."
        )
    if not np.allclose(abs(np.linalg.det(generators)), 1, atol=1e-4):
        raise ValueError(
            "A symmetry's determinant is not 1 or -1, so it belongs to no finite group.\n"
            "Give rotations, reflections or permutations, with entries right to six digits."
        )
    powers = accumulate([generators] * LONGEST_CYCLE, np.matmul)
    returns = np.isclose(list(powers), np.eye(states), rtol=0, atol=1e-4).all(axis=(2, 3))
    group = [np.eye(states)]
    for element in group:  # the list grows as products are found
        for product in generators @ element:
            if not np.isclose(group, product, rtol=1e-4, atol=1e-4).all(axis=(1, 2)).any():
                group.append(product)
        if len(group) > MOST_ELEMENTS or not returns.any(axis=0).all():
            raise ValueError(
                f"The symmetries generate more than {MOST_ELEMENTS:,} elements, or one of them "
                f"does not return to the identity in {LONGEST_CYCLE} turns.\nGive the "
                "generators of a smaller group, with entries right to six digits. For every angle "
                "in a plane, use the law 'rotation'."
            )
    if len(group) == 1:
        raise ValueError("Every field obeys the identity. Give a symmetry that moves the states.")
    return Law("equivariant", _GroupMean(tuple(np.ravel(group).tolist())), (states,))


def law_of_lift(lift: Lift, shape: int | tuple[int, ...], states: int, outputs: int) -> Law:
    """The law of a user's lift, once it is seen to give a field and to be linear."""
    law = Law("given", lift, (shape,) if isinstance(shape, int) else tuple(shape))
    rng = np.random.default_rng(0)
    state, (first, second) = rng.uniform(0.5, 1, states), rng.normal(size=(2, *law.shape, states))

    def field(weights: np.ndarray, wave: Function = jnp.sin) -> np.ndarray:
        # In float64 and outside any trace, so that the values can be compared.
        value = in_float64(lambda: lift(lambda x: weights @ wave(x), jnp.asarray(state)))
        return np.asarray(value)

    if field(first).shape != (outputs,):
        raise ValueError(
            f"lift(g, x) has shape {field(first).shape} at one state, but the field has {outputs} "
            f"entries.\nIf g's value should not have shape {law.shape}, give its shape as shape=."
        )
    parts = np.array([field(first), -3 * field(second)])
    if (abs(field(first - 3 * second) - parts.sum(axis=0)) > 1e-4 * abs(parts).max()).any():
        raise ValueError(
            "The lift is not linear in g.\nIt may differentiate g, evaluate it anywhere, and "
            "multiply it by functions of x. Subtract any known part of the field from y."
        )
    without_slopes = field(first, lambda x: jnp.sin(jax.lax.stop_gradient(x)))
    return replace(law, differentiates=not np.allclose(without_slopes, parts[0], atol=0))


def _gradient(potential: Function, x: State) -> State:
    return jax.grad(potential)(x)


def _divergence_free(streams: Function, x: State) -> State:
    """The divergence of a skew matrix, which holds a stream function for each pair of states."""
    first, second = (np.eye(len(x))[indices] for indices in np.triu_indices(len(x), 1))
    skew = first[:, :, None] * second[:, None] - second[:, :, None] * first[:, None]
    slopes = jax.jacfwd(streams)(x)
    return jnp.einsum("kij,kj->i", skew.astype(slopes.dtype), slopes, precision="highest")


def _rotation(free: Function, x: State) -> State:
    """Turn the state until one of its pairs lies on the first axis, and turn g's value back.

    Each pair does so in turn, with its squared length as its weight. Unlike a mean over a fixed
    set of angles, this is equivariant for every angle.
    """
    planar = len(x) // 2 * 2
    pairs = x[:planar].reshape(-1, 2)
    lengths2 = squared_norm(pairs)

    # With updates of slices in place of these constants, XLA's CPU compiler in JAX 0.10 gives a
    # wrong gradient for three states.
    is_planar = np.arange(len(x)) < planar
    quarter = np.pad(np.kron(np.eye(planar // 2), [[0, -1], [1, 0]]), (0, len(x) - planar))

    def turned(vector: State, cos: Array, sin: Array) -> State:
        across = matmul(quarter.astype(vector.dtype), vector)
        return jnp.where(is_planar, cos * vector + sin * across, vector)

    # A lawful field has no planar part on the axis, and removing g's keeps the lift continuous.
    on_axis = free(jnp.where(is_planar, 0, x))

    def in_frame(pair: Array, length2: Array) -> State:
        cos, sin = pair / jnp.sqrt(jnp.where(length2 > 0, length2, 1))
        return turned(free(turned(x, cos, -sin)) - on_axis, cos, sin)

    weights = lengths2 * safe_reciprocal(lengths2.sum())
    return jnp.where(is_planar, 0, on_axis) + matmul(weights, jax.vmap(in_frame)(pairs, lengths2))


@dataclass(frozen=True)
class _GroupMean:
    """The mean of ``inv(R) @ g(R @ x)`` over a group. Its entries are a tuple, to be hashable."""

    entries: tuple[float, ...]

    def __call__(self, free: Function, x: State) -> State:
        group = np.reshape(self.entries, (-1, len(x), len(x)))
        values = jax.vmap(free)(matmul(group.astype(x.dtype), x))
        inverses = np.linalg.inv(group).astype(values.dtype) / len(group)
        return jnp.einsum("gij,gj->i", inverses, values, precision="highest")
