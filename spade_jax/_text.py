"""Values as text, for every layer: names in messages, paragraphs, tables and JSON."""

import math
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from difflib import get_close_matches
from typing import Any, Self

from rich.cells import cell_len

LONGEST_QUOTE = 60
LONGEST_LIST = 12
WIDTH = 100
# A warning points past these modules, to the line that called them.
PASSED_OVER = ("spade_jax.", "contextlib")

# Whether messages spell options as flags. The command line sets it.
flags = ContextVar("flags", default=False)


def printable(text: str) -> str:
    r"""The text with control characters spelled out, so that a terminal cannot act on them.

    >>> print(printable("mass\x1b[2J"))
    mass\x1b[2J
    """
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def printable_lines(text: str) -> str:
    """``printable`` for a whole report or message, which keeps its line breaks."""
    return "\n".join(map(printable, text.split("\n")))


def quoted(text: str) -> str:
    """The text in quotes, printable and short enough for a message."""
    ending = "..." if len(text) > LONGEST_QUOTE else ""
    return f"'{printable(text[:LONGEST_QUOTE])}{ending}'"


def listed(names: Sequence[str]) -> str:
    """The first few names, quoted, and a count of the rest."""
    rest = len(names) - LONGEST_LIST
    return ", ".join(map(quoted, names[:LONGEST_LIST])) + (f" and {rest} more" if rest > 0 else "")


def near_miss(name: str, choices: Iterable[str], spelling: Callable[[str], str] = str) -> str:
    """A space and a question that offers the choice nearest to a wrong name, if any is near."""
    by_spelling = {spelling(choice)[:LONGEST_QUOTE].casefold(): choice for choice in choices}
    close = get_close_matches(str(name)[:LONGEST_QUOTE].casefold(), by_spelling, n=1)
    return f" Did you mean {quoted(by_spelling[close[0]])}?" if close else ""


def suggestion(name: str, choices: Iterable[str], spelling: Callable[[str], str] = str) -> str:
    """A sentence that offers the choice nearest to a wrong name, or else lists the choices.

    >>> suggestion("lenght", ["length", "mass"])
    "Did you mean 'length'?"
    """
    choices = list(choices)
    return near_miss(name, choices, spelling).strip() or f"Choose from {listed(choices)}."


def option(name: str, value: object = None) -> str:
    """An option as the user would give it: a keyword in Python, and a flag in a command.

    >>> option("header_line"), option("decimal", "comma")
    ('header_line=', "decimal='comma'")
    """
    if flags.get():
        return f"--{name.replace('_', '-')}" + ("" if value is None else f" {value}")
    return f"{name}=" + ("" if value is None else repr(value))


def paragraph(*sentences: str) -> str:
    """The sentences, wrapped without breaking an option or a name."""
    text = " ".join(filter(None, sentences))
    return textwrap.fill(text, WIDTH, break_long_words=False, break_on_hyphens=False)


class Relation(str):
    """An equation or an inequality as text, which keeps its sides for whoever reports it.

    >>> Relation("[a]", "<=", "2").mapped(str.upper).left
    '[A]'
    """

    left: str
    sign: str
    right: str

    def __new__(cls, left: str, sign: str, right: str, written: str | None = None) -> Self:
        relation = super().__new__(cls, written or f"{left} {sign} {right}")
        relation.left, relation.sign, relation.right = left, sign, right
        return relation

    def __getnewargs__(self) -> tuple[str, str, str, str]:  # type: ignore[override]
        return self.left, self.sign, self.right, str(self)

    def mapped(self, respell: Callable[[str], str]) -> "Relation":
        """The relation with each side, and the whole, respelt."""
        return Relation(respell(self.left), self.sign, respell(self.right), respell(str(self)))


class Objection(str):
    """A warning that undermines a verdict. It is text like any other, but reports put it first."""

    __slots__ = ()


