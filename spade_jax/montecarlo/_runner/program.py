"""A trial, vectorised over the grid and a block of replications, and compiled with its sums."""

import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import lru_cache, partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from spade_jax._compile import SAFE_OPTIONS, known_options
from spade_jax.montecarlo import draws
from spade_jax.montecarlo._runner import repairs
from spade_jax.montecarlo._runner.constants import portable
from spade_jax.montecarlo._runner.conversions import refresh_conversions
from spade_jax.montecarlo._runner.environment import precision
from spade_jax.montecarlo._runner.jobs import Job, Signature
from spade_jax.montecarlo._runner.outputs import read_outputs
from spade_jax.montecarlo._runner.reduction import Chunk, Reduction, Sums
from spade_jax.montecarlo._runner.sizing import Hardware, block_for, choose_sizes
from spade_jax.montecarlo.study import Point, blaming_the_study

CPU_OPTIONS: dict[str, Any] = {
    # The older emitters compile in two thirds of the time, and most of their code is as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # Each core has blocks of its own, so handing parts of one to other threads only costs. A
    # Fourier transform would also wait for them, as LAPACK does.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    **SAFE_OPTIONS,
}
PROGRAMS_KEPT = 128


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


class Program:
    """Computes any range of a job's replications."""

    def __init__(self, signature: Signature, hardware: Hardware) -> None:
        self.signature, self.hardware = signature, hardware
        self.used: set[str] = set()
        self._compiled: dict[tuple[int, jax.Device], jax.stages.Compiled] = {}
        self._lock = threading.Lock()
        with self._settings(), blaming_the_study():
            refresh_conversions(signature.trial)
            #: One replication over the grid, as a jaxpr.
            self.replication = portable(jax.make_jaxpr(self._replication)(self._example()))
            sizes = choose_sizes(self.replication.jaxpr, hardware)
        self._reduction = Reduction(self.layout, signature.dtype, signature.keeps)
        self.sizes = self._reduction.fitted(sizes)

    def block_for(self, job: Job) -> int:
        """How many of the job's replications are computed at once."""
        return block_for(job.replications, self.sizes, self.hardware)

    def run(self, job: Job, start: int, length: int, device: jax.Device) -> Chunk:
        """What these replications add to the job's tally, with their numbers if those are kept."""
        block, reduction = self.block_for(job), self._reduction
        sums, step = reduction.empty(start), reduction.per_call(block)
        sent = np.empty((reduction.sent_columns, length), self.signature.dtype)
        with self._settings():
            executable = self._executable(block, device)
            for first in range(0, length, step):
                count = np.uint32(min(step, length - first))
                inputs = Inputs(words(job.seed), words(start + first), count, job.scalars, job.axes)
                sums, numbers = executable(inputs, sums)
                if reduction.sent_columns:
                    sent[:, first : first + count] = np.asarray(numbers)[:, :count]
            # Waiting in jax.device_get would abort a process that exits after Ctrl-C.
            return reduction.finished(jax.tree.map(np.asarray, sums), sent)

    def lower(self, block: int, device: jax.Device, **options: Any) -> jax.stages.Lowered:
        """The program for a block of this size, ready to compile."""
        place = jax.sharding.make_single_device_sharding(device)
        with self._settings(), blaming_the_study():
            arguments = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place),
                (self._example(), self._reduction.empty()),
            )
            return jax.jit(partial(self._sums, block)).trace(*arguments).lower(**options)

    def _executable(self, block: int, device: jax.Device) -> jax.stages.Compiled:
        # No other program may share it: two with the same text can be bound to different arrays.
        with self._lock:
            if (block, device) not in self._compiled:
                options = known_options(**CPU_OPTIONS) if device.platform == "cpu" else None
                self._compiled[block, device] = self.lower(block, device).compile(options)
            return self._compiled[block, device]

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
            outputs = signature.trial(key, point)
            self.layout, numbers, statuses = read_outputs(outputs, signature.points)
            return [*numbers, *statuses]

        # The key is shared, so whatever does not depend on the grid is computed once.
        return jax.vmap(at_point, in_axes=1, out_axes=-1)(inputs.axes)

    def _block(self, inputs: Inputs, positions: UInt32[Array, " b"]) -> Sequence[Array]:
        """The numbers, and then the statuses, of the replications this far from the start."""

        def replicate(position: Array) -> list[Array]:
            low = inputs.start[1] + position
            index = jnp.stack([inputs.start[0] + (low < position).astype(jnp.uint32), low])
            return jaxpr_as_fun(self.replication)(*inputs._replace(start=index))

        return repairs.vectorised(replicate, positions, self.hardware.platform)

    def _batch(self, inputs: Inputs, first: Array, block: int, batch: int) -> Sequence[Array]:
        """``_block`` for several blocks from ``first`` on. Those past the length are left zero."""
        positions = first + jnp.arange(block, dtype=jnp.uint32)
        if batch == block:
            return self._block(inputs, positions)

        def add_block(number: Array, outputs: list[Array]) -> list[Array]:
            pairs = zip(outputs, self._block(inputs, positions + number * block), strict=True)
            return [lax.dynamic_update_slice_in_dim(*pair, number * block, 0) for pair in pairs]

        empty = [jnp.zeros((batch, *x.shape), x.dtype) for x in self.replication.out_avals]
        blocks = (jnp.minimum(inputs.length - first, batch) + (block - 1)) // block
        return lax.fori_loop(jnp.uint32(0), blocks, add_block, empty)

    def _sums(self, block: int, inputs: Inputs, sums: Sums) -> tuple[Sums, Float[Array, "c n"]]:
        """The sums after ``inputs.length`` more replications, and the numbers for the host."""
        reduction = self._reduction
        batch = reduction.batch(block)

        def add_batch(number: Array, state: tuple[Sums, Array]) -> tuple[Sums, Array]:
            first = number * batch
            wanted = first + jnp.arange(batch, dtype=jnp.uint32) < inputs.length
            sums, sent = reduction.after(state[0], self._batch(inputs, first, block, batch), wanted)
            return sums, lax.dynamic_update_slice_in_dim(state[1], sent.T, first, 1)

        sent = jnp.zeros((reduction.sent_columns, reduction.per_call(block)))
        batches = (inputs.length + (batch - 1)) // batch
        return lax.fori_loop(jnp.uint32(0), batches, add_batch, (sums, sent))


_built_in_program = lru_cache(PROGRAMS_KEPT)(Program)
# A user's program holds the user's data, so it lives only as long as a run needs it.
_programs_in_use: WeakValueDictionary[tuple[Signature, Hardware], Program] = WeakValueDictionary()


def program_for(signature: Signature, hardware: Hardware) -> Program:
    """The program of a job, shared with any other job of the same signature."""
    if not signature.run_token:
        return _built_in_program(signature, hardware)
    if (program := _programs_in_use.get((signature, hardware))) is None:
        program = _programs_in_use[signature, hardware] = Program(signature, hardware)
    return program
