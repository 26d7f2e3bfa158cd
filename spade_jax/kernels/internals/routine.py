"""One JAX primitive for every routine: compiled code on a CPU, and plain JAX elsewhere.

``jax.ffi.ffi_call`` alone would not do. It has no derivative, cannot be sharded or exported, and
under ``vmap`` gives every result a batch axis, even one that depends on no batched operand.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from spade_jax.kernels.internals._cpu import library

path_taken, is_loaded = library.path_taken, library.is_loaded
Shape = tuple[int, ...]
#: A tangent, or ``None`` for one that is known to be zero.
Change = Array | None
# Beyond this, one problem outgrows the caches, and XLA's blocked products do as well.
MOST_NUMBERS = 2**21
# A batch whose largest array has more bytes is shared among XLA's threads. The engine's blocks
# stay within this, since each core has blocks of its own.
MOST_BYTES_ON_ONE_THREAD = 2**20
Tree = TypeVar("Tree")


@dataclass(frozen=True, repr=False)
class Routine:
    """A function of one problem, with a compiled twin of the same name.

    The last operand may be a stack of vectors along any leading axes, and the last ``per_vector``
    results then have those axes too. A ``vmap`` of the vectors alone only adds to that stack, so
    the work on the other operands is done once.
    """

    definition: Callable[..., Sequence[Array]]
    #: The axes of the operands and the results, for one vector, as in ``"p p, p -> p"``. A name
    #: that no operand has is that of an option.
    signature: str
    per_vector: int = 0
    #: What an accelerator runs, if not the definition.
    accelerated: Callable[..., Sequence[Array]] | None = None
    #: The results' changes, from ``(changes, results, *operands, **options)``. Without this rule
    #: a routine with ``transposes`` is linear in each operand, and any other is differentiated
    #: through its definition.
    derivative: Callable[..., Sequence[Change]] | None = None
    #: For each operand in which the one result is linear, the operand's cotangent from
    #: ``(cotangent, *operands, **options)``.
    transposes: tuple[Callable[..., Array] | None, ...] = ()
    #: Without a compiled twin, a CPU runs the definition.
    has_twin: bool = True

    def __call__(self, *operands: Any, **options: Any) -> Sequence[Array]:
        """The results, in the type of the last operand unless ``dtype`` is among the options."""
        dtype = np.dtype(options.get("dtype", jax.typeof(operands[-1]).dtype)).name
        call = _Call(self, dtype, tuple(options.items()), 0, (False,) * len(operands))
        return _apply(call, *operands)

    def match(self, shapes: Sequence[Shape], **options: Any) -> tuple[dict[str, Any], list[Shape]]:
        """The options with the length of each named axis, and the shape of each result.

        Compiled code would read past the end of an operand that does not fit.
        """
        operands, results = (
            [axes.split() for axes in side.split(",")] for side in self.signature.split("->")
        )
        sizes = dict(options)

        def shape_of(names: list[str]) -> Shape:
            parts = [int(name) if name.isdigit() else sizes.get(name) for name in names]
            return sum((part if isinstance(part, tuple) else (part,) for part in parts), ())

        for names, shape in zip(operands, shapes, strict=True):
            sizes |= {name: n for name, n in zip(names, shape, strict=False) if name not in sizes}
            if shape_of(names) != shape:
                raise ValueError(
                    f"Arrays of shapes {', '.join(map(str, shapes))} do not fit together: {self!r} "
                    f"takes ({'), ('.join(map(', '.join, operands))}).\n"
                    "Give one entry per coefficient, and use jax.vmap for a batch."
                )
        return sizes, list(map(shape_of, results))

    def __repr__(self) -> str:
        return self.definition.__name__.lstrip("_")


class _Call(NamedTuple):
    """A routine on a batch of problems, which ``depth`` leading axes number."""

    routine: Routine
    dtype: str
    options: tuple[tuple[str, Any], ...]
    depth: int
    batched: tuple[bool, ...]  # an operand has all of those axes, or is shared and has none

    def by_definition(self, *operands: Any) -> list[Array]:
        return list(self.mapped(self.routine.definition, self.batched)(*operands))

    def on_accelerator(self, *operands: Any) -> list[Array]:
        function = self.routine.accelerated or self.routine.definition
        return list(self.mapped(function, self.batched)(*operands))

    def mapped(self, function: Callable[..., Any], batched: Any) -> Callable[..., Any]:
        """A function of one problem, with the options, over the arguments that are ``batched``."""
        function = partial(function, **dict(self.options))
        for _ in range(self.depth):
            function = jax.vmap(function, jax.tree.map(lambda flag: 0 if flag else None, batched))
        return function

    def axes(self, operands: Sequence[Any]) -> tuple[Shape, list[tuple[Shape, Shape, Shape]]]:
        """The batch's shape, and each operand's and result's axes of batch, stack and item."""
        pairs = [
            (x.shape, self.depth * flag) for x, flag in zip(operands, self.batched, strict=True)
        ]
        arrays = [(shape[:depth], (), shape[depth:]) for shape, depth in pairs]
        batch, (last_batch, _, last) = max((axes[0] for axes in arrays), key=len), arrays[-1]
        stack = last[:-1] if self.routine.per_vector else ()
        arrays[-1] = last_batch, stack, last[len(stack) :]
        _, items = self.routine.match([axes[2] for axes in arrays], **dict(self.options))
        whole = len(items) - self.routine.per_vector
        results = [(batch, () if i < whole else stack, item) for i, item in enumerate(items)]
        return batch, arrays + results


