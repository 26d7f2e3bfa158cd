"""What the coefficients are called, and the priors that may refer to them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from spade_jax._checks import MOST_COEFFICIENTS
from spade_jax._text import listed, printable, warn
from spade_jax.features import Basis, Expression, parse
from spade_jax.features.tree import backticked
from spade_jax.kernels import CurvedPrior, Inequalities, Prior
from spade_jax.kernels.priors.interface import AnyPrior, thawed
from spade_jax.priors.equations import Terms
from spade_jax.priors.hypothesis import Hypothesis, PriorLike
from spade_jax.tables.table import matching_columns

ORDER = "theta has one coefficient per column of Phi, in the same order"
MOST_RESPELT = 100
CONSTANTS = ("const", "constant", "intercept", "(intercept)")
_IN_EQUATION = re.compile(r"(`[^`]+`|\w+)\[(.+)\]")


class Names(NamedTuple):
    """The coefficients' names. With several equations, each has a coefficient for every term."""

    coefficients: tuple[str, ...]
    terms: tuple[str, ...]
    equations: tuple[str, ...] = ()

    @classmethod
    def of(cls, terms: Iterable[str], equations: Iterable[str] = ()) -> "Names":
        """Names such as ``p[sin(q)]``, or the terms themselves for a single equation."""
        terms, equations = tuple(terms), tuple(equations)
        grid = tuple(f"{backticked(owner)}[{term}]" for owner, term in product(equations, terms))
        return cls(grid or terms, terms, equations)

    @classmethod
    def read(cls, given: Sequence[str]) -> "Names":
        """A user's own list, which may spell out a grid as a basis does."""
        matches = (_IN_EQUATION.fullmatch(name) for name in given)
        pairs = [(match[1].strip("`"), match[2]) for match in matches if match]
        equations, terms = (tuple(dict.fromkeys(pair[side] for pair in pairs)) for side in (0, 1))
        is_grid = len(pairs) == len(given) and pairs == list(product(equations, terms))
        return cls(tuple(given), terms, equations) if is_grid else cls.of(given)

    def vocabulary(self) -> Terms:
        """What a prior in text may refer to."""
        terms = tuple(map(_expression, self.terms))
        others = dict.fromkeys(v for t in terms for v in t.variables if v not in self.equations)
        return Basis(self.equations, terms, tuple(others)) if self.equations else terms


class Title(NamedTuple):
    """What the user called a prior, and the text that stated it. Either may be empty."""

    name: str = ""
    text: str = ""

    @classmethod
    def of(cls, prior: object) -> "Title":
        """That of a prior in any form, or of the only one in a dict."""
        name = ""
        if isinstance(prior, Mapping) and len(prior) == 1:
            ((name, prior),) = prior.items()
        text = " ".join(prior.split()) if isinstance(prior, str) else ""
        return cls("" if " ".join(str(name).split()) == text else str(name), text)


class Meaning(NamedTuple):
    """A coefficient in words, and its unit if that is known."""

    words: str
    unit: str = ""


def names_for(
    Phi: object,
    z: object,
    priors: Sequence[PriorLike],
    given: Sequence[str] | Names | None,
    size: int,
    count: int,
) -> tuple[Names, tuple[str, ...]]:
    """The coefficients' names and the columns': those given, a DataFrame's, or a prior's."""
    columns = _column_labels(Phi)
    if given is not None and not isinstance(given, Names) and len(given) != size * count:
        columns, given = _checked_names(given, size), None
    if given is None and columns is None:
        given = names_of_priors(priors, size * count)
    if given is not None:
        names = (
            given if isinstance(given, Names) else Names.read(_checked_names(given, size * count))
        )
        return names, names.coefficients[:size]
    terms = columns or tuple(map(str, range(size)))
    responses = ("theta",) if count == 1 else _column_labels(z) or [f"z{i}" for i in range(count)]
    grid = Names(tuple(f"{z}[{t}]" for z, t in product(responses, terms)), terms, tuple(responses))
    names = Names.read(columns) if columns and count == 1 else grid
    return names, columns or tuple(f"Phi[:, {column}]" for column in range(size))


def checked_hypothesis(
    given: PriorLike, named: Names, responses: int = 1, label: str = "The prior"
) -> Hypothesis:
    """The hypothesis that a prior, or its text, states about the named coefficients."""
    if isinstance(given, str):
        return Hypothesis.from_text(given, named.vocabulary())
    names = named.coefficients
    prior = given.prior if isinstance(given, Hypothesis) else given
    if not isinstance(prior, AnyPrior):
        raise ValueError(
            f"{label} is a {type(given).__name__}, not a Prior.\nBuild one with "
            "Prior.from_constraints(R, r) or Prior.from_basis(B). For several named priors, use "
            "select or discover."
        )
    prior = thawed(prior)
    if prior.size != len(names):
        several = f", for one of the {responses} responses after another" if responses > 1 else ""
        raise ValueError(
            f"{label} has {prior.size} coefficients, but Phi has {len(names) // responses} "
            f"columns, so {len(names)} were expected.\n{ORDER}{several}; matrices are flattened "
            "by rows."
        )
    order = _matched(prior.names, names, label) if prior.names else np.arange(len(names))
    if isinstance(given, Hypothesis) and (order == np.arange(len(names))).all():
        return given
    return Hypothesis.from_prior(_reordered(prior, order, names, label))


