"""The level, the power and the error of ``fit_field``, for each law, dimension and noise.

python benchmarks/neural_laws.py [LAW ...] [--states N ...] [--violations NAME ...]
                                 [--noises SIGMA ...] [--rows N] [--replications N]
                                 [--by-distance] [--set CONSTANT VALUE]

Half of the data sets have states that are uniform over a box, and the study's field if it has one.
The rest have correlated normal states. Any other field is the lift of six random plane waves.
A violation adds a tenth of the field's size, and some of that may be lawful. With --by-distance it
is enlarged until the sum lies a tenth from the nearest lawful field, at states that the test does
not see. The error is the estimate's over the better network's.
"""

import argparse
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from timing import heading, show
from tuning import changed

import spade_jax as sj
from spade_jax.nn.laws import Function, Law, equivariance, law_of_lift
from spade_jax.nn.separation import separate
from spade_jax.nn.spans import remainder
from spade_jax.studies.neural_fields import FIELDS, LIMITS, field, law_of

FRESH, SIZE, BROKEN = 1000, 0.85, 0.1
LAWS = [*FIELDS, "dihedral", "tangent"]
# Each takes the standardised states z, and a linear field v that breaks the law. The test was
# designed with all but the last two in view.
VIOLATIONS = {
    "linear": lambda z, v: v(z),
    "cubic": lambda z, v: v(z) ** 3,
    "two-state": lambda z, v: np.sin(1.5 * z * np.roll(z, 1, 1)),
    "leak": lambda z, v: v(z - 0.4) * np.exp(-3 * np.mean((z - 0.4) ** 2, 1, keepdims=True)),
    "step": lambda z, v: np.sign(v(z)),
    "ripple": lambda z, v: np.sin(3 * v(z)),
    "three-state": lambda z, v: np.tanh(z * np.roll(z, 1, 1) * np.roll(z, 2, 1)),
    "switch": lambda z, v: v(z) * np.sign(np.roll(z, 2, 1) - 0.3),
    "one-entry": lambda z, v: np.cos(z[:, :1] - z[:, 1:2]) * np.eye(z.shape[1])[1],
}
KINDS = ["none", *VIOLATIONS]


def tangent(g: Function, x: Array) -> Array:
    """A lift as a user would write it, for fields that keep the state's length."""
    return g(x) - x * (x @ g(x)) / (1e-12 + x @ x)


def law_named(name: str, states: int) -> Law:
    """A dihedral group shifts and reverses the states. For two, it has a square's 8 symmetries."""
    if name == "tangent":
        return law_of_lift(tangent, states, states, states)
    if name != "dihedral":
        return law_of(name, states)
    mirror = np.eye(states)[::-1] if states > 2 else np.diag([1, -1])
    return equivariance([np.roll(np.eye(states), 1, 0), mirror], states)


