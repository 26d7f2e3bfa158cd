"""Run each check on a device, and measure how far it lies from its reference."""

import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from spade_jax import kernels, simulate
from spade_jax import montecarlo as mc
from spade_jax._self_test.cases import (
    CONTRAST,
    EQUAL,
    FAMILIES,
    ROWS,
    TERMS,
    TRIALS,
    lengths_of_many_rows,
)

DTYPES = ("float64", "float32")
# Of the largest number compared. Float32's is below the error of a GPU's three-digit products.
TOLERANCES = {"float64": 1e-9, "float32": 1e-4}
# A sound machine exceeds this by chance in under one of a million comparisons.
MOST_ERRORS = 5.0
PROBLEMS, DRAWS, FIRST_REPLICATIONS, TIMED_SECONDS = 16, 200_000, 20_000, 2.0
SAMPLERS: dict[str, tuple[Callable[..., Any], tuple[float, ...], Any]] = {
    "normal": (mc.normal, (), stats.norm()),
    "uniform": (mc.uniform, (), stats.uniform()),
    "student_t": (mc.student_t, (5.0,), stats.t(5)),
    "gamma": (mc.gamma, (0.7,), stats.gamma(0.7)),
    "poisson": (mc.poisson, (40.0,), stats.poisson(40)),
    "binomial": (mc.binomial, (30, 0.3), stats.binom(30, 0.3)),
    "integers": (lambda key, shape: mc.integers(key, shape, 0, 99), (), stats.randint(0, 99)),
}
DESIGN, SHIFTS = np.random.default_rng(0).normal(size=(ROWS, TERMS)), [0.0, 0.2, 0.4]


class Gap(NamedTuple):
    """How far a result lies from its reference, and how far it may."""

    found: float
    allowed: float
    unit: str = ""

    @property
    def is_sound(self) -> bool:
        return self.found <= self.allowed  # which NaN is not


Check = Callable[[str, str], Gap]  # of a kind of device and a type


def checks() -> dict[str, Check]:
    """Every check, by its name."""
    return {
        **{name: partial(_family, name) for name in FAMILIES},
        "Samplers": _samplers,
        **{f"Trial: {f.__name__.replace('_', ' ')}": partial(_trial, f) for f in TRIALS},
        "Your own jit, on many rows": _plain_jit,
        "A study's size and power": _study,
    }


def replications_a_second(device: str, dtype: str) -> float:
    """The speed of the short study on all of a kind of device, once it is compiled."""
    count = FIRST_REPLICATIONS
    while True:
        record = _run_study(device, dtype, count).record
        seconds = max(record["seconds"] - record["compile_seconds"], 1e-3)
        if seconds > TIMED_SECONDS / 2:
            return count / seconds
        count = round(count * min(2 * TIMED_SECONDS / seconds, 300))


def _relative(ours: Any, reference: Any) -> float:
    return float(np.max(abs(np.asarray(ours, float) - reference)) / np.max(np.abs(reference)))


@cache
def _references(name: str) -> list[np.ndarray]:
    family = FAMILIES[name]
    results = map(family.reference, *family.problems(PROBLEMS))
    return list(map(np.array, zip(*map(_as_tuple, results), strict=True)))


def _as_tuple(results: Any) -> tuple[Any, ...]:
    return results if isinstance(results, tuple) else (results,)


def _jitted(function: Callable[..., Any], device: str, dtype: str, *arguments: Any) -> Any:
    """As in a user's own code, with none of the engine's settings."""
    with jax.enable_x64(dtype == "float64"), jax.default_device(jax.devices(device)[0]):
        return jax.device_get(jax.jit(function)(*arguments))


def _family(name: str, device: str, dtype: str) -> Gap:
    family = FAMILIES[name]
    ours = _jitted(jax.vmap(family.ours), device, dtype, *family.problems(PROBLEMS))
    errors = list(map(_relative, _as_tuple(ours), _references(name)))
    return Gap(np.max(errors), min(family.slack * TOLERANCES[dtype], 5e-3))


def _samplers(device: str, dtype: str) -> Gap:
    def draws() -> Iterator[Any]:
        keys = mc.split(jax.random.key(0), len(SAMPLERS))
        for key, (sampler, parameters, _) in zip(keys, SAMPLERS.values(), strict=True):
            yield sampler(key, *parameters, (DRAWS,))

    errors = []
    drawn = _jitted(lambda: list(draws()), device, dtype)
    for numbers, (*_, law) in zip(drawn, SAMPLERS.values(), strict=True):
        edges = law.ppf([0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
        errors.append(_in_errors((numbers[:, None] <= edges).mean(axis=0), law.cdf(edges), DRAWS))
    return Gap(np.max(errors), MOST_ERRORS, " se")


def _in_errors(shares: Any, chances: np.ndarray, count: int) -> float:
    return float(
        np.max(abs(np.asarray(shares) - chances) / np.sqrt(chances * (1 - chances) / count))
    )


def _trial(case: Callable[..., Any], device: str, dtype: str) -> Gap:
    def trial(key: jax.Array, point: mc.Point) -> dict[str, Any]:
        u = mc.uniform(key)
        return {"u": u, "x": case(jnp, u, point.four.astype(int))}

    keys: Any = {"replications": 8, "dtype": dtype, "device": device, "progress": False}
    table = simulate.sample(trial, settings={"four": 4.0}, **keys)
    expected = [np.ravel(case(np, float(u), 4)) for u in table["u"]]
    return Gap(_relative(table.iloc[:, 2:], expected), TOLERANCES[dtype])


def _plain_jit(device: str, dtype: str) -> Gap:
    def lengths(u: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return lengths_of_many_rows(jnp, u, 4)

    ours = _jitted(lengths, device, dtype, 0.25)
    return Gap(_relative(ours, lengths_of_many_rows(np, 0.25, 4)), TOLERANCES[dtype])


def _rejection(key: jax.Array, point: mc.Point) -> dict[str, Any]:
    fit = kernels.spade(DESIGN, point.shift * DESIGN[:, 1] + mc.normal(key, (ROWS,)), EQUAL)
    return {"reject": fit.rejected, "status": fit.status}


def _run_study(device: str, dtype: str, count: int) -> mc.Results:
    keys: Any = {"replications": count, "dtype": dtype, "device": device, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        return simulate.run(_rejection, grid={"shift": SHIFTS}, **keys)


def _study(device: str, dtype: str) -> Gap:
    table = _run_study(device, dtype, DRAWS).table
    noncentrality = np.square(SHIFTS) / (CONTRAST @ np.linalg.inv(DESIGN.T @ DESIGN) @ CONTRAST)
    df = ROWS - TERMS
    power = 1 - stats.ncf.cdf(stats.f.isf(0.05, 1, df), 1, df, noncentrality)
    errors = np.inf if table["failed"].any() else _in_errors(table["mean"], power, DRAWS)
    return Gap(errors, MOST_ERRORS, " se")
