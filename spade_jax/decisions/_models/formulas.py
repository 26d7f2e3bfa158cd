"""Formulas as models, and groups that each have their own parameters."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from spade_jax._text import listed, near_miss, printable, quoted
from spade_jax.decisions._models import compiled
from spade_jax.decisions._models.failures import ModelAt, Vector
from spade_jax.decisions._models.problem import TOLERANCE, ModelProblem
from spade_jax.features import Expression, parse, tree
from spade_jax.features.tree import split_list
from spade_jax.kernels import Status
from spade_jax.kernels.models.curve import Curve, flat_values, shaped_values
from spade_jax.kernels.models.families import Family
from spade_jax.kernels.models.fits import Fit, Limits
from spade_jax.kernels.primitives.linalg import matmul

Start = str | Mapping[str, float | Mapping[str, float]]
#: A column for each of a formula's inputs, and each row's group if there are groups.
Rows = tuple[Float[ArrayLike, "n inputs"], Int[ArrayLike, " n"] | None]


@dataclass(frozen=True)
class Formula:
    """A model with an expression for each response, in its parameters and its inputs."""

    expressions: tuple[Expression, ...]
    parameters: tuple[str, ...]
    inputs: tuple[tree.Variable, ...]
    is_row_by_row = True

    @classmethod
    def of(cls, text: str | Iterable[str], parameters: Iterable[str]) -> "Formula":
        """Every name in the text that is not a parameter is an input."""
        expressions = tuple(map(parse, split_list(text) if isinstance(text, str) else text))
        nodes = (node for one in expressions for node in tree.walk(one.tree))
        leaves = dict.fromkeys(node for node in nodes if isinstance(node, tree.Variable))
        names, parameters = [leaf.name for leaf in leaves], tuple(parameters)
        for leaf in leaves:
            if isinstance(leaf, tree.Level) and leaf.label is None:
                raise ValueError(
                    f"The factor {leaf.name} cannot stand in a formula.\nName one of its levels, "
                    "as in C(site, north), or give each level its own parameters with by (--by)."
                )
            if isinstance(leaf, tree.Series) and {*tree.variables_of(leaf.argument)} & {
                *parameters
            }:
                raise ValueError(
                    f"{quoted(leaf.name)} holds a parameter. Apply it to columns only."
                )
        for name in parameters:
            if name not in names:
                raise ValueError(
                    f"The parameter {quoted(name)} is not in the formula, so it is not identified."
                    f"{near_miss(name, set(names) - set(parameters))}\nUse it there, or take it "
                    "out of the start."
                )
        return cls(expressions, parameters, tuple(v for v in leaves if v.name not in parameters))

    def __call__(self, params: Mapping[str, Array], rows: Rows) -> Array:
        columns, groups = jnp.asarray(rows[0]), rows[1]
        values = {
            name: value if groups is None else value[groups] for name, value in params.items()
        }
        values |= {leaf.name: column for leaf, column in zip(self.inputs, columns.T, strict=False)}
        each = [jnp.broadcast_to(one(values), len(columns)) for one in self.expressions]
        return each[0] if len(each) == 1 else jnp.stack(each, axis=1)


@dataclass(frozen=True)
class Link:
    """The mean of a linear predictor: its exponential for counts, and its logistic for chances."""

    family: Family
    is_row_by_row = True

    def __call__(self, theta: Array, rows: Rows) -> Array:
        predictor = matmul(jnp.asarray(rows[0]), theta)
        return jnp.exp(predictor) if self.family == "poisson" else jax.nn.sigmoid(predictor)

    def of(self, shares: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        """The predictor of each value alone. Half a count keeps it finite."""
        if trials is None:
            return np.log(shares + 0.5)
        return np.log((shares * trials + 0.5) / ((1 - shares) * trials + 0.5))


@dataclass(frozen=True)
class _OneGroup:
    """A formula as a function of one group's vector of parameters, and of its rows."""

    formula: Formula

    def __call__(self, theta: Array, columns: Array) -> Array:
        params = dict(zip(self.formula.parameters, theta, strict=True))
        return flat_values(self.formula(params, (columns, None)))


def read_start(start: Start) -> dict[str, float | Mapping[str, float]]:
    """The guess at each parameter, from a dict or from text such as ``a=1, b=2``."""
    if isinstance(start, str):
        pairs = [item.rpartition("=")[::2] for item in split_list(start)]
        guesses: dict[str, float | Mapping[str, float]] = {}
        for name, text in pairs:
            name, value = name.strip().strip("`"), tree.constant_value(parse(text or "_").tree)
            if not name or value is None:
                raise ValueError(
                    f"{quoted(f'{name}={text}'.lstrip('='))} does not give a parameter a number.\n"
                    "Write the start as in 'Vm=200, K=0.05', with a point for decimals."
                )
            if name in guesses:
                raise ValueError(f"The start gives {quoted(name)} twice. Give it one value.")
            guesses[name] = value
        start = guesses
    if not isinstance(start, Mapping) or not start:
        raise ValueError(
            "A formula needs a guess at each parameter by name, such as start={'Vm': 200, 'K': "
            "0.05} or --start 'Vm=200, K=0.05'."
        )
    return dict(start)


def start_for(start: Mapping[str, object], groups: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Each parameter's guess: one number, or with groups one for each."""
    guesses = {}
    for name, given in start.items():
        each = [given] * max(len(groups), 1)
        if groups and isinstance(given, Mapping):
            by_label = {printable(str(label)): value for label, value in given.items()}
            if absent := [label for label in groups if label not in by_label]:
                raise ValueError(f"The start of {quoted(name)} lacks {listed(absent)}. Add them.")
            each = [by_label[label] for label in groups]
        if not all(isinstance(x, Real) or getattr(x, "shape", None) == () for x in each):
            raise ValueError(f"The start of {quoted(name)} is {given!r}. It must be a number.")
        guesses[name] = np.array(each if groups else each[0], float)
    return guesses


def fitted_by_group(
    problem: ModelProblem, formula: Formula, rows: Rows, shape: tuple[int, ...]
) -> Vector:
    """The free fit, one group at a time. In one search, a hard group would stall the rest."""
    columns, codes = np.asarray(rows[0]), np.asarray(rows[1])
    starts = problem.start.reshape(len(formula.parameters), -1).T
    counts = np.bincount(codes, minlength=len(starts))
    # Each group repeats its last row, with no weight, up to the length of the longest.
    steps = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    members = np.argsort(codes, kind="stable")[(np.cumsum(counts) - counts)[:, None] + steps]
    is_real = np.arange(counts.max()) < counts[:, None]

    def by_group(values: ArrayLike | None) -> np.ndarray:
        grouped = shaped_values(np.asarray(values), shape).reshape(len(codes), -1)[members]
        return (grouped * is_real[..., None]).mT.reshape(len(starts), -1)

    observed, roots = by_group(problem.curve.observed), by_group(problem.curve.roots)
    curves = Curve(
        _OneGroup(formula),
        [columns[members]],
        observed,
        roots,
        "qr",
        "mended",
        problem.curve.family,
    )
    fits = compiled.fit_each(curves, starts, Limits(TOLERANCE, problem.max_steps))
    for group in np.flatnonzero(fits.status != Status.OK)[:1]:
        alone = replace(
            curves,
            arguments=[columns[members[group]]],
            observed=observed[group],
            roots=roots[group],
        )
        point = ModelAt(alone, np.asarray(fits.theta[group]), problem.names[group :: len(starts)])
        point.require_solved(Fit(*(each[group] for each in fits)), starts[group])
    return np.asarray(fits.theta).T.ravel()