def linear_violation(name: str, z: np.ndarray) -> np.ndarray:
    """Friction, a swirl, a sink, or else a strain."""
    index = np.arange(z.shape[1])
    if name == "hamiltonian":
        return -z * (index >= len(index) // 2)
    if name == "gradient":
        return np.roll(z, 1, 1) * np.where(index, 1, -1)
    if name == "quarter-turn":
        return z * np.where(index < len(index) // 2, 1, -1)
    return -z if name in ("divergence-free", "tangent") else z * (-1) ** index


@partial(jax.jit, static_argnames="law")
def waves(law: Law, x: Array, numbers: Array, phases: Array, sizes: Array) -> Array:
    return jax.vmap(partial(law.lift, lambda own: sizes @ jnp.sin(numbers @ own + phases)))(x)


def draw(
    rng: np.random.Generator, name: str, law: Law, shape: tuple[int, int], in_box: bool
) -> tuple[np.ndarray, np.ndarray]:
    """States, and a lawful field at them."""
    states = shape[1]
    if in_box:
        x = rng.uniform(-1, 1, shape) * np.repeat(LIMITS, [states // 2, (states + 1) // 2])
    else:
        mixing = np.eye(states) + 0.2 * rng.normal(size=(states, states))
        x = rng.normal(size=shape) @ mixing + 0.3 * rng.normal(size=states)
    if in_box and name in FIELDS and states % 2 == 0:
        return x, np.asarray(jax.jit(field, static_argnums=2)(x, 0.0, name))
    numbers = 1.4 * rng.normal(size=(6, states)) / np.linalg.norm(x.std(axis=0))
    lawful = waves(law, x, numbers, rng.uniform(0, 2 * np.pi, 6), rng.normal(size=(*law.shape, 6)))
    return x, with_size(np.asarray(lawful), SIZE)


def with_size(values: np.ndarray, size: float) -> np.ndarray:
    return values * size / np.sqrt(np.mean(values**2))


@partial(jax.jit, static_argnames="name")
def fitted(name: str, key: Array, x: Array, y: Array, truth: Array) -> dict:
    """The verdict from the rows that y has, and the errors at the other rows."""
    x, fresh, law = x[: len(y)], x[len(y) :], law_named(name, x.shape[1])
    stated = {"law": tangent, "shape": law.shape} if name == "tangent" else {"law": name}
    if law.group is not None:
        stated = {"symmetries": law.group}
    found = sj.nn.fit_field(key, x, y, **stated)
    spade, *networks = (
        jnp.sqrt(jnp.mean((own(fresh) - truth[len(y) :]) ** 2))
        for own in (found, found.lawful, found.mlp)
    )
    errors = dict(zip(["spade", "lawful", "mlp"], [spade, *networks], strict=True))
    return {"rejected": found.rejected, "p_value": found.p_value, **errors}


@partial(jax.jit, static_argnames="law")
def distance_from(law: Law, x: Array, values: Array) -> Array:
    """The root mean square of what lawful fields leave of these values, by degree of freedom."""
    lawful = separate(law, x, values, 0 * values, jnp.ones(x.shape[1])).lawful
    left = remainder(values.ravel(), lawful)
    return jnp.sqrt(jnp.sum(left**2) / (values.size - jnp.sum(lawful**2)))


def trials(name: str, states: int, given: argparse.Namespace) -> Iterator[dict]:
    """A record of each data set."""
    law, rows = law_named(name, states), given.rows
    for index, sigma, kind in product(range(given.replications), given.noises, given.violations):
        seed = zlib.crc32(f"{name} {states} {index} {sigma} {kind}".encode())
        rng = np.random.default_rng(seed)
        x, truth = draw(rng, name, law, (rows + FRESH, states), in_box=rng.random() < 0.5)
        case = {"law": name, "states": states, "sigma": sigma, "violation": kind}
        if kind != "none":
            added = VIOLATIONS[kind]((x - x.mean(0)) / x.std(0), partial(linear_violation, name))
            added = with_size(added, 1)
            if given.by_distance:
                case["unlawful"] = float(distance_from(law, x[rows:], added[rows:]))
            truth = truth + added * BROKEN * np.sqrt(np.mean(truth**2)) / case.get("unlawful", 1)
        y = truth[:rows] + sigma * rng.normal(size=(rows, states))
        found = fitted(name, jax.random.key(seed), x, y, truth)
        yield case | {key: float(value) for key, value in found.items()}


def summary(records: pd.DataFrame) -> list[str]:
    rate, count, errors = records.rejected.mean(), len(records), records[["lawful", "mlp"]]
    # Which network is better depends on the law and the case, so each cell has its own.
    cells = [records[key] for key in ("law", "states", "sigma", "violation")]
    better = errors.groupby(cells).sum().min(axis=1)
    ratios = records.spade.groupby(cells).sum() / better
    return [
        f"{records.rejected.sum():.0f} of {count}",
        f"{100 * rate:.1f} ± {100 * np.sqrt(rate * (1 - rate) / count):.1f}",
        f"{ratios.mean():.2f}, at most {ratios.max():.2f}",
    ]


def report(records: pd.DataFrame) -> None:
    records["broken"] = records.violation != "none"
    records["dimension"] = np.where(records.states > 4, "5 or more", "up to 4")
    for keys in (
        ["violation", "sigma", "dimension"],
        ["broken", "sigma", "law"],
        ["broken", "sigma", "states"],
        ["broken"],
    ):
        heading([*keys, "Rejected", "%", "Error"])
        for values, own in records.groupby(keys):
            show(*map(str, values), *summary(own))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("laws", nargs="*", metavar="LAW", default=LAWS)
parser.add_argument("--states", nargs="+", type=int, default=[2, 3, 4, 5, 6])
parser.add_argument("--violations", nargs="+", choices=KINDS, default=KINDS)
parser.add_argument("--noises", nargs="+", type=float, default=[0.02, 0.25])
parser.add_argument("--rows", type=int, default=500)
parser.add_argument("--replications", type=int, default=2)
parser.add_argument("--set", nargs=2, metavar=("CONSTANT", "VALUE"))
parser.add_argument("--by-distance", action="store_true")

if __name__ == "__main__":
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    possible = [
        (name, states)
        for states, name in product(given.states, given.laws)
        if states % 2 == 0 or name not in ("hamiltonian", "quarter-turn")
    ]
    with changed(given.set[0], float(given.set[1])) if given.set else nullcontext():
        report(pd.DataFrame([own for case in possible for own in trials(*case, given)]))
