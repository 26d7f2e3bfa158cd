"""A digest of what a traced trial computes, whatever arrays, files and modules it read."""

import hashlib
import os
import platform
import re
import uuid
from collections.abc import Iterator, Mapping
from enum import Enum
from typing import Any, TypedDict

import jax
import numpy as np
import scipy
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.tree_util import PyTreeDef

from spade_jax._system import processor_model, usable_cores
from spade_jax.kernels.internals.jaxprs import live_equations
from spade_jax.kernels.internals.routine import Routine, path_taken

# Another processor may round a computed constant differently. There float64 is compared to about
# eight digits. Float32 has none to spare, so its arrays are compared by a weighted sum, to this
# share of their length.
BITS_KEPT = 26
NARROW_TOLERANCE = 4e-6


class Fingerprint(TypedDict):
    exact: str
    rounded: str  # without the last digits of each float64, and without float32 arrays
    sums: list[tuple[float, float]]  # each float32 array's weighted sum, and its length


def fingerprint(traced: ClosedJaxpr) -> Fingerprint | None:
    """The digests of a traced trial's operations and constants, unless they cannot be read."""
    try:
        return _digests(traced)
    except Exception:  # a library's own operations can hold any object
        return None


def _digests(traced: ClosedJaxpr) -> Fingerprint:
    exact, rounded, sums = hashlib.sha256(), hashlib.sha256(), []
    for part in _parts(traced):
        if not isinstance(part, np.ndarray):
            exact.update(text := f"{part};".encode())
            rounded.update(text)
            continue
        exact.update(part.tobytes())
        if part.size > 1 and part.dtype == np.float32:
            finite = np.where(np.isfinite(part), part, 0).ravel().astype(float)
            rounded.update(np.where(np.isfinite(part), 0, part).tobytes())
            weights = 1 + np.arange(part.size) * (5**0.5 - 1) / 2 % 1
            sums.append((float(finite @ weights), float(np.linalg.norm(finite))))
        else:
            rounded.update(rounded_bytes(part))
    return Fingerprint(exact=exact.hexdigest()[:32], rounded=rounded.hexdigest()[:32], sums=sums)


def same_to_rounding(stored: Fingerprint, wanted: Fingerprint) -> bool:
    """Whether two fingerprints are of one computation, but for the last digits of its constants."""
    pairs = zip(stored["sums"], wanted["sums"], strict=False)
    return stored["rounded"] == wanted["rounded"] and all(
        abs(before - now) <= NARROW_TOLERANCE * length for (before, length), (now, _) in pairs
    )


def machine() -> str:
    """A digest of what sets the rounding here. An accelerator may not round alike twice."""
    names = ("XLA_FLAGS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENBLAS_CORETYPE")
    place = platform.node() if jax.default_backend() == "cpu" else uuid.uuid4().hex
    processor = processor_model(), usable_cores(), path_taken()
    software = platform.python_version(), np.__version__, scipy.__version__
    facts = place, processor, software, [os.environ.get(name) for name in names]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def as_numpy(value: Any) -> np.ndarray:
    """A number, an array or a ref's contents, or the words of a random key."""
    value = value[...] if isinstance(value, jax.Ref) else value
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )
    return np.asarray(jax.random.key_data(value) if is_key else value)


def rounded_bytes(array: np.ndarray) -> bytes:
    """The array's contents, less the last digits of any float64."""
    if array.dtype not in (np.float64, np.complex128):
        return array.tobytes()
    mantissas, exponents = np.frexp(np.stack([array.real, array.imag]))
    with np.errstate(over="ignore"):
        return (np.ldexp(np.round(mantissas * 2**BITS_KEPT), exponents - BITS_KEPT) + 0.0).tobytes()


def _parts(value: Any) -> Iterator[Any]:
    """Texts and arrays that describe the value, with no name, place or address in them."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        yield from _jaxpr_parts(value)
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _parts(item)
    elif isinstance(value, jax.core.Tracer):  # a stale constant: the value comes as an operand
        yield value.aval.str_short()
    elif isinstance(value, float | complex | jax.Ref) or hasattr(value, "__array__"):
        yield as_numpy(value)
    elif isinstance(value, int | str | bytes | Enum | np.dtype | Routine | None):
        yield repr(value)
    elif isinstance(value, Mapping):
        yield from _parts(list(value.items()))
    elif isinstance(value, PyTreeDef | slice):  # as in the index of a ref
        yield re.sub(r"0x[0-9a-f]+", "", repr(value))
    else:  # JAX wraps an array that a foreign function takes as an attribute
        yield from _parts([type(value).__name__, getattr(value, "val", None)])


def _jaxpr_parts(closed: Any) -> Iterator[Any]:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = dict(zip(jaxpr.constvars, constants, strict=False))
    numbers = {variable: place for place, variable in enumerate(jaxpr.invars)}

    def atoms(listed: Any) -> Iterator[Any]:
        for atom in listed:
            yield atom.aval.str_short()
            if isinstance(atom, Literal):
                yield from _parts(atom.val)
                continue
            if atom in known and atom not in numbers:
                yield from _parts(known[atom])
            yield numbers.setdefault(atom, len(numbers))

    for equation in live_equations(jaxpr):
        yield equation.primitive.name
        yield from _parts([item for item in sorted(equation.params.items()) if item[0] != "name"])
        yield from atoms([*equation.invars, *equation.outvars])
    yield from atoms(jaxpr.outvars)
