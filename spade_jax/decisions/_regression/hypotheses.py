"""Priors as hypotheses about the columns at hand: one, a chain, or several at once."""

import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import pairwise

import numpy as np

from spade_jax._text import listed, quoted
from spade_jax.kernels import Prior
from spade_jax.kernels.priors.interface import require_linear
from spade_jax.priors.hypothesis import Hypothesis, PriorLike

FREE = "free"


def checked_mapping(priors: Mapping[str, PriorLike]) -> dict[str, PriorLike]:
    """At least one prior, each with a name."""
    if not isinstance(priors, Mapping) or not priors:
        raise ValueError(
            "The priors must be a dict from names to priors, with at least one entry,\n"
            "such as {'hamiltonian': a, 'port': b}."
        )
    return dict(priors)


def require_nested(chain: Mapping[str, Hypothesis]) -> None:
    """Refuse a chain in which a prior does not lie strictly inside the next."""
    if FREE in chain:
        raise ValueError(
            f"The name {FREE!r} stands for no prior at all, which always ends the chain.\n"
            "Leave that entry out, or rename it."
        )
    priors = {name: require_linear(law.prior, "select") for name, law in chain.items()}
    for (first, inner), (second, outer) in pairwise(priors.items()):
        first, second = quoted(str(first)), quoted(str(second))
        forwards, backwards = inner.is_within(outer), outer.is_within(inner)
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


def joint_prior(laws: Mapping[str, Hypothesis], size: int) -> Prior:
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


def _intersection(laws: Sequence[Hypothesis], size: int) -> Prior | None:
    unnamed = [require_linear(law.prior, "discover").named(None) for law in laws]
    try:
        return reduce(operator.and_, unnamed, Prior.from_basis(np.eye(size)))
    except ValueError:
        return None
