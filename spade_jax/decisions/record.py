"""A result as data for programs: strict JSON, with nothing but plain types."""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from spade_jax.decisions.results import Result, SeveralResult


def record(result: Result) -> dict[str, Any]:
    """The result's fields, with its coefficients and standard errors by name."""
    entries = {f.name: getattr(result, f.name) for f in fields(result) if f.repr}
    if isinstance(result, SeveralResult):
        entries |= {"p_values": result.p_values, "f_statistics": result.f_statistics}
    errors = {"free": result.se_free, "hard": result.se_hard}
    entries["coefficients"] = result.coefficients
    entries["standard_errors"] = {
        kind: dict(zip(result.names, values, strict=True)) for kind, values in errors.items()
    }
    return plain(entries | {"warnings": result.warnings})


def plain(value: Any) -> Any:
    """The value in JSON's types. JSON has no infinity or NaN, so those become None.

    >>> plain({"f": np.inf, "theta": np.array([1.5])})
    {'f': None, 'theta': [1.5]}
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value):
        value = {f.name: getattr(value, f.name) for f in fields(value)}
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
