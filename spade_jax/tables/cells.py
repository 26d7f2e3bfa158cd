"""Numbers and labels, as people write them in cells."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spade_jax._text import listed, printable, quoted, warn

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "-nan", "null", "none", "missing"}
    | {"-", "--", "\u2013", "\u2014", ".", "..", "?"}
)

# Stands for a NUL in a file. It spoils a number, but a label is often padded with it.
NUL = "\u2400"

WHOLE = re.compile(r"\s*[+-]?\d+\s*")
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
# Joiners, fillers and variation selectors, which Unicode counts as marks or letters.
_BLANKS = re.compile(
    r"[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\u3164\ufe00-\ufe0f\uffa0"
    r"\U000e0100-\U000e01ef]"
)
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
    | {chr(0xFEE0 + ord(char)): char for char in "0123456789+-.,e"}  # full-width forms
)
_PLAIN = {
    ".": str.maketrans({",": "", " ": "", "'": "", "d": "e"}),
    ",": str.maketrans({".": "", " ": "", "'": "", "d": "e", ",": "."}),
}


def visible(text: str) -> str:
    r"""The text without the characters that leave no mark, other than spaces.

    >>> visible("\u200bsoft\xadware")
    'software'
    """
    if text.isascii() and text.isprintable():
        return text
    kept = (
        char for char in text if char.isspace() or unicodedata.category(char) not in ("Cf", "Cc")
    )
    return _BLANKS.sub("", "".join(kept))


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def read_number(cell: str, decimal: str) -> float | None:
    """The cell's value under a decimal mark: NaN if it is missing, and None if it is text.

    >>> read_number("1.234,5", ","), read_number("n/a", "."), read_number("1,5", ".")
    (1234.5, nan, None)
    """
    cell = visible(cell).strip().lower()
    if cell in MISSING:
        return np.nan
    cell = cell.translate(_TYPOGRAPHY)
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_PLAIN[decimal]))
    return _WORDS.get(cell)


def is_number(cell: str) -> bool:
    """Whether the cell holds a number under either decimal mark."""
    return not is_missing(cell) and any(read_number(cell, mark) is not None for mark in ".,")


def proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first number that reads only one way, unlike ``1,234``."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if read_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def read_numbers(
    cells: Sequence[str], decimal: str
) -> tuple[Float[np.ndarray, " rows"], list[int]]:
    """The values of a column, and the positions of the cells that hold text."""
    # Python's float() is several times faster than the patterns, but lets these through.
    joined = "".join(cells)
    quick = "_" not in joined and (decimal == "." or "." not in joined)
    values, text = [], []
    for position, cell in enumerate(cells):
        try:
            value = float(cell.replace(decimal, ".")) if quick else read_number(cell, decimal)
        except ValueError:
            value = read_number(cell, decimal)
        if value is None:
            text.append(position)
        values.append(value)
    return np.array(values, dtype=np.float64), text


class Labels(NamedTuple):
    """Each row's place among the levels, or -1 where its label is missing."""

    codes: Int[np.ndarray, " rows"]
    levels: tuple[str, ...]


def read_labels(
    cells: Sequence[str],
    missing: Sequence[str] | None,
    column: str,
    order: Sequence[str] = (),
    is_verbatim: bool = False,
) -> Labels:
    """Labels in a given order, or else sorted. Only what shows counts, and a number's value.

    Verbatim labels are words, even where they look like numbers.

    >>> read_labels(["10", " 2", "."], None, "site")
    Labels(codes=array([ 1,  0, -1]), levels=('2', '10'))
    """
    tidied = {cell: tidy_label(cell) for cell in dict.fromkeys((*order, *cells))}
    absent = is_missing if missing is None else {"", *missing}.__contains__
    codes = {_exact(code, ".") for code in missing or ()} - {None}
    spellings = list(dict.fromkeys(text for text in tidied.values() if not absent(text)))
    mark = proven_mark(spellings) or "."
    numbers = {text: None if is_verbatim else _exact(text, mark) for text in spellings}
    numbers = {text: number for text, number in numbers.items() if number not in codes}
    spellings = list(numbers)
    has_words = None in numbers.values()
    if has_words:
        names = {text: printable(text).replace("`", "'") for text in spellings}
    else:
        names = {
            text: str(number) if isinstance(number, int) else f"{number:.15g}"
            for text, number in numbers.items()
        }
    if not order:
        spellings.sort(key=None if has_words else numbers.__getitem__)  # type: ignore[arg-type]
    _warn_of_near_twins(names, column)
    _warn_of_hidden_characters(tidied, column)
    places = {name: place for place, name in enumerate(dict.fromkeys(map(names.get, spellings)))}
    code_of = {cell: places.get(names.get(text), -1) for cell, text in tidied.items()}
    return Labels(np.array([code_of[cell] for cell in cells], int), tuple(map(str, places)))


def are_distinct_numbers(labels: Collection[str]) -> bool:
    """Whether nothing is lost if each label goes by the number that it spells.

    >>> are_distinct_numbers(["01", "2"]), are_distinct_numbers(["01", "1"])
    (True, False)
    """
    spellings: dict[float, str] = {}
    mark = proven_mark(labels) or "."
    for label in filter(None, map(tidy_label, labels)):
        number = _exact(label, mark)
        if number is None or spellings.setdefault(number, label) != label:
            return False
    return True


def tidy_label(cell: str) -> str:
    """A label as it shows, which is all that counts."""
    return " ".join(unicodedata.normalize("NFC", visible(cell.replace(NUL, ""))).split())


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:{decimal})?|(?=[.,]\d)(?:{decimal}))(?:[ed][+-]?\d+)?"
    )


# A point may end a number, but a comma that does is a separator.
_NUMBER = {".": _pattern(r"\.\d*", ","), ",": _pattern(r",\d+", ".")}


def _exact(text: str, decimal: str) -> int | float | None:
    """The number that a label spells. A whole one keeps every digit, however long."""
    if WHOLE.fullmatch(digits := text.removesuffix(f"{decimal}0")):
        return int(digits)
    number = read_number(text, decimal) if re.search("[0-9]", text) else None
    if number is not None and number.is_integer() and abs(number) <= 2**64:
        return int(number)
    return number


def _warn_of_near_twins(names: Mapping[str, str], column: str) -> None:
    twins = defaultdict(list)
    for spelling, name in names.items():
        twins[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(spelling)
    if group := next((alike for alike in twins.values() if len(alike) > 1), None):
        verdict = "one label" if names[group[0]] == names[group[1]] else "different labels"
        warn(
            f"In the column {quoted(column)}, {listed(group)} count as {verdict}. If that is "
            "wrong, spell them otherwise."
        )


def _warn_of_hidden_characters(tidied: Mapping[str, str], column: str) -> None:
    spellings = defaultdict(set)
    for cell, text in tidied.items():
        spellings[text].add(" ".join(unicodedata.normalize("NFC", cell).split()))
    if group := next((alike for alike in spellings.values() if len(alike) > 1), None):
        warn(
            f"In the column {quoted(column)}, {listed(sorted(group))} differ only in invisible "
            "characters, and count as one label."
        )
