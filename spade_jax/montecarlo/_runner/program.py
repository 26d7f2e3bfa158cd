"""A trial, vectorised over the grid and a block of replications, and compiled with its sums."""

import hashlib
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from spade_jax._compile import known_options
from spade_jax.montecarlo import draws
from spade_jax.montecarlo._runner import repairs
from spade_jax.montecarlo._runner.environment import precision
from spade_jax.montecarlo._runner.jaxprs import rewritten
from spade_jax.montecarlo._runner.jobs import Job, Signature
from spade_jax.montecarlo._runner.moments import Moments, block_moments
from spade_jax.montecarlo._runner.sizing import Hardware, block_for, choose_sizes
from spade_jax.montecarlo.study import Label, Point, blaming_the_study, labelled_numbers

CPU_OPTIONS: dict[str, Any] = {
    # The older emitters compile in two thirds of the time, and most of their code is as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # Each core has blocks of its own, so handing parts of one to other threads only costs. A
    # Fourier transform would also wait for them, as LAPACK does.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}
PROGRAMS_KEPT = 128
_executables: dict[tuple[str, Any], Any] = {}


def words(number: int) -> UInt32[np.ndarray, " 2"]:
    """A 64-bit number as two words, which float32 mode can hold too."""
    return np.array(divmod(number, 2**32), np.uint32)


def replication_key(seed: UInt32[Any, " 2"], index: UInt32[Any, " 2"]) -> PRNGKeyArray:
    """The key of one replication, whatever block or machine it falls to."""
    return draws.derive(jax.random.wrap_key_data(seed, impl="threefry2x32"), index)


class Inputs(NamedTuple):
    """All that can change without compiling again."""

    seed: UInt32[Any, " 2"]
    start: UInt32[Any, " 2"]  # the number of the first replication
    length: UInt32[Any, ""]
    scalars: Float[Any, " settings"]
    axes: Float[Any, "axes points"]


class Sums(NamedTuple):
    """Moments about the first block's mean: a large running mean would round its updates away."""

    origin: Float[Array, " columns"]
    moments: Moments


class Program:
    """Computes any range of a job's replications."""

    def __init__(self, signature: Signature, hardware: Hardware) -> None:
        self.signature, self.hardware = signature, hardware
        self.labels: list[Label] = []
        self.used: set[str] = set()
        self._compiled: dict[Any, Any] = {}
        self._lock = threading.Lock()
        with self._settings(), blaming_the_study():
            #: One replication over the grid, as a jaxpr.
            self.replication = jax.make_jaxpr(self._replication)(self._example())
            self.sizes = choose_sizes(self.replication.jaxpr, hardware)

    def block_for(self, job: Job) -> int:
        """How many of the job's replications are computed at once."""
        return block_for(job.replications, self.sizes, self.hardware)

    def run(self, job: Job, start: int, length: int, device: Any) -> Moments:
        """Moments of shape (labels, points), in float64."""
        sums = self._call(self._sums, job, start, length, device)
        origin, moments = jax.tree.map(lambda x: x.reshape(len(self.labels), -1), sums)
        return moments._replace(mean=origin + moments.mean)

    def values(self, job: Job, start: int, length: int, device: Any) -> np.ndarray:
        """The numbers that ``run`` averages, of shape (length, points, labels); NaN if failed."""
        starts = range(start, start + length, self.block_for(job))
        blocks = [self._call(self._values, job, first, 0, device) for first in starts]
        return np.concatenate(blocks)[:length]

    def lower(self, block: int, device: Any, method: Any = None, **options: Any) -> Any:
        """The program for a block of this size, ready to compile. By default, that of ``run``."""
        place = jax.sharding.make_single_device_sharding(device)
        with self._settings(), blaming_the_study():
            inputs = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), self._example()
            )
            return jax.jit(partial(method or self._sums, block)).trace(inputs).lower(**options)

    def _call(
        self, method: Callable[..., Any], job: Job, start: int, length: int, device: Any
    ) -> Any:
        inputs = Inputs(words(job.seed), words(start), np.uint32(length), job.scalars, job.axes)
        with self._settings():
            executable = self._executable(method, self.block_for(job), device)
            results = executable(jax.device_put(inputs, device))
            return jax.tree.map(lambda array: np.asarray(array, np.float64), results)

    def _executable(self, method: Callable[..., Any], block: int, device: Any) -> Any:
        """Compiled once, and shared with any earlier program of the same text."""
        with self._lock:
            if (wanted := (method.__name__, block, device)) not in self._compiled:
                lowered = self.lower(block, device, method)
                text = lowered.as_text()
                key = (hashlib.sha256(text.encode()).hexdigest(), device)
                # The text gives a callback only by its number, so it may stand for other code.
                executable = None if "callback" in text else _executables.get(key)
                options = known_options(**CPU_OPTIONS) if device.platform == "cpu" else None
                self._compiled[wanted] = _executables[key] = executable or lowered.compile(options)
                for oldest in list(_executables)[:-PROGRAMS_KEPT]:
                    _executables.pop(oldest, None)
            return self._compiled[wanted]

    def _settings(self) -> AbstractContextManager[None]:
        return precision(self.signature.dtype, self.signature.jax_settings)

    def _example(self) -> Inputs:
        signature = self.signature
        scalars = np.zeros(len(signature.scalars), signature.dtype)
        axes = np.zeros((len(signature.axes), signature.points), signature.dtype)
        return Inputs(words(0), words(0), np.uint32(0), scalars, axes)

    def _replication(self, inputs: Inputs) -> list[Array]:
        signature, key = self.signature, replication_key(inputs.seed, inputs.start)

        def at_point(coordinates: Array) -> list[Array]:
            names, values = (
                [*sorted(signature.scalars), *signature.axes],
                [*inputs.scalars, *coordinates],
            )
            floats = dict.fromkeys(signature.scalars) | dict(zip(names, values, strict=True))
            point = Point(dict(signature.static) | floats, self.used)
            numbers, failed = labelled_numbers(signature.trial(key, point))
            self.labels = list(numbers)
            return [*numbers.values(), failed]

        # The key is shared, so whatever does not depend on the grid is computed once.
        return jax.vmap(at_point, in_axes=1)(inputs.axes)

    def _block(
        self, inputs: Inputs, positions: UInt32[Array, " b"]
    ) -> tuple[list[Float[Array, "b points"]], Bool[Array, "b points"]]:
        """Each label's numbers in the replications this far from the start, and which failed."""

        def replicate(position: Array) -> list[Array]:
            low = inputs.start[1] + position
            index = jnp.stack([inputs.start[0] + (low < position).astype(jnp.uint32), low])
            return jaxpr_as_fun(self.replication)(*inputs._replace(start=index))

        batched = rewritten(
            jax.make_jaxpr(jax.vmap(replicate))(positions), repairs.callback_in_words
        )
        if self.hardware.platform == "cpu":
            batched = rewritten(batched, repairs.one_matrix_at_a_time)
        *values, failed = jaxpr_as_fun(batched)(positions)
        return values, failed

    def _values(self, block: int, inputs: Inputs) -> Float[Array, "b points labels"]:
        arrays, failed = self._block(inputs, jnp.arange(block, dtype=jnp.uint32))
        values = jnp.stack(arrays, axis=-1)
        return jnp.where(jnp.isfinite(values) & ~failed[..., None], values, jnp.nan)

    def _sums(self, block: int, inputs: Inputs) -> Sums:
        def add_block(number: Array, sums: Sums) -> Sums:
            positions = number * block + jnp.arange(block, dtype=jnp.uint32)
            values, failed = self._block(inputs, positions)
            new = block_moments(values, ~failed & (positions < inputs.length)[:, None])
            origin = jnp.where(sums.moments.n == 0, new.mean, sums.origin)
            return Sums(origin, sums.moments.merged(new._replace(mean=new.mean - origin)))

        zeros = jnp.zeros(len(self.labels) * self.signature.points)
        blocks, empty = (inputs.length + (block - 1)) // block, Sums(zeros, Moments(*3 * [zeros]))
        return lax.fori_loop(jnp.uint32(0), blocks, add_block, empty)


program_for = lru_cache(PROGRAMS_KEPT)(Program)
