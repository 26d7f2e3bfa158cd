"""One table as CSV, Markdown and LaTeX."""

import csv
import io
from collections.abc import Sequence
from typing import NamedTuple

from spade_jax.report.paper.estimates import Estimate

Cell = Estimate | float | str
LATEX = str.maketrans({"±": r"$\pm$", "δ": r"$\delta$", "γ": r"$\gamma$", "%": r"\%", "_": r"\_"})


class Table(NamedTuple):
    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def csv(self) -> str:
        """Standard errors get their own columns. Past eight digits, processors would differ."""
        header = [
            name
            for column, cell in zip(self.columns, self.rows[0], strict=True)
            for name in ([column, f"{column} se"] if isinstance(cell, Estimate) else [column])
        ]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        # Spreadsheets misread Greek letters in a file without a byte-order mark.
        writer.writerow(name.replace("δ", "delta").replace("γ", "gamma") for name in header)
        for row in self.rows:
            parts = (
                [f"{c.mean:.8g}", f"{c.se:.8g}"] if isinstance(c, Estimate) else [c] for c in row
            )
            writer.writerow(value for part in parts for value in part)
        return text.getvalue()

    def markdown(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self._texts()]
        grid = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        return f"{self.caption}\n\n{grid}" if self.caption else grid

    def latex(self) -> str:
        """A float that needs booktabs and graphicx, scaled down if it is wider than the line."""
        header, *body = (
            " & ".join(line).replace(" -", " $-$").translate(LATEX) + r" \\"
            for line in (self.columns, *self._texts())
        )
        lines = [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{self.caption.translate(LATEX)}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{l{'r' * (len(self.columns) - 1)}}}",
            *(r"\toprule", header, r"\midrule", *body, r"\bottomrule"),
            r"\end{tabular}}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"

    def _texts(self) -> list[list[str]]:
        return [[f"{c:g}" if isinstance(c, float) else str(c) for c in row] for row in self.rows]
