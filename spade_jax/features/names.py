"""Names in messages: safe to print, and with the likely intention behind a wrong one."""

from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches

LONGEST_QUOTE = 60
LONGEST_LIST = 12


def printable(text: str) -> str:
    r"""The text with control characters spelled out, so that a terminal cannot act on them.

    >>> print(printable("mass\x1b[2J"))
    mass\x1b[2J
    """
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quoted(text: str) -> str:
    """The text in quotes, printable and short enough for a message."""
    ending = "..." if len(text) > LONGEST_QUOTE else ""
    return f"'{printable(text[:LONGEST_QUOTE])}{ending}'"


def listed(names: Sequence[str]) -> str:
    """The first few names, quoted, and a count of the rest."""
    rest = len(names) - LONGEST_LIST
    return ", ".join(map(quoted, names[:LONGEST_LIST])) + (f" and {rest} more" if rest > 0 else "")


def suggestion(name: str, choices: Iterable[str], spelling: Callable[[str], str] = str) -> str:
    """A sentence that offers the choice nearest to a wrong name, or else lists the choices.

    >>> suggestion("lenght", ["length", "mass"])
    "Did you mean 'length'?"
    """
    choices = list(choices)
    by_spelling = {spelling(choice)[:LONGEST_QUOTE].casefold(): choice for choice in choices}
    if close := get_close_matches(name[:LONGEST_QUOTE].casefold(), by_spelling, n=1):
        return f"Did you mean {quoted(by_spelling[close[0]])}?"
    return f"Choose from {listed(choices)}."