def definitions_in(equation: JaxprEqn) -> list[Jaxpr]:
    """What an operation becomes on an accelerator, if it is a routine."""
    if equation.primitive is not _primitive:
        return []
    operands = [atom.aval for atom in equation.invars]
    return [jax.make_jaxpr(equation.params["call"].on_accelerator)(*operands).jaxpr]


def is_sharded(*arrays: Any) -> bool:
    """Whether the type of any array names a mesh, as it does under ``shard_map`` too."""
    return bool(_meshes(arrays))


def sharded_like(tree: Tree, *arrays: Any) -> Tree:
    """The same values, on the mesh of ``arrays`` and varying over it as they do.

    JAX refuses a loop whose state starts as a constant and then depends on sharded data.
    """
    if not is_sharded(*arrays):
        return tree
    with jax.sharding.use_abstract_mesh(_meshes(arrays)[0]):
        zero = _zero(*arrays)
    return jax.tree.map(lambda leaf: leaf + zero.astype(jnp.result_type(leaf)), tree)


def gathered(array: jax.Array) -> jax.Array:
    """The whole of one problem's array on each device. JAX will not sum over a sharded axis."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    # Outside jit, only the array itself knows its devices.
    known: Any = sharding if isinstance(array, jax.core.Tracer) else array.sharding
    return jax.sharding.reshard(array, known.update(spec=jax.P()))


def _meshes(arrays: tuple[Any, ...]) -> list[Any]:
    return [mesh for array in arrays if not (mesh := jax.typeof(array).sharding.mesh).empty]


# Outside the caller's jit, the unused arguments are all that tells JAX of the devices.
@partial(jax.jit, keep_unused=True)
def _zero(*arrays: Any) -> Any:
    return sum(jnp.zeros_like(array, jnp.int32).sum() for array in arrays)


def _apply(call: _Call, *operands: Any) -> Sequence[Array]:
    if not is_sharded(*operands):
        return _primitive.bind(*operands, call=call)
    function = _in_plain_jax_with_rule if call.routine.derivative else _in_plain_jax
    return function(call, *sharded_like(operands, *operands))


def _in_plain_jax(call: _Call, *operands: Any) -> Sequence[Array]:
    # JAX 0.10.1 cannot batch the accelerated forms on a mesh.
    if call.routine.accelerated is None or jax.__version_info__ < (0, 10, 2):
        return call.by_definition(*operands)
    return lax.platform_dependent(*operands, cpu=call.by_definition, default=call.on_accelerator)


_in_plain_jax_with_rule = jax.custom_jvp(_in_plain_jax, nondiff_argnums=[0])


@partial(_in_plain_jax_with_rule.defjvp, symbolic_zeros=True)
def _plain_derivative(call: _Call, operands: Sequence[Any], tangents: Sequence[Any]) -> Any:
    results, changes = _derivative(operands, tangents, call=call)
    return results, list(map(ad.instantiate_zeros, changes))


def _result_types(*operands: Any, call: _Call) -> list[Any]:
    results = call.axes(operands)[1][len(operands) :]
    return [jax.core.ShapedArray(sum(axes, ()), np.dtype(call.dtype)) for axes in results]


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, call: _Call) -> tuple[Any, list[Any]]:
    if call.routine.per_vector and all(axis is None for axis in axes[:-1]):
        vectors = jnp.moveaxis(operands[-1], axes[-1], call.depth * call.batched[-1])
        results, count = _apply(call, *operands[:-1], vectors), call.routine.per_vector
        return results, [None] * (len(results) - count) + [call.depth] * count
    arrays = [
        x if at is None else jnp.moveaxis(x, at, 0) for x, at in zip(operands, axes, strict=True)
    ]
    outer = [axis is not None for axis in axes]
    size = arrays[outer.index(True)].shape[0]
    inner = next(
        (
            x.shape[o : o + call.depth]
            for x, o, i in zip(arrays, outer, call.batched, strict=True)
            if i
        ),
        (),
    )

    def filled(array: Any, has_outer: bool, has_inner: bool) -> Any:
        if not has_outer and not has_inner:
            return array
        array = array if has_outer else array[None]
        array = array if has_inner else jnp.expand_dims(array, range(1, 1 + call.depth))
        return jnp.broadcast_to(array, (size, *inner, *array.shape[1 + call.depth :]))

    batched = tuple(map(max, outer, call.batched))
    deeper = call._replace(depth=call.depth + 1, batched=batched)
    results = _apply(deeper, *map(filled, arrays, outer, call.batched))
    return results, [0] * len(results)


def _derivative(operands: Sequence[Any], tangents: Sequence[Any], *, call: _Call) -> Any:
    changes = tuple(None if isinstance(x, ad.Zero | SymbolicZero) else x for x in tangents)
    varying = {i: change for i, change in enumerate(changes) if change is not None}

    def replaced(values: dict[int, Any]) -> list[Any]:
        return [values.get(i, operand) for i, operand in enumerate(operands)]

    if rule := call.routine.derivative:
        results = _apply(call, *operands)
        found = call.mapped(rule, (call.batched, True, *call.batched))(changes, results, *operands)
        zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
        return results, [zero if x is None else x for x, zero in zip(found, zeros, strict=True)]
    if call.routine.transposes:
        terms = [_apply(call, *replaced({i: change}))[0] for i, change in varying.items()]
        return _apply(call, *operands), [sum(terms[1:], terms[0])]
    point = {i: operands[i] for i in varying}
    return jax.jvp(lambda values: call.by_definition(*replaced(values)), [point], [varying])


def _transpose(cotangents: Sequence[Any], *operands: Any, call: _Call) -> list[Any]:
    (linear,) = (i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand))
    if isinstance(cotangents[0], ad.Zero):
        return [None] * len(operands)
    rule = call.routine.transposes[linear]
    assert rule is not None, f"{call.routine!r} is not linear in its operand {linear}"
    known = [None if i == linear else operand for i, operand in enumerate(operands)]
    found = call.mapped(rule, (True, *call.batched))(cotangents[0], *known)
    if call.depth and not call.batched[linear]:
        found = found.sum(range(call.depth))
    return [found if i == linear else None for i in range(len(operands))]


def _lower_definition(context: Any, *operands: Any, call: _Call) -> Any:
    return mlir.lower_fun(call.by_definition, multiple_results=True)(context, *operands)


def _lower_for_accelerator(context: Any, *operands: Any, call: _Call) -> Any:
    return mlir.lower_fun(call.on_accelerator, multiple_results=True)(context, *operands)


def _lower_for_cpu(context: Any, *operands: Any, call: _Call) -> Any:
    module, (batch, arrays) = context.module_context, call.axes(context.avals_in)
    # JAX does not promise these names. Without them, the definition is always right.
    portable = getattr(getattr(module, "lowering_parameters", None), "for_export", True)
    one_device = getattr(getattr(module, "axis_context", None), "num_devices", None) == 1
    known_type = call.dtype in ("float32", "float64", "uint32", "int32", "int64")
    is_compiled = call.routine.has_twin and known_type and library.is_loaded()
    if portable or not (one_device and is_compiled):
        return _lower_definition(context, *operands, call=call)
    counts = [[math.prod(shape) for shape in axes] for axes in arrays]
    if not all(map(all, counts)) or max(item for *_, item in counts) > MOST_NUMBERS:
        return _lower_definition(context, *operands, call=call)
    layout = [math.prod(batch), counts[-1][1] if call.routine.per_vector else 0]
    for (batch_axes, stack, _), (_, vectors, item) in zip(arrays, counts, strict=True):
        layout += [vectors * item if batch_axes else 0, item if stack else 0, item]
    sizes, _ = call.routine.match(
        [item for *_, item in arrays[: len(operands)]], **dict(call.options)
    )
    layout += [value for value in sizes.values() if isinstance(value, int)]
    largest = max(map(math.prod, counts)) * np.dtype(call.dtype).itemsize
    threaded = math.prod(batch) > 1 and largest > MOST_BYTES_ON_ONE_THREAD
    lower = jax.ffi.ffi_lowering(library.target(repr(call.routine), call.dtype, threaded))
    return lower(context, *operands, layout=np.array(layout, np.int64))


def _run_eagerly(*operands: Any, call: _Call) -> Any:
    with jax.disable_jit(False):
        return _jitted(*operands, call=call)


_primitive = Primitive("spade_jax_routine")
_primitive.multiple_results = True
_jitted = jax.jit(_primitive.bind, static_argnames="call")
_primitive.def_impl(_run_eagerly)
_primitive.def_abstract_eval(_result_types)
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _derivative
ad.primitive_transposes[_primitive] = _transpose
mlir.register_lowering(_primitive, _lower_for_accelerator)
mlir.register_lowering(_primitive, _lower_for_cpu, platform="cpu")


@jax.custom_batching.custom_vmap
def anywhere(flags: Array) -> Array:
    """Whether any flag is set, in any problem of a batch, so that a ``cond`` on it stays one."""
    return flags.any()


anywhere.def_vmap(lambda _, __, flags: (anywhere(flags), False))
