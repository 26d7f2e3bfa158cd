"""Calling a function of NumPy arrays from a compiled trial, and keeping account of its errors."""

import itertools
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from spade_jax._text import printable, warn
from spade_jax.kernels.internals.repairs import from_words, in_words, to_words
from spade_jax.montecarlo._storage.code import enclosed_variables, values_reached
from spade_jax.montecarlo.draws import Shape, checked_shape
from spade_jax.montecarlo.study import Point

LONGEST_MESSAGE = 300
# The ticket of a call that is not made by a run.
NO_TICKET = 0
PASS_IT = (
    "host_call runs it only after the trial is compiled, so pass each such value as an argument, "
    "as in host_call(lambda y, n: y[:n].mean(), y, point.n)."
)


class HostErrors(NamedTuple):
    """How one function fared in a stretch of replications."""

    calls: int = 0
    failed: int = 0
    #: The first error: its replication, the column of its point in the job, and its message.
    first: tuple[int, int, str] | None = None

    def plus(self, other: "HostErrors") -> "HostErrors":
        first = min(filter(None, (self.first, other.first)), default=None)
        return HostErrors(self.calls + other.calls, self.failed + other.failed, first)


@dataclass
class CallLog:
    """What a task learns from the calls in its replications."""

    points: int  # of its job
    errors: dict[str, HostErrors] = field(default_factory=dict)
    fault: str = ""  # a mistake in the study, which ends the run


class _Tracing(NamedTuple):
    """A trial that is being traced."""

    #: Its task's ticket, and then the two words of its replication's number.
    whereabouts: UInt32[Array, " 3"]
    #: The functions that its calls reach, each with its enclosing variables at that call.
    closures: list[tuple[FunctionType, dict[str, Any]]]


_tracing: ContextVar[_Tracing | None] = ContextVar("tracing", default=None)
_trace = jax.make_user_context()
_numbers = itertools.count(1)
# XLA calls back on threads of its own, so a call finds its task's log by a ticket.
_logs: dict[int, CallLog] = {}
# Python's threads would gain little, and foreign code often keeps global state, such as a seed.
_one_at_a_time = threading.RLock()


def host_call(
    function: Callable[..., Any], *arrays: Any, shape: Shape = ()
) -> Float[Array, "*shape"]:
    """Call a function of NumPy arrays in a trial, such as a method from SciPy or statsmodels.

    If it raises an exception, its result is NaN in that replication alone. The run then warns of
    how many calls failed and of the first, and a replay shows the traceback. A process makes one
    call at a time, so use Dask's processes for more cores. The call has no derivative, and it is
    made even in a branch that the replication does not take.

    Args:
        function: It returns a real number, or an array or a list of them. A single NaN fails the
            whole result. For random numbers, give it a key and call
            ``numpy.random.default_rng(key)``.
        arrays: Its arguments, among them every draw, setting and loop variable that it needs. It
            gets each JAX array as a NumPy array, also within a dict or any other pytree, and any
            other value as it is.
        shape: The shape of its result.

    Returns:
        The result, as floats.

    >>> import spade_jax as sj
    >>> from scipy import stats
    >>> def trial(key, point):
    ...     y = sj.montecarlo.normal(key, 20)
    ...     return {"reject": host_call(lambda y: stats.shapiro(y).pvalue < 0.05, y)}
    >>> sj.run(trial, replications=200).table["n"].tolist()
    [200]
    """
    if not callable(function):
        raise ValueError(
            f"host_call got a {type(function).__name__} in place of a function. Give the function "
            "and then its arguments, as in host_call(fit, x, y)."
        )
    result = jax.ShapeDtypeStruct(checked_shape(shape), jnp.result_type(float))
    parts: list[Any] = []
    layout = [_taken_apart(argument, parts) for argument in arrays]
    fixed = {place: part for place, part in enumerate(parts) if not isinstance(part, jax.Array)}
    sent = [_without_key(part) for part in parts if isinstance(part, jax.Array)]
    dtypes = [array.dtype.name for array in sent]
    # A partial of plain values lets a stored run see an edit to the function.
    call = partial(_call_each, function, layout, fixed, dtypes, result.shape, result.dtype.name)
    reached = values_reached(call)
    if any(isinstance(value, jax.core.Tracer | Point) for value in reached):
        raise ValueError(
            f"{_name_of(function)} reads a draw, a traced setting or the point itself, from around "
            f"it or from within an object. {PASS_IT}"
        )
    whereabouts = jnp.full(3, NO_TICKET, jnp.uint32)
    if tracing := _tracing.get():
        whereabouts = tracing.whereabouts
        functions = [value for value in reached if isinstance(value, FunctionType)]
        tracing.closures.extend((one, enclosed_variables(one)) for one in functions)
    operands = whereabouts, *map(to_words, sent)
    if any(isinstance(operand, jax.core.Tracer) for operand in operands):
        wanted = jax.ShapeDtypeStruct(*in_words(result))
        words = jax.pure_callback(call, wanted, *operands, vmap_method="expand_dims")
    else:
        words = jnp.asarray(call(*operands))
    return from_words(words, result.dtype)


def is_host_call(callback: object) -> bool:
    """Whether a traced trial's callback comes from ``host_call``."""
    return isinstance(callback, partial) and callback.func is _call_each


