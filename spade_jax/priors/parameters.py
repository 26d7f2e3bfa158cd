"""Priors on a model's parameters, as text: ``n = 1``, ``k1 * k2 = 1`` or ``shared(K)``."""

import re
from collections import defaultdict
from collections.abc import Sequence

from spade_jax._text import option, quoted, suggestion
from spade_jax.features.parser import NAME, split_list
from spade_jax.priors.coefficients import Coefficients
from spade_jax.priors.equations import RELATIONS
from spade_jax.priors.hypothesis import Hypothesis

_WORD = rf"(?:`[^`]+`|(?<![\w.]){NAME})"
_PARAMETER = rf"{_WORD}(?:\[[^][]*\](?:\.{NAME})?)*"
# A name is followed by a round bracket only if it is a function's.
_MENTION = re.compile(rf"\[\s*(?P<inner>{_PARAMETER})\s*\]|(?P<bare>{_PARAMETER})(?P<call>\s*\()?")
_LAW = re.compile(r"(?P<name>shared|absent)\s*\((?P<arguments>.*)\)", re.IGNORECASE)


class Parameters(Coefficients):
    """The named entries of theta. ``K`` stands for each of ``K[a]`` and ``K[b]`` in turn."""

    def __init__(self, names: Sequence[str]) -> None:
        self.basis = self.system = None
        self.names = tuple(names)
        self._places = {name: place for place, name in enumerate(names)}
        self._members: dict[str, list[str]] = defaultdict(list)
        self._spellings = {_tidy(name): name for name in names}
        for name in names:
            family, bracket, member = name.partition("[")
            if bracket:
                self._members[family].append(name)
                self._spellings[_tidy(family)] = family
                self._spellings.setdefault(_tidy(f"{member[:-1]}[{family}]"), name)

    def levels(self, term: str) -> list[str]:
        """The parameters that a name stands for. A sign before it picks the first or the rest."""
        sign, name = term.strip("`")[0], term.strip("`")[1:]
        members = self._members.get(name, [name])
        chosen = {"<": members[:1], ">": members[1:], "=": members}[sign]
        return [f"`={own}`" for own in chosen]

    def position(self, state: str | None, term: str) -> int:
        """Where a parameter is in theta."""
        return self._places[term.strip("`")[1:]]

    def equations_of(self, item: str) -> list[str]:
        """One item of the prior, with its parameters in the brackets that equations need."""
        if law := _LAW.fullmatch(item):
            names = [self._known(own.strip(), item) for own in split_list(law["arguments"])]
            if not names:
                raise ValueError(f"Say which parameters, as in '{law['name']}({self.names[-1]})'.")
            if law["name"].lower() == "absent":
                return [f"[`={name}`] = 0" for name in names]
            return [self._shared(name) for name in names]
        if not re.search(f"[{RELATIONS}]", item):
            raise ValueError(
                f"{quoted(item)} is not an equation between parameters. Write one such as "
                f"'{self.names[-1]} = 1', an inequality, or for groups shared(name)."
            )

        def bracketed(match: re.Match[str]) -> str:
            if match["call"] or (match["bare"] == "pi" and "pi" not in self._spellings):
                return match[0]
            return f"[`={self._known(match['inner'] or match['bare'], item)}`]"

        return [_MENTION.sub(bracketed, item)]

    def _known(self, written: str, item: str) -> str:
        if (name := self._spellings.get(_tidy(written))) is None:
            hint = suggestion(written, [*self._members, *self.names])
            raise ValueError(f"{quoted(written)} in {quoted(item)} is not a parameter. {hint}")
        return name

    def _shared(self, name: str) -> str:
        if len(self._members.get(name, ())) < 2:
            raise ValueError(
                f"There is only one {quoted(name)}, so it cannot be shared.\nGive each group its "
                f"own, by naming a column of at least two groups with {option('by')}."
            )
        return f"[`<{name}`] = [`>{name}`]"


def on_parameters(text: str, names: Sequence[str]) -> Hypothesis:
    """The prior that a text states about these parameters.

    >>> plainly(on_parameters("shared(K), n = 1", ["K[a]", "K[b]", "n"]).texts[0])
    'K[a] = K[b]'
    """
    parameters = Parameters(names)
    equations = [own for item in split_list(text) for own in parameters.equations_of(item)]
    try:
        return Hypothesis.from_text(", ".join(equations), parameters)
    except ValueError as error:
        raise ValueError(plainly(str(error))) from None


def plainly(text: str) -> str:
    """An equation as a user would write it, without brackets around the parameters."""
    return re.sub(rf"\[`[<=>]([^`]*)`\]|(?<![\w\]])\[({NAME})\]", r"\1\2", text)


def _tidy(name: str) -> str:
    return re.sub(r"[\s`]", "", name)
