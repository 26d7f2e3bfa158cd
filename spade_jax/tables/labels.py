"""A column of labels: clusters, trials, or the levels of a factor."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from spade_jax._text import listed, printable, quoted, warn
from spade_jax.tables.cells import NUL, is_missing, proven_mark, read_number, visible


class Labels(NamedTuple):
    """Each row's place among the levels, or -1 where its label is missing."""

    codes: Int[np.ndarray, " rows"]
    levels: tuple[str, ...]


def read_labels(
    cells: Sequence[str], missing: Sequence[str] | None, column: str, order: Sequence[str] = ()
) -> Labels:
    """Labels in a given order, or else sorted. Only what shows counts, and a number's value.

    >>> read_labels(["10", " 2", "."], None, "site")
    Labels(codes=array([ 1,  0, -1]), levels=('2', '10'))
    """
    tidied = {cell: _tidy(cell) for cell in dict.fromkeys((*order, *cells))}
    absent = is_missing if missing is None else {"", *missing}.__contains__
    spellings = list(dict.fromkeys(text for text in tidied.values() if not absent(text)))
    mark = proven_mark(spellings) or "."
    numbers = {
        text: read_number(text, mark) if re.search("[0-9]", text) else None for text in spellings
    }
    if None in numbers.values():
        names = {text: printable(text).replace("`", "'") for text in spellings}
    else:
        # Whole numbers keep every digit, however long.
        names = {t: str(int(t)) if t.isdecimal() else f"{x:.15g}" for t, x in numbers.items()}
    if not order:
        spellings.sort(key=None if None in numbers.values() else numbers.__getitem__)  # type: ignore[arg-type]
    _warn_of_near_twins(names, column)
    _warn_of_hidden_characters(tidied, column)
    places = {name: place for place, name in enumerate(dict.fromkeys(map(names.get, spellings)))}
    code_of = {cell: places.get(names.get(text), -1) for cell, text in tidied.items()}
    return Labels(np.array([code_of[cell] for cell in cells], int), tuple(map(str, places)))


def _warn_of_near_twins(names: Mapping[str, str], column: str) -> None:
    twins = defaultdict(list)
    for spelling, name in names.items():
        twins[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(spelling)
    if group := next((own for own in twins.values() if len(own) > 1), None):
        verdict = "one label" if names[group[0]] == names[group[1]] else "different labels"
        warn(
            f"In the column {quoted(column)}, {listed(group)} count as {verdict}. If that is "
            "wrong, spell them otherwise."
        )


def _warn_of_hidden_characters(tidied: Mapping[str, str], column: str) -> None:
    spellings = defaultdict(set)
    for cell, text in tidied.items():
        spellings[text].add(" ".join(unicodedata.normalize("NFC", cell).split()))
    if group := next((own for own in spellings.values() if len(own) > 1), None):
        warn(
            f"In the column {quoted(column)}, {listed(sorted(group))} differ only in invisible "
            "characters, and count as one label."
        )


def _tidy(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", visible(cell.replace(NUL, ""))).split())
