"""A prior together with the equations that the user wrote for it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from spade_jax._compile import quick_jit
from spade_jax._text import Relation, option, printable, quoted, suggestion
from spade_jax.features.tree import NAME, outside_brackets, split_list
from spade_jax.kernels import Inequalities, Prior
from spade_jax.kernels.priors.interface import AnyPrior, require_linear
from spade_jax.kernels.priors.manifolds import Implicit
from spade_jax.priors.curved import jacobians, require_feasible
from spade_jax.priors.equations import RELATIONS, Coefficients, Curves, Statement, Terms
from spade_jax.priors.text import joined, read_parts


class Hypothesis(NamedTuple):
    """A prior, and equations ``rows @ theta = target`` that state it, each with its text.

    A curved prior has none, and neither has a large matrix. Those of a one-sided prior are its
    bounds, and then its equations.
    """

    prior: AnyPrior
    rows: Float[np.ndarray, "e p"]
    target: Float[np.ndarray, " e"]
    texts: tuple[str, ...]

    @classmethod
    def from_prior(cls, prior: AnyPrior) -> "Hypothesis":
        """State a prior by its reduced equations."""
        if prior.is_curved or prior.is_structured:
            return cls(prior, np.zeros((0, prior.size)), np.zeros(0), ())
        if not isinstance(prior, Inequalities):
            prior = prior.linear("A report of equations")
        texts = tuple(one.mapped(printable) for one in prior.equations())
        if isinstance(prior, Prior):
            return cls(prior, np.asarray(prior.constraints), np.asarray(prior.target), texts)
        require_feasible(prior)
        signs = np.sign([row[np.flatnonzero(row)[0]] for row in np.asarray(prior.rows)])
        rows = np.vstack([signs[:, None] * prior.rows, prior.equalities.constraints])
        return cls(prior, rows, np.append(signs * prior.bounds, prior.equalities.target), texts)

    @classmethod
    def from_text(cls, text: str, over: Terms | Coefficients) -> "Hypothesis":
        """Read a prior as ``priors.from_text`` does, and keep each equation as it was written.

        >>> Hypothesis.from_text("2*[x] = 1, [a] = [b] = [c]", "x, a, b, c").texts
        ('2*[x] = 1', '[a] = [b]', '[a] = [c]')
        """
        coefficients = over if isinstance(over, Coefficients) else Coefficients(over)
        parts = read_parts(text, coefficients)
        prior = joined(parts, coefficients)
        if not isinstance(prior, Prior):
            return cls.from_prior(prior)
        forms: list[np.ndarray] = []
        texts: list[str] = []
        for part in parts:
            if isinstance(part, Statement):
                forms.append(np.asarray(part.form))
                texts.append(part.text)
            else:
                named = cls.from_prior(part.linear("Joining it to other equations"))
                forms += list(np.column_stack([named.rows, -named.target]))
                texts += named.texts
        system = np.reshape(forms, (-1, prior.size + 1))
        return cls(prior, system[:, :-1], -system[:, -1], tuple(texts))

    def as_linear(self, job: str) -> "Hypothesis":
        """The hypothesis as linear equations, for a job that can use no other kind."""
        linear = require_linear(self.prior, job)
        return self if linear is self.prior else self.from_prior(linear)

    def at(
        self, free: Float[np.ndarray, " p"], binding: Bool[np.ndarray, " k"] | None
    ) -> "Hypothesis":
        """The linear equations that stand for the prior in the report of a fit.

        Of inequalities, they are those that bind. Curved equations that were given as text are
        taken to first order about the free fit, and the linear ones beside them follow.
        """
        if binding is not None:
            kept = np.flatnonzero(np.append(binding, np.ones(len(self.rows) - len(binding))))
            texts = tuple(self.texts[index] for index in kept)
            return Hypothesis(self.prior, self.rows[kept], self.target[kept], texts)
        prior = self.prior
        if not isinstance(prior, Implicit) or not isinstance(curves := prior.function, Curves):
            return self
        with np.errstate(all="ignore"):
            slopes, gaps = jacobians(curves, free[None])[0], _gaps(free, curves=curves)
        if not np.isfinite(slopes).all():
            return self
        linear = self.from_prior(Prior.from_constraints(prior.rows, prior.target, prior.names))
        rows = np.vstack([slopes, linear.rows])
        target = np.append(slopes @ free - gaps, linear.target)
        return Hypothesis(prior, rows, target, curves.texts + linear.texts)


_gaps = quick_jit(lambda theta, curves: curves(theta), "curves")

PriorLike = AnyPrior | Hypothesis | str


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
        return [f"`={name}`" for name in chosen]

    def position(self, state: str | None, term: str) -> int:
        """Where a parameter is in theta."""
        return self._places[term.strip("`")[1:]]

    def equations_of(self, item: str) -> list[str]:
        """One item of the prior, with its parameters in the brackets that equations need."""
        if law := _LAW.fullmatch(item):
            names = [self._known(name.strip(), item) for name in split_list(law["arguments"])]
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
            if awkward := [x for x in self.names if not re.fullmatch(_PARAMETER, x)]:
                hint += f"\nSpell a name exactly, or put it in backticks, as in `{awkward[0]}`."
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

    Such a text is ``n = 1``, ``k1 * k2 = 1`` or ``shared(K)``.

    >>> plainly(on_parameters("shared(K), n = 1", ["K[a]", "K[b]", "n"]).texts[0])
    'K[a] = K[b]'
    """
    parameters = Parameters(names)
    if awkward := "|".join(map(re.escape, sorted(names_to_quote(names), key=len, reverse=True))):
        mention = rf"`[^`]*`|(?<![\w.:])({awkward})(?![\w.:[(])"
        text = re.sub(mention, lambda match: f"`{match[1]}`" if match[1] else match[0], text)
    equations = [one for item in split_list(text) for one in parameters.equations_of(item)]
    try:
        return Hypothesis.from_text(", ".join(equations), parameters)
    except ValueError as error:
        raise ValueError(plainly(str(error))) from None


def names_to_quote(names: Sequence[str]) -> list[str]:
    """Those that need backticks, but that nobody would take for arithmetic on the others.

    >>> names_to_quote(["a", "K[a]", "a:b", "C(g)[T.v]", "a-b", "2"])
    ['a:b', 'C(g)[T.v]']
    """
    return [
        name
        for name in names
        if re.match(NAME, name)
        and not re.fullmatch(_PARAMETER, name)
        and not any(sign in f"+-*/^{RELATIONS}" for _, sign in outside_brackets(name))
    ]


def plainly(text: str) -> str:
    """An equation as a user would write it, without brackets around the parameters."""
    if isinstance(text, Relation):
        return text.mapped(plainly)
    return re.sub(rf"\[`[<=>]([^`]*)`\]|(?<![\w\]])\[({NAME})\]", r"\1\2", text)


def _tidy(name: str) -> str:
    return re.sub(r"[\s`]", "", name)
