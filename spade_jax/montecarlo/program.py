"""A trial, vectorised over the grid and a block of replications, and compiled with its sums."""

import hashlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from spade_jax.kernels.lanes import vmap_last
from spade_jax.kernels.options import known_options
from spade_jax.montecarlo import draws
from spade_jax.montecarlo.jobs import Job, Signature
from spade_jax.montecarlo.moments import Moments, block_moments
from spade_jax.montecarlo.sizing import choose_sizes
from spade_jax.montecarlo.study import Label, Point, blaming_the_study, labelled_numbers

UNWANTED_PASSES = [
    "cse_barrier_expander",  # drops optimization barriers before fusion, where they matter
    "cpu-parallel-task-assigner",  # splits loops over cores that have blocks of their own
    "small-while-loop-hoisting",  # aborts the process on a barrier in a small loop
]
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": ",".join(UNWANTED_PASSES),
}
PROGRAMS_KEPT = 128
_executables: dict[tuple[str, Any], Any] = {}


@contextmanager
def precision(dtype: str) -> Iterator[None]:
    """JAX's settings for a trial. They hold for the calling thread alone."""
    with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"):
        yield


def words(number: int) -> UInt32[np.ndarray, " 2"]:
    """A 64-bit number as two words, which float32 mode can hold too."""
    return np.array(divmod(number, 2**32), np.uint32)


def replication_key(seed: UInt32[Any, " 2"], index: UInt32[Any, " 2"]) -> PRNGKeyArray:
    """The key of one replication, whatever block or machine it falls to."""
    return draws.derive(jax.random.wrap_key_data(seed, impl="threefry2x32"), index[0], index[1])


class Sums(NamedTuple):
    """Moments about the first block's mean: a large running mean would round its updates away."""

    origin: Float[Array, "labels points"]
    moments: Moments


class Program:
    """Computes the moments of any range of a job's replications."""

    def __init__(self, signature: Signature, platform: str) -> None:
        self.signature, self.platform = signature, platform
        self.labels: list[Label] = []
        self.used: set[str] = set()
        self._compiled: dict[Any, Any] = {}
        self._lock = threading.Lock()
        with precision(signature.dtype), blaming_the_study():
            seed, index, _, scalars, axes = self._example()
            traced = jax.make_jaxpr(self._replication)(seed, index, scalars, axes)
        self._traced_replication = jaxpr_as_fun(traced)
        self.sizes = choose_sizes(traced.jaxpr, platform)

    def run(self, job: Job, start: int, count: int, device: Any) -> Moments:
        """Moments of shape (labels, points), in float64."""
        with precision(self.signature.dtype):
            arguments = (words(job.seed), words(start), np.uint32(count), job.scalars, job.axes)
            sums = self.compiled(device)(*jax.device_put(arguments, device))
            origin, moments = jax.tree.map(lambda array: np.asarray(array, np.float64), sums)
            return moments._replace(mean=origin + moments.mean)

    def compiled(self, device: Any) -> Any:
        """The executable for a device, shared with any earlier program of the same text."""
        with self._lock, precision(self.signature.dtype):
            if device not in self._compiled:
                lowered = self.traced(device).lower()
                key = (hashlib.sha256(lowered.as_text().encode()).hexdigest(), device)
                if key not in _executables:
                    for oldest in list(_executables)[:-PROGRAMS_KEPT]:
                        _executables.pop(oldest, None)
                    options = known_options(**CPU_OPTIONS) if device.platform == "cpu" else None
                    _executables[key] = lowered.compile(options)
                self._compiled[device] = _executables[key]
            return self._compiled[device]

    def traced(self, device: Any = None) -> Any:
        """The whole program, ready to lower for any platform."""
        return jax.jit(self._chunk).trace(*jax.device_put(self._example(), device))

    def _example(self) -> tuple[Any, ...]:
        signature = self.signature
        scalars = np.zeros(len(signature.scalars), signature.dtype)
        axes = np.zeros((len(signature.axes), signature.points), signature.dtype)
        return words(0), words(0), np.uint32(0), scalars, axes

    def _replication(self, seed: Array, index: Array, scalars: Array, axes: Array) -> list[Array]:
        signature, key = self.signature, replication_key(seed, index)

        def at_point(coordinates: Array) -> list[Float[Array, ""]]:
            traced = zip(signature.scalars + signature.axes, [*scalars, *coordinates], strict=True)
            point = Point(dict(signature.static) | dict(traced), self.used)
            numbers = labelled_numbers(signature.trial(key, point))
            self.labels = list(numbers)
            return list(numbers.values())

        # The key is shared, so whatever does not depend on the grid is computed once.
        return jax.vmap(at_point, in_axes=1)(axes)

    def _chunk(self, seed: Array, start: Array, count: Array, scalars: Array, axes: Array) -> Sums:
        block = self.sizes.block

        def replicate(position: Array) -> list[Array]:
            low = start[1] + position
            index = jnp.stack([start[0] + (low < position).astype(jnp.uint32), low])
            return self._traced_replication(seed, index, scalars, axes)

        batched = (
            vmap_last(replicate) if self.sizes.batch_last else jax.vmap(replicate, out_axes=-1)
        )

        def add_block(number: Array, sums: Sums) -> Sums:
            positions = number * block + jnp.arange(block, dtype=jnp.uint32)
            values = jnp.stack(lax.optimization_barrier(batched(positions)))
            new = block_moments(values, positions < count)
            origin = jnp.where(sums.moments.n == 0, new.mean, sums.origin)
            return Sums(origin, sums.moments.merged(new._replace(mean=new.mean - origin)))

        zeros = jnp.zeros((len(self.labels), self.signature.points))
        blocks, empty = (count + (block - 1)) // block, Sums(zeros, Moments(zeros, zeros, zeros))
        return lax.fori_loop(jnp.uint32(0), blocks, add_block, empty)


program_for = lru_cache(PROGRAMS_KEPT)(Program)
