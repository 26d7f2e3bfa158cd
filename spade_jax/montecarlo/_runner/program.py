"""A trial, vectorised over the grid and a block of replications, and compiled with its sums."""

import gc
import re
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from spade_jax._compile import SAFE_OPTIONS, known_options, without_collecting
from spade_jax._disk_cache import disk_cache
from spade_jax.kernels.internals import repairs
from spade_jax.kernels.internals.jaxprs import every_equation, patterned_constants, portable
from spade_jax.kernels.internals.settings import precision
from spade_jax.montecarlo import draws, host
from spade_jax.montecarlo._runner.jobs import Job, Signature
from spade_jax.montecarlo._runner.outputs import read_outputs
from spade_jax.montecarlo._runner.reduction import Chunk, Reduction, Sums
from spade_jax.montecarlo._runner.sizing import (
    Code,
    Hardware,
    block_for,
    block_within_memory,
    choose_sizes,
    choose_stages,
    chunk_length,
    for_host_calls,
)
from spade_jax.montecarlo._storage.code import values_reached
from spade_jax.montecarlo.study import Point, Trial, blaming_the_study, is_built_in

# The types that JAX converts in float32 mode. Any other array is used as it is.
WIDE = tuple(map(np.dtype, ("float64", "int64", "uint64", "complex128")))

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
# XLA would compile a program in parts on several threads, which costs more than it saves here.
IN_ONE_PART = {"xla_cpu_parallel_codegen_split_count": 1}
OPTIONS_OF: dict[Code, dict[str, Any]] = {
    Code.QUICK: CPU_OPTIONS | IN_ONE_PART | {"xla_backend_optimization_level": 0},
    Code.OPTIMISED: CPU_OPTIONS | IN_ONE_PART | {"xla_backend_optimization_level": 1},
    Code.TUNED: CPU_OPTIONS,
}
PROGRAMS_KEPT = 128
# The numbers for the host are gathered, masked, transposed, picked and sorted.
COPIES_SENT = 5
OUT_OF_MEMORY = re.compile("RESOURCE_EXHAUSTED|out of memory|ALLOC_FAILED", re.IGNORECASE)


def words(numbers: int | np.ndarray) -> UInt32[np.ndarray, "... 2"]:
    """64-bit numbers as pairs of words, which float32 mode can hold too."""
    return np.stack(np.divmod(np.asarray(numbers, np.uint64), 2**32), axis=-1).astype(np.uint32)


def replication_key(seed: UInt32[Any, " 2"], index: UInt32[Any, " 2"]) -> PRNGKeyArray:
    """The key of one replication, whatever block or machine it falls to."""
    return draws.derive(jax.random.wrap_key_data(seed, impl="threefry2x32"), index)


class Inputs(NamedTuple):
    """All that can change without compiling again."""

    start: UInt32[Any, "*b 2"]  # the number of the first replication, or of each in a block
    length: UInt32[Any, ""]
    seed: UInt32[Any, " 2"]
    scalars: Float[Any, " settings"]
    axes: Float[Any, "axes points"]
    ticket: UInt32[Any, ""] | None = None  # only for a trial that uses ``host_call``

    @classmethod
    def of(cls, job: Job, start: int, length: int) -> Self:
        return cls(words(start), np.uint32(length), words(job.seed), job.scalars, job.axes)


class _Block(NamedTuple):
    """The trial over a block of replications."""

    traced: ClosedJaxpr
    constants: dict[int, np.ndarray]  # those that the opening code gets as arguments


