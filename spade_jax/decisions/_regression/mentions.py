"""Which terms the text of a prior speaks of, found without building the prior."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress

from spade_jax.features import parse
from spade_jax.features.parser import split_list
from spade_jax.priors.coefficients import COEFFICIENT

_ABSENT = re.compile(r"absent\s*\((.*)\)", re.I | re.S)
_ZERO = re.compile(r"0(\.0*)?")


def mentioned(texts: Iterable[str]) -> set[str]:
    """The keys of the terms in these priors. Faulty text is left for their parser to refuse."""
    keys = set()
    for item in (item for text in texts for item in split_list(text)):
        for term in _zeros(item) or [own["term"] for own in COEFFICIENT.finditer(item)]:
            with suppress(ValueError):
                keys.add(parse(term).key)
    return keys


def without_zeros(text: str, keys: Collection[str]) -> tuple[list[str], set[str]]:
    """A prior's relations, less those that set these terms to zero, and which terms those were.

    >>> without_zeros("[a] = [b] = 0, [c] = 1", [parse("a").key])[0]
    ['[b] = 0', '[c] = 1']
    """
    relations, zeroed = [], set()
    for item in split_list(text):
        terms = {term: mentioned([f"[{term}]"]) & set(keys) for term in _zeros(item)}
        if not any(terms.values()):
            relations.append(item)
            continue
        zeroed |= set().union(*terms.values())
        relations += [f"[{term}] = 0" for term, found in terms.items() if not found]
    return relations, zeroed


def _zeros(item: str) -> list[str]:
    """The terms, if the relation says only that they are absent."""
    if absent := _ABSENT.fullmatch(item):
        names = split_list(absent[1])
        return [own["term"] if (own := COEFFICIENT.fullmatch(name)) else name for name in names]
    sides = [side.strip() for side in item.split("=")]
    matches = [COEFFICIENT.fullmatch(side) for side in sides if not _ZERO.fullmatch(side)]
    terms = [own["term"] for own in matches if own and not own["state"]]
    return terms if len(terms) == len(matches) < len(sides) else []
