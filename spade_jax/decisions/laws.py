"""Priors together with the equations that the user wrote for them."""

import operator
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spade_jax.decisions.inputs import ORDER
from spade_jax.features import Basis, Expression, parse
from spade_jax.features.names import listed, printable, quoted
from spade_jax.features.parser import backticked, split_list
from spade_jax.kernels import Prior
from spade_jax.priors import from_text
from spade_jax.priors.equations import Coefficients, Terms, equation_forms

FREE = "free"


class Law(NamedTuple):
    """A prior, and equations ``rows @ theta = target`` that state it, each with its text."""

    prior: Prior
    rows: Float[np.ndarray, "e p"]
    target: Float[np.ndarray, " e"]
    texts: tuple[str, ...]

    @classmethod
    def from_prior(cls, prior: Prior) -> "Law":
        """State a prior by its reduced equations."""
        texts = tuple(map(printable, prior.equations()))
        return cls(prior, np.asarray(prior.constraints), np.asarray(prior.target), texts)

    @classmethod
    def from_text(cls, text: str, over: Terms) -> "Law":
        """Read a prior as ``priors.from_text`` does, and keep each equation as it was written.

        >>> Law.from_text("2*[x] = 1, [a] = [b] = [c]", "x, a, b, c").texts
        ('2*[x] = 1', '[a] = [b]', '[a] = [c]')
        """
        prior, coefficients = from_text(text, over), Coefficients(over)
        forms, texts = [], []
        for item in split_list(text):
            if "=" in item:
                forms += equation_forms(item, coefficients)
                texts += _pairs(printable(" ".join(item.split())))
            else:
                named = cls.from_prior(from_text(item, over))
                forms += list(np.column_stack([named.rows, -named.target]))
                texts += named.texts
        system = np.reshape(forms, (-1, prior.size + 1))
        return cls(prior, system[:, :-1], -system[:, -1], tuple(texts))


PriorLike = Prior | Law | str


def own_names(priors: Sequence[Any], size: int) -> tuple[str, ...] | None:
    """The coefficients' names according to the first prior that has them."""
    bare = (prior.prior if isinstance(prior, Law) else prior for prior in priors)
    return next(
        (p.names for p in bare if isinstance(p, Prior) and p.names and p.size == size), None
    )


def checked_law(given: Any, names: Sequence[str], responses: int, label: str = "The prior") -> Law:
    """The law that a prior, or its text, states about the named coefficients."""
    if isinstance(given, str):
        return Law.from_text(given, _vocabulary(names))
    prior = given.prior if isinstance(given, Law) else given
    if not isinstance(prior, Prior):
        raise ValueError(
            f"{label} is a {type(given).__name__}, not a Prior.\nBuild one with "
            "Prior.from_constraints(R, r) or Prior.from_basis(B). For several named priors, use "
            "select or discover."
        )
    if prior.size != len(names):
        several = f", for one of the {responses} responses after another" if responses > 1 else ""
        raise ValueError(
            f"{label} has {prior.size} coefficients, but Phi has {len(names) // responses} "
            f"columns, so {len(names)} were expected.\n{ORDER}{several}; matrices are flattened "
            "by rows."
        )
    if prior.names and prior.names != tuple(names) and set(prior.names) == set(names):
        raise ValueError(
            f"{label} orders the coefficients {listed(prior.names)}, but the columns are "
            f"{listed(names)}.\nPut both in the same order."
        )
    return given if isinstance(given, Law) else Law.from_prior(replace(prior, names=tuple(names)))


def checked_mapping(priors: Any) -> dict[str, Any]:
    """At least one prior, each with a name."""
    if not isinstance(priors, Mapping) or not priors:
        raise ValueError(
            "The priors must be a dict from names to priors, with at least one entry,\n"
            "such as {'hamiltonian': a, 'port': b}."
        )
    return dict(priors)


def require_nested(chain: Mapping[str, Law]) -> None:
    """Refuse a chain in which a prior does not lie strictly inside the next."""
    if FREE in chain:
        raise ValueError(
            f"The name {FREE!r} stands for no prior at all, which always ends the chain.\n"
            "Leave that entry out, or rename it."
        )
    for (first, inner), (second, outer) in pairwise(chain.items()):
        first, second = quoted(str(first)), quoted(str(second))
        forwards, backwards = inner.prior.is_within(outer.prior), outer.prior.is_within(inner.prior)
        if forwards and backwards:
            raise ValueError(
                f"The priors are not strictly nested: {first} and {second} are the same prior.\n"
                "Drop one of them."
            )
        if not forwards:
            remedy = (
                f"List the strictest first: put {second} before {first}."
                if backwards
                else "Add the looser prior's equations to the stricter one, or test them as "
                "separate laws with discover (--q on the command line)."
            )
            raise ValueError(
                f"The priors are not nested: {first} does not imply {second}.\n{remedy}"
            )


def joint_prior(laws: Mapping[str, Law], size: int) -> Prior:
    """All the laws at once. If they cannot hold together, the fewest that conflict are named."""
    if (joint := _intersection(list(laws.values()), size)) is not None:
        return joint
    conflict = dict(laws)
    for name in laws:
        if _intersection([law for key, law in conflict.items() if key != name], size) is None:
            del conflict[name]
    raise ValueError(
        f"The laws {listed([str(name) for name in conflict])} contradict each other, and the data "
        "reject none of them, so no estimate can keep them all.\nCorrect or drop one of them."
    )


def _intersection(laws: Sequence[Law], size: int) -> Prior | None:
    unnamed = [replace(law.prior, names=None) for law in laws]
    try:
        return reduce(operator.and_, unnamed, Prior.from_basis(np.eye(size)))
    except ValueError:
        return None


def _vocabulary(names: Sequence[str]) -> Terms:
    """What text may refer to: ``state[term]`` if the names form such a grid, else ``[name]``."""
    matches = (re.fullmatch(r"(`[^`]+`|\w+)\[(.+)\]", name) for name in names)
    pairs = [(match[1].strip("`"), match[2]) for match in matches if match]
    states, terms = (tuple(dict.fromkeys(pair[side] for pair in pairs)) for side in (0, 1))
    if len(pairs) < len(names) or pairs != list(product(states, terms)):
        return [_expression(name) for name in names]
    expressions = tuple(map(_expression, terms))
    others = dict.fromkeys(v for term in expressions for v in term.variables if v not in states)
    return Basis(states, expressions, tuple(others))


def _expression(name: str) -> Expression:
    """A column's name need not be arithmetic; text then quotes it in backticks."""
    try:
        return parse(name)
    except ValueError:
        return parse(backticked(name.replace("`", "'")))


def _pairs(equation: str) -> list[str]:
    """The equations of a chain ``a = b = c``. A quoted name may hold an equals sign."""
    sides, quoting = [""], False
    for char in equation:
        quoting ^= char == "`"
        if char == "=" and not quoting:
            sides.append("")
        else:
            sides[-1] += char
    first, *others = (side.strip() for side in sides if side)
    return [f"{first} = {other}" for other in others] if len(others) > 1 else [equation]
