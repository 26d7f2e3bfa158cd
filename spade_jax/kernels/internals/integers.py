"""Integers that a model needs as such, kept from overflowing in silence."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

LIMIT = 2.0**63
GROWING_UFUNCS = (np.add, np.subtract, np.multiply, np.square, np.power, np.matmul)
GROWING_PRIMITIVES = ("add", "sub", "mul", "square", "integer_pow", "reduce_sum", "reduce_prod")


class WideIntegers(np.ndarray):
    """An int64 array whose arithmetic in NumPy is exact, or else done in floats."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **keywords: Any) -> Any:
        operation, operands = getattr(ufunc, method), tuple(map(_plain, operands))
        out = {"out": tuple(map(_plain, keywords.pop("out")))} if "out" in keywords else {}
        is_arithmetic = ufunc in GROWING_UFUNCS and method not in ("at", "reduceat")
        if is_arithmetic and all(np.asarray(one).dtype.kind in "iu" for one in operands):
            rough = operation(*(np.asarray(one, float) for one in operands), **keywords)
            if np.any(abs(rough) >= LIMIT):
                return rough
        return widened(operation(*operands, **out, **keywords))

    def __array_function__(self, *call: Any) -> Any:
        return widened(super().__array_function__(*call))


def widened(value: Any) -> Any:
    """An int64 array as `WideIntegers`, or any other value as it is."""
    is_integers = type(value) is np.ndarray and value.dtype == np.int64
    return value.view(WideIntegers) if is_integers else value


def _plain(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, WideIntegers) else value


def require_no_overflow(function: Any, theta: np.ndarray, arrays: Sequence[Any]) -> None:
    """Refuse a ``function(theta, *arrays)`` in which JAX's arithmetic on int64 overflows."""
    traced = jax.make_jaxpr(function)(theta, *arrays)
    _integer_results(traced.jaxpr, [*traced.consts, None, *arrays])


def _integer_results(jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    """Run the steps that need no parameter and give no float. The other results are None."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [one.val if isinstance(one, Literal) else known.get(one) for one in variables]

    for step in jaxpr.eqns:
        operands, primitive = read(step.invars), step.primitive
        types = {str(getattr(one.aval, "dtype", "")) for one in step.outvars}
        if primitive.name == "jit":
            inner = step.params["jaxpr"]
            results = _integer_results(inner.jaxpr, [*inner.consts, *operands])
            known.update(zip(step.outvars, results, strict=True))
            continue
        is_plain = not (primitive.multiple_results or step.effects)
        if not is_plain or types - {"int64", "int32", "bool"} or any(x is None for x in operands):
            continue
        known[step.outvars[0]] = primitive.bind(*operands, **step.params)
        if primitive.name in GROWING_PRIMITIVES:
            rough = primitive.bind(*(np.asarray(one, float) for one in operands), **step.params)
            if np.any(abs(np.asarray(rough)) >= LIMIT):
                raise ValueError(
                    "The model's arithmetic on the integers in x overflows.\nConvert those that "
                    "are amounts with astype(float) in the model, once any origin is subtracted."
                )
    return read(jaxpr.outvars)