class Program:
    """Computes any range of a job's replications.

    The opening ones run on the trial alone, which is quick to compile, and NumPy takes their
    sums. A long run moves on to tuned code, with the sums compiled into it.
    """

    def __init__(self, signature: Signature, hardware: Hardware) -> None:
        self.signature, self.hardware = signature, hardware
        self.used: set[str] = set()
        self._blocks: dict[int, _Block] = {}
        self._compiled: dict[tuple[int, jax.Device, Code], jax.stages.Compiled] = {}
        self._locks = {code: threading.Lock() for code in Code}
        self._tracing = threading.Lock()
        self._calls_host = False
        with self._settings(), blaming_the_study(), without_collecting():
            refresh_conversions(signature.trial)
            #: One replication over the grid, as a jaxpr.
            self.replication = self._traced()
            if any(map(host.is_host_call, self.callbacks)):
                self._calls_host = True
                self.replication = self._traced()
            sizes = choose_sizes(self.replication.jaxpr, hardware)
        self._reduction = Reduction(self.layout, signature.dtype, signature.keeps)
        self.sizes = self._reduction.fitted(sizes)
        self._widest = sizes.block  # until an accelerator proves too small for it
        results = len(self.layout.rows) * self.layout.points
        self.stages = choose_stages(self.replication.jaxpr, sizes.block, results)
        if self._calls_host:
            self.sizes, self.stages = for_host_calls(self.sizes, self.stages)

    @property
    def callbacks(self) -> list[object]:
        """The Python functions that the trial calls while it runs."""
        equations = every_equation(self.replication.jaxpr)
        wrapped = [e.params["callback"] for e in equations if e.primitive.name in repairs.CALLBACKS]
        return [getattr(callback, "callback_func", callback) for callback in wrapped]

    def block_for(self, job: Job) -> int:
        """How many of the job's replications are computed at once."""
        return min(block_for(job.replications, self.sizes, self.hardware), self._widest)

    def bytes_for(self, job: Job) -> float:
        """The memory that a worker needs for one of the job's tasks."""
        sent = self._reduction.bytes_sent(chunk_length(job.replications, self.sizes))
        return self.block_for(job) * self.sizes.memory + COPIES_SENT * sent

    def code_for(self, job: Job, start: int) -> Code:
        """The code of the task that starts at this replication."""
        if self.hardware.platform == "cpu":
            return self.stages.code_at(start)
        # An accelerator must not wait for the host in every block, but may in a job's only one.
        return Code.TUNED if job.replications >= self._widest else Code.OPTIMISED

    def later_stages(self, job: Job, start: int) -> list[int]:
        """Where the job is sure to move on to other code, after this replication."""
        if self.hardware.platform != "cpu":
            return []
        return [
            first
            for first in sorted(set(self.stages))
            if start < first < job.replications - chunk_length(first, self.sizes)
        ]

    def run(self, job: Job, start: int, length: int, device: jax.Device) -> Chunk:
        """What these replications add to the job's tally. With none, this only compiles."""
        while True:
            block, code = self.block_for(job), self.code_for(job, start)
            may_shrink = self.hardware.platform != "cpu" and block > 1
            try:
                with self._settings():
                    executable = self._executable(block, device, code)
                    fitting = block_within_memory(block, executable, self.hardware)
                    if fitting < block:
                        self._widest = min(self._widest, fitting)
                        continue
                    if not length:
                        return self._reduction.nothing()
                    run = self._run_tuned if code is Code.TUNED else self._run_opening
                    return self._logged(partial(run, executable, block), job, start, length)
            except jax.errors.JaxRuntimeError as error:
                # Another process may hold part of the card, and libraries take memory unannounced.
                if not (may_shrink and OUT_OF_MEMORY.search(str(error))):
                    raise
                self._widest = min(self._widest, max(block // 4, 1))

    def _logged(
        self, run: Callable[[Inputs, int, int], Chunk], job: Job, start: int, length: int
    ) -> Chunk:
        """A task's result, with the errors of any calls to the host."""
        inputs = Inputs.of(job, start, length)
        if not self._calls_host:
            return run(inputs, start, length)
        log = host.CallLog(self.signature.points)
        with host.ticket_for(log) as ticket:
            chunk = run(inputs._replace(ticket=ticket), start, length)
        return chunk._replace(stretch=chunk.stretch._replace(errors=log.errors))

    def _run_opening(
        self, executable: Any, block: int, inputs: Inputs, start: int, length: int
    ) -> Chunk:
        positions = np.arange(length + -length % block, dtype=np.uint64)
        if self._calls_host:
            positions = np.minimum(positions, length - 1)
        indices = words(start + positions)
        constants = self._block_of(block).constants
        blocks = []
        for first in range(0, length, block):
            arrays = executable(inputs._replace(start=indices[first : first + block]), constants)
            blocks.append(list(map(np.asarray, arrays)))
        numbers, codes = (np.concatenate(arrays)[:length] for arrays in zip(*blocks, strict=True))
        return self._reduction.on_host(numbers, codes)

    def _run_tuned(
        self, executable: Any, block: int, inputs: Inputs, start: int, length: int
    ) -> Chunk:
        reduction = self._reduction
        sums, step = reduction.empty(start), reduction.per_call(block)
        sent = np.empty((reduction.sent_columns, length), self.signature.dtype)
        for first in range(0, length, step):
            count = min(step, length - first)
            part = inputs._replace(start=words(start + first), length=np.uint32(count))
            sums, numbers = executable(part, sums)
            if reduction.sent_columns:
                sent[:, first : first + count] = np.asarray(numbers)[:, :count]
        # Waiting in jax.device_get would abort a process that exits after Ctrl-C.
        return reduction.finished(jax.tree.map(np.asarray, sums), sent)

    def lower(
        self, block: int, device: jax.Device, code: Code = Code.TUNED, **options: Any
    ) -> jax.stages.Lowered:
        """The program for a block of this size, ready to compile."""
        place = jax.sharding.make_single_device_sharding(device)
        function: Callable[..., Any]
        arguments: tuple[Any, ...]
        with self._settings(), blaming_the_study(), without_collecting():
            constants = self._block_of(block).constants
            if code is Code.TUNED:
                function = partial(self._sums, block)
                arguments = self._example(), self._reduction.empty()
            else:
                function = partial(self._numbers, block)
                arguments = self._example()._replace(start=words(np.zeros(block))), constants
            placed = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), arguments
            )
            return jax.jit(function).trace(*placed).lower(**options)

    def _block_of(self, size: int) -> _Block:
        with self._tracing:
            if size not in self._blocks:
                traced = repairs.over_a_block(self.replication, size, self.hardware.platform)
                self._blocks[size] = _Block(traced, patterned_constants(traced))
            return self._blocks[size]

    def _executable(self, block: int, device: jax.Device, code: Code) -> jax.stages.Compiled:
        # No other program may share it: two with the same text can be bound to different arrays.
        with self._locks[code]:
            if (block, device, code) not in self._compiled:
                options = known_options(**OPTIONS_OF[code]) if device.platform == "cpu" else None
                lowered = self.lower(block, device, code)
                with disk_cache():
                    self._compiled[block, device, code] = lowered.compile(options)
            return self._compiled[block, device, code]

    def _settings(self) -> AbstractContextManager[None]:
        return precision(self.signature.dtype, self.signature.jax_settings)

    def _example(self) -> Inputs:
        signature = self.signature
        scalars = np.zeros(len(signature.scalars), signature.dtype)
        axes = np.zeros((len(signature.axes), signature.points), signature.dtype)
        ticket = np.uint32(0) if self._calls_host else None
        return Inputs(words(0), np.uint32(0), words(0), scalars, axes, ticket)

    def _traced(self) -> ClosedJaxpr:
        return portable(jax.make_jaxpr(self._replication)(self._example()))

    def _replication(self, inputs: Inputs) -> list[Array]:
        signature, key = self.signature, replication_key(inputs.seed, inputs.start)

        def at_point(coordinates: Array) -> list[Array]:
            names = [*sorted(signature.scalars), *signature.axes]
            values = [*inputs.scalars, *coordinates]
            floats = dict.fromkeys(signature.scalars) | dict(zip(names, values, strict=True))
            point = Point(dict(signature.static) | floats, self.used)
            outputs = signature.trial(key, point)
            self.layout, numbers, statuses = read_outputs(outputs, signature.points)
            return [*numbers, *statuses]

        # The key is shared, so whatever does not depend on the grid is computed once.
        over_the_grid = jax.vmap(at_point, in_axes=1, out_axes=-1)
        if inputs.ticket is None:
            return over_the_grid(inputs.axes)
        with host.tracing_with(inputs.ticket, inputs.start):
            return over_the_grid(inputs.axes)

    def _block(self, inputs: Inputs, positions: UInt32[Array, " b"]) -> Sequence[Array]:
        """The numbers, and then the statuses, of the replications this far from the start."""
        if self._calls_host:
            positions = jnp.minimum(positions, inputs.length - 1)
        low = inputs.start[1] + positions
        high = inputs.start[0] + (low < positions).astype(jnp.uint32)
        block = jaxpr_as_fun(self._blocks[len(positions)].traced)
        return block(*jax.tree.leaves(inputs._replace(start=jnp.stack([high, low], axis=1))))

    def _numbers(self, block: int, inputs: Inputs, given: dict[int, Array]) -> Sequence[Array]:
        """The numbers and the statuses of one block. A loop over blocks would add to the wait."""
        traced = self._blocks[block].traced
        constants = [given.get(place, held) for place, held in enumerate(traced.consts)]
        outputs = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(inputs))
        return self._reduction.side_by_side(outputs)

    def _sums(self, block: int, inputs: Inputs, sums: Sums) -> tuple[Sums, Float[Array, "c n"]]:
        """The sums after ``inputs.length`` more replications, and the numbers for the host."""
        reduction = self._reduction
        batch = reduction.batch(block)

        def add_batch(number: Array, state: tuple[Sums, Array]) -> tuple[Sums, Array]:
            first = number * batch
            wanted = first + jnp.arange(batch, dtype=jnp.uint32) < inputs.length
            outputs = _in_blocks(partial(self._block, inputs), first, inputs.length, block, batch)
            sums, sent = reduction.after(state[0], outputs, wanted)
            return sums, lax.dynamic_update_slice_in_dim(state[1], sent.T, first, 1)

        sent = jnp.zeros((reduction.sent_columns, reduction.per_call(block)))
        batches = (inputs.length + (batch - 1)) // batch
        return lax.fori_loop(jnp.uint32(0), batches, add_batch, (sums, sent))