def _matched(stated: Sequence[str], names: Sequence[str], label: str) -> Int[np.ndarray, " p"]:
    """The place among a prior's names of each coefficient. Names never lose to positions."""
    positions = np.arange(len(names))
    if tuple(stated) == tuple(names) or all(re.fullmatch(r"A\[\d+,\d+\]", name) for name in stated):
        return positions
    found = _places(stated, names)
    if len(set(found) - {-1}) == len(names):
        return found
    terms = [[_parts(name)[1] for name in side] for side in (stated, names)]
    strays = np.flatnonzero(found != positions).tolist()
    is_moved = (found[strays] >= 0).any() or any(
        _key(terms[1][k]) != _key(terms[0][k]) and _key(terms[1][k]) in map(_key, terms[0])
        for k in strays
    )
    theirs, ours = (listed([side[k] for k in strays]) for side in (stated, names))
    if is_moved:
        raise ValueError(
            f"{label} is on {theirs} where the columns are {ours}, so neither names nor positions "
            "match.\nSpell the names alike, or write the prior as text in the columns' names."
        )
    warn(
        f"{label} is on {theirs} where the columns are {ours}. They are paired by position: "
        "spell them alike to be sure."
    )
    return positions


def _places(stated: Sequence[str], names: Sequence[str]) -> Int[np.ndarray, " p"]:
    """Match by meaning, and failing that as a table's columns are, whatever the case or unit."""
    by_key = {_key(name): place for place, name in enumerate(stated)}
    found = np.array([by_key.get(_key(name), -1) for name in names])
    left = np.flatnonzero(found < 0)
    for place in np.setdiff1d(np.arange(len(stated)), found)[:MOST_RESPELT].tolist():
        if (
            len(
                matches := matching_columns(
                    stated[place].strip("`"), [names[k] for k in left.tolist()]
                )
            )
            == 1
        ):
            found[left[matches[0]]] = place
    return found


def _parts(name: str) -> tuple[str, str]:
    match = _IN_EQUATION.fullmatch(name)
    return (match[1].strip("`"), match[2]) if match else ("", name)


@lru_cache(maxsize=2 * MOST_COEFFICIENTS)
def _key(name: str) -> tuple[str, str]:
    equation, term = _parts(name)
    return equation, _expression("1" if term.casefold() in CONSTANTS else term).key


def _reordered(prior: AnyPrior, order: np.ndarray, names: tuple[str, ...], label: str) -> Any:
    if (order == np.arange(len(names))).all():
        return prior.named(names)
    if isinstance(prior, Inequalities):
        return Inequalities(
            prior.rows[:, order], prior.bounds, _reordered(prior.equalities, order, names, label)
        )
    if isinstance(prior, CurvedPrior):
        raise ValueError(
            f"{label} orders the coefficients {listed(prior.names or ())}, but the columns are "
            f"{listed(names)}.\nPut both in the same order."
        )
    linear = prior.linear(label)
    return Prior.from_constraints(linear.constraints[:, order], linear.target, names)


def names_of_priors(priors: Sequence[PriorLike], size: int) -> tuple[str, ...] | None:
    """The coefficients' names according to the first prior that has them."""
    bare = (prior.prior if isinstance(prior, Hypothesis) else prior for prior in priors)
    return next(
        (p.names for p in bare if isinstance(p, AnyPrior) and p.names and p.size == size), None
    )


def _column_labels(table: object) -> tuple[str, ...] | None:
    """The column names of a DataFrame, if it has distinct ones of its own."""
    labels = list(getattr(table, "columns", ()))
    named = labels and all(isinstance(label, str) for label in labels)
    return tuple(map(printable, labels)) if named and len(set(labels)) == len(labels) else None


def _checked_names(names: Sequence[str], size: int) -> tuple[str, ...]:
    """One distinct, printable name per coefficient."""
    labels = tuple(printable(str(name)) for name in names)
    if isinstance(names, str) or len(labels) != size or len(set(labels)) != size:
        raise ValueError(
            f"The names are {listed(labels)}. Give a list of {size} distinct names: {ORDER}."
        )
    return labels


def _expression(name: str) -> Expression:
    """A column's name need not be arithmetic; text then quotes it in backticks."""
    try:
        return parse(name)
    except ValueError:
        return parse(backticked(name.replace("`", "'")))