@contextmanager
def tracing_with(ticket: UInt32[Array, ""], replication: UInt32[Array, " 2"]) -> Iterator[None]:
    """Tell each call that is traced in here which task and which replication it belongs to."""
    tracing = _Tracing(jnp.concatenate([ticket[None], replication]), [])
    token = _tracing.set(tracing)
    try:
        with _trace(next(_numbers)):  # or a jitted helper would reuse a trace that lacks them
            yield
    finally:
        _tracing.reset(token)
    # Every function that a loop makes would silently see the loop's last value.
    for function, before in tracing.closures:
        for name, value in enclosed_variables(function).items():
            if before.get(name, value) is not value:
                raise ValueError(
                    f"{function.__name__} reads {name!r}, which the trial changes after the call, "
                    f"as a loop does. {PASS_IT}"
                )


@contextmanager
def ticket_for(log: CallLog) -> Iterator[np.uint32]:
    """A number by which the calls of a task find its log. A fault among them is raised."""
    ticket = 1 + next(_numbers) % (2**32 - 1)
    _logs[ticket] = log
    try:
        yield np.uint32(ticket)
    finally:
        del _logs[ticket]
    if log.fault:
        raise ValueError(log.fault)


def joined_errors(
    first: Mapping[str, HostErrors], second: Mapping[str, HostErrors]
) -> dict[str, HostErrors]:
    """Each function's errors in two stretches together."""
    none = HostErrors()
    return {
        name: first.get(name, none).plus(second.get(name, none)) for name in {**first, **second}
    }


def _map_children(function: Callable[[Any], Any], tree: Any) -> Any:
    """One level of ``jax.tree.map``, except that a dict keeps the order of its keys."""
    if type(tree) is dict:
        return {key: function(child) for key, child in tree.items()}
    return jax.tree.map(function, tree, is_leaf=lambda node: node is not tree)


def _taken_apart(value: Any, parts: list[Any]) -> Any:
    """Move a pytree's JAX arrays, and its branches without any, to a list. Their places remain."""
    start = len(parts)
    if jax.tree_util.is_tree_node(type(value)):
        layout = _map_children(lambda child: _taken_apart(child, parts), value)
        if any(isinstance(part, jax.Array) for part in parts[start:]):
            return layout
    parts[start:] = [value]
    return start


def _put_together(layout: Any, parts: Sequence[Any]) -> Any:
    if isinstance(layout, int):
        return parts[layout]
    return _map_children(lambda child: _put_together(child, parts), layout)


def _without_key(array: Array) -> Array:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(array) if is_key else array


def _call_each(
    function: Callable[..., Any],
    layout: Sequence[Any],
    fixed: Mapping[int, Any],
    dtypes: Sequence[str],
    shape: tuple[int, ...],
    dtype: str,
    whereabouts: Any,
    *words: Any,
) -> np.ndarray:
    """The function over a batch: of replications, then of grid points, then of a trial's vmaps."""
    sent = [
        from_words(np.asarray(x), np.dtype(kind)) for x, kind in zip(words, dtypes, strict=True)
    ]
    depth = whereabouts.ndim - 1
    batch = np.broadcast_shapes(*(x.shape[:depth] for x in (whereabouts, *sent)))
    whereabouts, *sent = (np.broadcast_to(x, batch + x.shape[depth:]) for x in (whereabouts, *sent))
    results = np.full(batch + shape, np.nan, dtype)
    tickets, high, low = np.moveaxis(whereabouts.astype(np.uint64), -1, 0)
    replications, log = high << 32 | low, _logs.get(int(tickets.flat[0]))
    counted = results
    if log and batch:
        # A task fills its last block with copies of its last replication, which are not called.
        counted = results[: len(np.unique(replications))]
    name, calls = printable(_name_of(function)), 0
    with _one_at_a_time:
        for at in np.ndindex(counted.shape[:depth]):
            if log and log.fault:
                break
            parts = [array[at].copy() for array in sent]
            for place, value in fixed.items():
                parts.insert(place, value)
            arguments = [_put_together(argument, parts) for argument in layout]
            calls += 1
            try:
                value = function(*arguments)
            except Exception as error:
                _note_error(log, name, error, int(replications[at]), at)
                continue
            if not (fault := _fault_in(value, name, shape)):
                results[at] = value
            elif log:
                log.fault = fault
            else:
                raise ValueError(fault)
        if log:
            log.errors = joined_errors(log.errors, {name: HostErrors(calls)})
    if counted is not results:
        results[len(counted) :] = counted[-1]  # NaN could keep a trial's loop from ending
    return to_words(results)


def _name_of(function: Callable[..., Any]) -> str:
    if isinstance(function, partial):
        return _name_of(function.func)
    return str(getattr(function, "__name__", type(function).__name__))


def _note_error(
    log: CallLog | None, name: str, error: Exception, replication: int, at: tuple[int, ...]
) -> None:
    if log is None:
        told = "".join(traceback.format_exception(error)).strip()
        warn(f"{name} raised an error, so host_call gives NaN.\n{told}")
        return
    # If the second axis is not the grid's, then the call is the same at every point.
    column = min(at[1], log.points - 1) if len(at) > 1 else 0
    message = printable(" ".join(f"{type(error).__name__}: {error}".split())[:LONGEST_MESSAGE])
    failure = HostErrors(failed=1, first=(replication, column, message))
    log.errors = joined_errors(log.errors, {name: failure})


def _fault_in(value: Any, name: str, shape: tuple[int, ...]) -> str:
    """Why the value cannot be the call's result, if it cannot."""
    try:
        array = np.asarray(value)
    except ValueError:  # its parts have different shapes
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        return (
            f"{name} returned a {type(value).__name__}, and host_call needs real numbers. Return "
            "one number, or one array of them."
        )
    has_failed = array.ndim == 0 and np.isnan(array)
    if array.shape != shape and not has_failed:
        return (
            f"{name} returned the shape {array.shape}, and host_call expects {shape}. If the "
            f"result always has that shape, give shape={array.shape}."
        )
    return ""
