"""Results as a paper prints them: methods side by side, with their errors in brackets."""

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

NO_METHOD = "value"
MARKDOWN_SPECIALS = re.compile(r"[\\`*|\[\]$~#]|(?<![^\W_])_|_(?![^\W_])")
HTML = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi mathit{o} pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
LATEX = str.maketrans(
    {special: rf"\{special}" for special in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
    # After the end of a row, a bracket or a star would be read as part of that command.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
    | {chr(ord("α") + offset): rf"$\{name}$" for offset, name in enumerate(GREEK.split())}
)


def wide_table(rows: "pd.DataFrame", axes: Sequence[str]) -> tuple["pd.DataFrame", int]:
    """The table as text, and how many of its first columns are labels.

    Methods are the columns. Where there are none, the metrics are.
    """
    import pandas as pd

    by_method = bool(rows["method"].any())
    labels = ["metric", *axes] if by_method or not axes else list(axes)
    cells: dict[tuple[object, ...], dict[str, str]] = {}
    for _, group in rows.groupby("metric", sort=False):
        for row in group.to_dict("records"):
            column = (row["method"] or NO_METHOD) if "metric" in labels else row["metric"]
            place = tuple(row[label] for label in labels)
            cells.setdefault(place, {})[column] = rounded(row["mean"], row["se"])
    columns = list(dict.fromkeys(column for line in cells.values() for column in line))
    lines = [
        [*map(_label, place), *(line.get(column, "") for column in columns)]
        for place, line in cells.items()
    ]
    header = [label.removeprefix("grid_") if label in axes else label for label in labels]
    return pd.DataFrame(lines, columns=[*header, *columns]), len(labels)


def rounded(value: float, se: float) -> str:
    """An estimate and its error, both to the error's second digit.

    >>> rounded(0.95123, 0.00218), rounded(12345.6, 432.1), rounded(4.01e-21, 3.9e-23)
    ('0.9512 (0.0022)', '12350 (430)', '4.010e-21 (3.9e-23)')
    """
    if not math.isfinite(value):
        return "n/a"
    if not 1e-12 * abs(value) < se < math.inf:
        return f"{value:.6g} ({0 if se < math.inf else 'n/a'})"
    last = int(f"{se:.1e}".partition("e")[2]) - 1  # the power of ten of the last digit shown
    if -7 <= last <= 4:
        value, se = (round(x, -last) + 0.0 for x in (value, se))
        return f"{value:.{max(-last, 0)}f} ({se:.{max(-last, 0)}f})"
    digits = int(f"{value:e}".partition("e")[2]) - last
    return f"{value:.{digits}e} ({se:.1e})" if value and digits >= 0 else f"0 ({se:.1e})"


def markdown(table: "pd.DataFrame", labels: int) -> str:
    """A table with pipes, whose labels can start no markup."""
    lines = [
        [MARKDOWN_SPECIALS.sub(r"\\\g<0>", cell).translate(HTML) for cell in line]
        for line in [list(table.columns), *table.to_numpy().tolist()]
    ]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * (w - 1) + "-:"[place >= labels] for place, w in enumerate(widths)])
    aligned = (
        [f"{cell:{'<>'[place >= labels]}{widths[place]}}" for place, cell in enumerate(line)]
        for line in lines
    )
    return "".join(f"| {' | '.join(line)} |\n" for line in aligned)


def latex(table: "pd.DataFrame", labels: int) -> str:
    """A ``tabular`` for the booktabs package, whose labels can start no command."""
    header = [name.translate(LATEX) for name in table.columns]
    body = [
        [*(cell.translate(LATEX) for cell in line[:labels]), *map(_latex_number, line[labels:])]
        for line in table.to_numpy().tolist()
    ]
    first, *rest = (" & ".join(line) + r" \\" for line in (header, *body))
    start = rf"\begin{{tabular}}{{{'l' * labels}{'r' * (len(header) - labels)}}}"
    lines = start, r"\toprule", first, r"\midrule", *rest, r"\bottomrule", r"\end{tabular}"
    return "\n".join(lines) + "\n"


def _latex_number(cell: str) -> str:
    cell = re.sub(r"e([+-]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", cell)
    return re.sub(r"-?\d[\d.]*( \\times 10\^\{-?\d+\})?", r"$\g<0>$", cell)


def _label(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)
