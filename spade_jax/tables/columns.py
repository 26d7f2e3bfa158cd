"""Which column a name means: whatever its case, spacing or unit, and even if it reads as a sum."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import partial

from spade_jax._text import printable, quoted, warn
from spade_jax.features import Expression, parse, tree
from spade_jax.features.parser import parse_tree
from spade_jax.features.tree import FUNCTIONS
from spade_jax.tables.cells import visible

LONGEST_NAME = 500
# "mass (kg)", "mass [kg]", "mass / kg", "mass, kg" and "mass in kg"
_UNIT = re.compile(r"(?<=\S)(?:\s*\(.*\)|\s*\[.*\]|\s+/.*|,.*|\s+in\s+\S+)$")


def matching_columns(name: str, columns: Sequence[str]) -> list[int]:
    """The columns that match a name under the strictest reading that finds any.

    >>> matching_columns("dry_mass", ["t", " Dry mass (kg)"])
    [1]
    """
    readings: list[tuple[Callable[[str], str], str]] = [
        (str, name),
        (tidy, tidy(name)),
        (without_unit, tidy(name)),
        (_folded, _folded(name)),
        (lambda column: _folded(without_unit(column)), _folded(name)),
    ]
    for reading, wanted in readings:
        if wanted and (found := [i for i, c in enumerate(columns) if reading(c) == wanted]):
            return found
    return []


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", visible(name[:LONGEST_NAME])).split())


def without_unit(name: str) -> str:
    name = tidy(name)
    return name if name.partition("(")[0] in FUNCTIONS else _UNIT.sub("", name)


def _folded(name: str) -> str:
    return re.sub(r"(?<=\w)[ .-](?=\w)", "_", tidy(name).casefold())


def looked_up(expression: Expression, columns: Sequence[str]) -> Expression:
    """The expression, with any part that spells a column's name meaning that column.

    >>> looked_up(parse("log(pre-post)"), ["pre", "post", "pre-post"]).variables
    ('pre-post',)
    """
    text = expression.text
    names = (node.name for node in tree.walk(expression.tree) if type(node) is tree.Variable)
    complete = all(name in columns or matching_columns(name, columns) for name in names)
    for column in sorted(columns, key=len, reverse=True):
        spellings = (tidy(column), without_unit(column))
        name = next((own for own in spellings if own and own.casefold() in text.casefold()), None)
        if name is None or "`" in column or not (own := _as_arithmetic(name)):
            continue
        # A match that starts with a backtick is a quoted name, and is passed over.
        pattern = re.compile(rf"`[^`]*`|(?<![\w.^])(?<!\*\*)({re.escape(name)})(?![\w.])", re.I)
        if not any(match[1] for match in pattern.finditer(text)):
            continue
        if own.variables:
            meant = not complete or own.key in map(tree.canonical, tree.walk(expression.tree))
        else:
            meant = not expression.variables and expression.text != "1"
        if meant:
            text = pattern.sub(partial(_quoted_column, column), text)
        else:
            warn(
                f"In {quoted(expression.text)}, {quoted(name)} is read as arithmetic, though a "
                f"column has that name. For the column, write `{printable(column)}` in backticks."
            )
    return Expression(expression.text, parse_tree(text)) if text != expression.text else expression


def _quoted_column(column: str, match: re.Match[str]) -> str:
    return f"`{column}`" if match[1] else match[0]


def _as_arithmetic(name: str) -> Expression | None:
    """The name as an expression, if it reads as one that is more than a name."""
    try:
        expression = parse(name)
    except ValueError:
        return None
    return None if name == "pi" or type(expression.tree) is tree.Variable else expression
