"""Simulated recordings of four small systems that each obey a law, and their factors."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from spade_jax import montecarlo as mc
from spade_jax.dynamics.simulation import runge_kutta
from spade_jax.dynamics.trajectories import regression_rows, usable_recording
from spade_jax.features import Basis, from_terms, polynomial
from spade_jax.kernels import Factor
from spade_jax.kernels.fitting.factor import triangular_factor

STEPS_PER_SAMPLE = 4


class SimulatedSystem(NamedTuple):
    """A field, the orbits that are recorded, and the law that holds without damping."""

    basis: Basis
    coefficients: dict[str, float]
    damped: tuple[str, ...]  # the coefficients that damping lowers
    starts: list[list[float]]
    law: str
    order: int = 1

    def theta(self, damping: ArrayLike = 0.0) -> Float[Array, " size"]:
        names = self.basis.names
        undamped = np.array([self.coefficients.get(name, 0.0) for name in names])
        return undamped - damping * jnp.asarray(np.isin(names, self.damped), float)


@cache
def system_named(name: str) -> SimulatedSystem:
    """Every system has frequencies or rates near 1."""
    match name:
        case "duffing":
            return SimulatedSystem(
                polynomial("q, p", 3),
                {"q[p]": 1, "p[q]": -1, "p[q**3]": -1},
                ("p[p]",),
                [[0.5, 0], [0, 1], [-1, 0.5], [0.5, -1.5], [1.5, 0]],
                "hamiltonian",
            )
        case "pendulum":
            return SimulatedSystem(
                from_terms("q, v", "1, sin(q), v"),
                {"q[v]": 1, "v[sin(q)]": -1},
                ("v[v]",),
                [[0.5, 0], [0, 1], [-1, 0.5], [0.5, -1.5], [2, 0]],
                "hamiltonian",
                order=2,
            )
        case "coupled":
            springs = {"u[x]": -1.5, "u[y]": 0.5, "v[x]": 0.5, "v[y]": -2.5}
            return SimulatedSystem(
                polynomial("x, y, u, v", 1),
                {"x[u]": 1, "y[v]": 1} | springs,
                ("u[u]", "v[v]"),
                [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 1], [-1, 1, 0, 0], [0.5, 0, 0, -1]],
                "hamiltonian",
            )
    # An epidemic with waning immunity. Populations differ, or their total would be a constant term.
    infection, recovery = {"S[S*I]": -1, "I[S*I]": 1}, {"I[I]": -0.3, "R[I]": 0.3}
    return SimulatedSystem(
        from_terms("S, I, R", "S, I, R, S*I"),
        infection | recovery | {"R[R]": -0.1, "S[R]": 0.1},
        ("I[I]",),
        [[1, 0.1, 0], [1.5, 0.1, 0], [0.6, 0.2, 0.2], [1.2, 0.1, 0.7], [0.8, 0.4, 0]],
        "conserved",
    )


def integrate(
    key: PRNGKeyArray,
    system: SimulatedSystem,
    t: Float[Array, "samples orbits"],
    damping: ArrayLike,
    process_noise: Float[Array, " states"],
) -> Float[Array, "samples orbits states"]:
    """The states at given times, by Runge and Kutta's method between random kicks."""
    field, starts = system.basis.field(system.theta(damping)), jnp.asarray(system.starts, float)
    steps = jnp.repeat(jnp.diff(t, axis=0), STEPS_PER_SAMPLE, axis=0)[..., None] / STEPS_PER_SAMPLE
    kicks = (
        jnp.sqrt(steps) * mc.normal(key, (len(steps), *starts.shape)) * process_noise[None, None]
    )

    def step(x: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        h, kick = stage
        after = runge_kutta(lambda _, y: field(y), x + kick / 2, h) + kick / 2
        return after, after

    path = lax.scan(step, starts, (steps, kicks))[1]
    return jnp.concatenate([starts[None], path[STEPS_PER_SAMPLE - 1 :: STEPS_PER_SAMPLE]])


Method = Callable[[SimulatedSystem, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def factors_of(
    methods: Sequence[Method],
    system: SimulatedSystem,
    t: Float[Array, "orbits samples"],
    x: Float[Array, "orbits samples measured"],
) -> Factor:
    """The factor of each method's regression, stacked. A refusal gives NaN.

    The weak form chooses its sizes, so it runs on the host.
    """
    if t.dtype != jnp.float64:
        raise ValueError('This study needs dtype = "float64". Leave dtype at its default.')
    width = system.basis.size // system.order + 1
    shapes = (len(methods), width, width), (len(methods),)
    results = tuple(jax.ShapeDtypeStruct(shape, t.dtype) for shape in shapes)
    reduce = partial(_reduced, methods, system, width)
    return jax.vmap(triangular_factor)(
        *jax.pure_callback(reduce, results, t, x, vmap_method="sequential")
    )


def by_weak_form(
    system: SimulatedSystem, t: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The regression that users get, with its defaults."""
    recording = usable_recording(system.basis, list(t), list(x), system.order, None)
    return regression_rows(system.basis, recording)


def _reduced(
    methods: Sequence[Method], system: SimulatedSystem, width: int, t: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    triangles, rows = np.full((len(methods), width, width), np.nan), np.zeros(len(methods))
    for index, method in enumerate(methods):
        with suppress(ValueError):
            regression = np.column_stack(method(system, np.asarray(t), np.asarray(x)))
            triangles[index], rows[index] = np.linalg.qr(regression, mode="r"), len(regression)
    return triangles, rows
