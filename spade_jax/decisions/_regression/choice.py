"""Which of the three decisions some priors and options ask for."""

from collections.abc import Iterable, Mapping
from typing import Any

from spade_jax.priors.hypothesis import PriorLike

Priors = PriorLike | Mapping[str, PriorLike]


def chosen_decision(
    prior: Priors, nested: bool | None = False, **keywords: Any
) -> tuple[str, Priors, dict[str, Any]]:
    """The decision's name, its priors and its keywords.

    A keyword that is None takes its default. One that the decision would ignore is refused.
    """
    keywords = {name: value for name, value in keywords.items() if value is not None}
    if nested:
        _refuse(keywords, ["q", "method", "gate", "geometry", "rule"], "a nested chain")
        return "select", _named(prior), keywords
    if "q" in keywords:
        _refuse(keywords, ["alpha", "gate", "geometry", "rule"], "separate laws, whose level is q")
        return "discover", _named(prior), keywords
    _refuse(keywords, ["method"], "a single prior without q")
    if isinstance(prior, Mapping):
        if len(prior) != 1:
            raise ValueError(
                f"There are {len(prior)} priors: say how to decide between them.\nFor a chain with "
                "the strictest first use --nested (nested=True), and for separate laws --q 0.1 "
                "(q=0.1).\nTo test them as one prior, join their equations with commas."
            )
        (prior,) = prior.values()
    return "fit", prior, keywords


def _named(prior: Priors) -> Mapping[str, PriorLike]:
    if isinstance(prior, Mapping):
        return prior
    return {prior if isinstance(prior, str) else "prior": prior}


def _refuse(keywords: Mapping[str, Any], names: Iterable[str], decision: str) -> None:
    for name in names:
        if name in keywords:
            raise ValueError(f"The option {name} does not apply to {decision}. Leave it out.")