def with_warnings(sections: Iterable[str], cautions: Sequence[str]) -> str:
    """A report: first the objections, then its sections, and last the other warnings.

    >>> print(with_warnings(["Rejected."], ["Few rows.", Objection("The model does not fit.")]))
    Warning: The model does not fit.
    <BLANKLINE>
    Rejected.
    <BLANKLINE>
    Warning: Few rows.
    """
    before = [paragraph("Warning:", one) for one in cautions if isinstance(one, Objection)]
    after = [paragraph("Warning:", one) for one in cautions if not isinstance(one, Objection)]
    return printable_lines("\n\n".join(filter(None, [*before, *sections, *after])))


def table(rows: Sequence[Sequence[str]]) -> str:
    """Columns of text, the first aligned left and the others right.

    >>> print(table([["term", "free"], ["x", "1.5"]]))
      term  free
      x      1.5
    """
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for label, *cells in rows:
        rest = (" " * (w - cell_len(c)) + c for c, w in zip(cells, widths[1:], strict=True))
        lines.append("  ".join(["", label + " " * (widths[0] - cell_len(label)), *rest]).rstrip())
    return "\n".join(lines)


def counted(count: int, noun: str) -> str:
    """A count with its noun, in the plural if need be."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """A share as a percentage, which never rounds to none or all."""
    if 0.995 <= share < 1:
        return "over 99%"
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def measured(value: float, se: float) -> str:
    """A value to the digits that its standard error warrants.

    >>> measured(-0.004903, 0.000403), measured(1234.5, 250), measured(3.21e-9, 4e-11)
    ('-0.00490 ± 0.00040', '1230 ± 250', '3.210e-09 ± 4.0e-11')
    """
    if not (0 < se < math.inf and math.isfinite(value)):
        return f"{value + 0.0:.6g}"
    return " ± ".join(_to_second_digit(value, se, max(abs(value), se), most_decimals=8))


def rounded(value: float, se: float) -> str:
    """``measured`` for the cell of a table, which has the error in brackets.

    >>> rounded(0.95123, 0.00218), rounded(12345.6, 432.1), rounded(4.01e-21, 3.9e-23)
    ('0.9512 (0.0022)', '12350 (430)', '4.010e-21 (3.9e-23)')
    """
    if not math.isfinite(value):
        return "n/a"
    if not 1e-12 * abs(value) < se < math.inf:
        return f"{value:.6g} ({0 if se < math.inf else 'n/a'})"
    return "{} ({})".format(*_to_second_digit(value, float(f"{se:.1e}"), value, most_decimals=7))


def _to_second_digit(value: float, se: float, size: float, most_decimals: int) -> tuple[str, str]:
    """A value and its error, to the error's second digit. ``size`` sets the first digit."""
    decimals = 1 - math.floor(math.log10(se))
    if 3 - most_decimals <= decimals <= most_decimals:
        shown, error = (f"{round(x, decimals) + 0.0:.{max(decimals, 0)}f}" for x in (value, se))
        return shown, error
    digits = decimals + math.floor(math.log10(abs(size))) if size else -1
    return f"{value:.{min(digits, 15)}e}" if digits >= 0 else "0", f"{se:.1e}"


def plain(value: Any) -> Any:
    """The value in JSON's types. JSON has no infinity or NaN, so those become None.

    >>> plain({"f": math.inf, "theta": (1.5,)})
    {'f': None, 'theta': [1.5]}
    """
    if hasattr(value, "tolist"):
        value = value.tolist()
    elif is_dataclass(value):
        value = {f.name: getattr(value, f.name) for f in fields(value) if f.repr}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else str(value)


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(PASSED_OVER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def require_known(given: Iterable[str], known: Iterable[str], kind: type = ValueError) -> None:
    """Refuse a keyword that is not among the known ones."""
    known = list(known)
    for keyword in given:
        if keyword not in known:
            raise kind(f"There is no keyword {quoted(keyword)} here. {suggestion(keyword, known)}")
