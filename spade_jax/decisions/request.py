"""Which of the three decisions some priors and keywords ask for."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Self

from spade_jax._text import quoted
from spade_jax.decisions._regression.problem import prepare
from spade_jax.decisions.discover import discover_on
from spade_jax.decisions.fit import fit_on
from spade_jax.decisions.fitted import Choices, Fitted, checked_mapping
from spade_jax.decisions.names import Title
from spade_jax.decisions.results import Framing, Result
from spade_jax.decisions.select import select_on
from spade_jax.priors.hypothesis import PriorLike

Priors = PriorLike | Mapping[str, PriorLike]
CHOICES = ("nested", "alpha", "gate", "geometry", "rule", "q", "method")


class Request(NamedTuple):
    """``select`` if ``nested``, ``discover`` if ``q`` is given, and otherwise ``fit``."""

    decision: Callable[..., Result]
    priors: Priors
    choices: dict[str, Any]
    title: Title

    @classmethod
    def of(cls, prior: Priors, keywords: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        """The request, and the keywords that are not its own.

        A keyword that is None takes its default. One that the decision would ignore is refused.
        """
        others = {name: value for name, value in keywords.items() if value is not None}
        choices = {name: others.pop(name) for name in CHOICES if name in others}
        title = Title.of(prior)
        if choices.pop("nested", False):
            _refuse(choices, ["q", "method", "gate", "geometry", "rule"], "a nested chain")
            return cls(select_on, _named(prior), choices, title), others
        if "q" in choices:
            _refuse(choices, Choices._fields, "separate laws, whose level is q")
            return cls(discover_on, _named(prior), choices, title), others
        _refuse(choices, ["method"], "a single prior without q")
        return cls(fit_on, _single(prior), {"choices": Choices(**choices).checked()}, title), others

    @property
    def listed(self) -> list[PriorLike]:
        """The one prior, or each of several."""
        return list(self.priors.values()) if isinstance(self.priors, Mapping) else [self.priors]

    @property
    def needs_linear(self) -> str:
        """The job that can use only linear priors, if the request has one."""
        if self.decision is not fit_on:
            return "select" if self.decision is select_on else "discover"
        return "The Euclidean geometry" if self.choices["choices"].geometry == "euclidean" else ""

    def with_each(self, read: Callable[[PriorLike, str], PriorLike]) -> Self:
        """The request with each prior read. ``read`` also gets a label for its errors."""
        if not isinstance(self.priors, Mapping):
            return self._replace(priors=read(self.priors, "The prior"))
        labels = {name: f"The prior {quoted(str(name))}" for name in self.priors}
        return self._replace(priors={n: read(self.priors[n], labels[n]) for n in labels})

    def regression(self, Phi: Any, z: Any, **options: Any) -> Fitted:
        """The free fit of a regression, whose coefficients the priors may name."""
        return prepare(Phi, z, self.listed, **options)

    def on(self, fitted: Fitted, **framing: Any) -> Result:
        """Decide. ``framing`` holds what the caller knows for the report."""
        framed = Framing(self.title)._replace(**framing)
        return self.decision(fitted, self.priors, **self.choices, framing=framed)


def _single(prior: Priors) -> PriorLike:
    if not isinstance(prior, Mapping):
        return prior
    if len(prior) != 1:
        raise ValueError(
            f"There are {len(prior)} priors: say how to decide between them.\nFor a chain with "
            "the strictest first use --nested (nested=True), and for separate laws --q 0.1 "
            "(q=0.1).\nTo test them as one prior, join their equations with commas."
        )
    return next(iter(prior.values()))


def _named(prior: Priors) -> Mapping[str, PriorLike]:
    if isinstance(prior, Mapping):
        return checked_mapping(prior)
    return {prior if isinstance(prior, str) else "prior": prior}


def _refuse(choices: Mapping[str, Any], names: Iterable[str], decision: str) -> None:
    for name in names:
        if name in choices:
            raise ValueError(f"The option {name} does not apply to {decision}. Leave it out.")
