"""From simulated recordings to factors. The weak form chooses its sizes, so it runs on the host."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spade_jax.dynamics.trajectories import regression_rows, usable_recording
from spade_jax.kernels import Factor
from spade_jax.kernels.fitting.factor import triangular_factor
from spade_jax.studies._shared.systems import System

Method = Callable[[System, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def factors_of(
    methods: Sequence[Method],
    system: System,
    t: Float[Array, "orbits samples"],
    x: Float[Array, "orbits samples measured"],
) -> Factor:
    """The factor of each method's regression, stacked. A refusal gives NaN."""
    if t.dtype != jnp.float64:
        raise ValueError('This study needs dtype = "float64". Leave dtype at its default.')
    width = system.basis.size // system.order + 1
    shapes = (len(methods), width, width), (len(methods),)
    results = tuple(jax.ShapeDtypeStruct(shape, t.dtype) for shape in shapes)
    reduce = partial(_reduced, methods, system, width)
    return jax.vmap(triangular_factor)(
        *jax.pure_callback(reduce, results, t, x, vmap_method="sequential")
    )


def by_weak_form(system: System, t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The regression that users get, with its defaults."""
    recording = usable_recording(system.basis, list(t), list(x), system.order, None)
    return regression_rows(system.basis, recording)


def _reduced(
    methods: Sequence[Method], system: System, width: int, t: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    triangles, rows = np.full((len(methods), width, width), np.nan), np.zeros(len(methods))
    for index, method in enumerate(methods):
        with suppress(ValueError):
            regression = np.column_stack(method(system, np.asarray(t), np.asarray(x)))
            triangles[index], rows[index] = np.linalg.qr(regression, mode="r"), len(regression)
    return triangles, rows
