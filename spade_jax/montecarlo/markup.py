"""Tables of text in Markdown and in LaTeX."""

import re
from collections.abc import Sequence

Lines = Sequence[Sequence[str]]  # the header, and then the rows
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
    | {"±": r"$\pm$"}
    | {chr(ord("α") + offset): rf"$\{name}$" for offset, name in enumerate(GREEK.split())}
)


def markdown_table(lines: Lines, labels: int | None = None) -> str:
    """A table with pipes, of cells that are Markdown.

    Given how many of the first columns are labels, the cells are padded, and the others set right.
    """
    header, *rows = lines
    if labels is None:
        return _with_pipes([header, ["---"] * len(header), *rows])
    columns = []
    for place, cells in enumerate(zip(*lines, strict=True)):
        width = max(3, *map(len, cells))
        pad, rule = (str.ljust, "---") if place < labels else (str.rjust, "--:")
        title, *body = (pad(cell, width) for cell in cells)
        columns.append([title, rule.rjust(width, "-"), *body])
    return _with_pipes(list(zip(*columns, strict=True)))


def latex_table(lines: Lines, labels: int) -> str:
    """A ``tabular`` for the booktabs package, of cells that are LaTeX, with no final newline."""
    header, *rows = (" & ".join(line) + r" \\" for line in lines)
    start = rf"\begin{{tabular}}{{{'l' * labels}{'r' * (len(lines[0]) - labels)}}}"
    parts = start, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"
    return "\n".join(parts)


def markdown_text(text: str) -> str:
    """The text, so written that it can start no markup."""
    return MARKDOWN_SPECIALS.sub(r"\\\g<0>", text).translate(HTML)


def latex_text(text: str) -> str:
    """The text, so written that it can start no command."""
    return text.translate(LATEX)


def latex_numbers(cell: str) -> str:
    """The cell with its numbers set as mathematics."""
    cell = re.sub(r"e([+-]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", cell)
    return re.sub(r"-?\d[\d.]*( \\times 10\^\{-?\d+\})?", r"$\g<0>$", cell)


def _with_pipes(lines: Lines) -> str:
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