def refresh_conversions(trial: Trial) -> None:
    """Drop JAX's cached traces if one holds an old conversion. Call it in the trial's precision.

    While any trace holds JAX's conversion of a NumPy array, JAX reuses it for that array, even
    after the array is edited in place or the precision has changed. A float64 run would then
    silently get data that were rounded to float32.
    """
    reached = [] if is_built_in(trial) else values_reached(trial)
    arrays = [x for x in reached if type(x) is np.ndarray and x.dtype in WIDE]
    if _first_stale(arrays) is None:
        return
    jax.clear_caches()
    gc.collect()
    if (array := _first_stale(arrays)) is not None:
        raise ValueError(
            f"JAX still holds an old or rounded copy of a NumPy array of shape {array.shape} that "
            "the study reads, from another traced function.\nGive the study a copy of its own, "
            "with numpy.array(...)."
        )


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


def _first_stale(arrays: list[np.ndarray]) -> np.ndarray | None:
    converted = jaxpr_as_fun(jax.make_jaxpr(lambda: arrays)())() if arrays else []
    for array, held in zip(arrays, map(np.asarray, converted), strict=True):
        if held.dtype != jax.dtypes.canonicalize_dtype(array.dtype):
            return array
        with np.errstate(over="ignore"):
            is_copy = not np.may_share_memory(held, array)
            if is_copy and not np.array_equal(held, array.astype(held.dtype), equal_nan=True):
                return array
    return None


def _in_blocks(
    function: Callable[[Array], Sequence[Array]], first: Any, end: Array, block: int, batch: int
) -> Sequence[Array]:
    """A function of a block's positions, over a batch. Blocks past the end are left zero."""
    positions = first + jnp.arange(block, dtype=jnp.uint32)
    if batch == block:
        return function(positions)
    function = jax.jit(function)  # so that learning its shapes costs no second trace

    def add_block(number: Array, outputs: list[Array]) -> list[Array]:
        pairs = zip(outputs, function(positions + number * block), strict=True)
        return [lax.dynamic_update_slice_in_dim(*pair, number * block, 0) for pair in pairs]

    empty = [jnp.zeros((batch, *x.shape[1:]), x.dtype) for x in jax.eval_shape(function, positions)]
    blocks = (jnp.minimum(end - first, batch) + (block - 1)) // block
    return lax.fori_loop(jnp.uint32(0), blocks, add_block, empty)
