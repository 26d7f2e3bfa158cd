"""The paper's five tables, and the single numbers in them, from our runs."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from spade_jax._text import measured
from spade_jax.montecarlo import Results, markup
from spade_jax.report import style
from spade_jax.studies.cost import SOLVES

Runs = Mapping[str, Results]
DELTAS = (0.0, 0.2, 0.4, 0.6, 0.8)
GAMMAS = (0.0, 0.3, 0.8)
ERRORS = "Means ± standard errors."
BOUNDS = "The errors of {} are upper bounds."


class SimulatedValue(NamedTuple):
    """A simulated mean, or a function of several.

    Results hold no covariances, so a function of several has only a ``bound`` on its error.

    >>> print(SimulatedValue(0.25312, 0.00034, 1000))
    0.25312 ± 0.00034
    """

    mean: float
    se: float
    replications: int
    bound: bool = False

    def over(self, other: "SimulatedValue") -> "SimulatedValue":
        """The ratio of two means, however they are correlated."""
        ratio = self.mean / other.mean
        se = (self.se + abs(ratio) * other.se) / abs(other.mean)
        return SimulatedValue(ratio, se, self.replications, True)

    def percent(self) -> "SimulatedValue":
        return self._replace(mean=100 * self.mean, se=100 * self.se)

    def __str__(self) -> str:
        if not self.se > 0:
            return f"{self.mean:.4g}"
        return measured(self.mean, float(f"{self.se:.2g}"))


def estimate(results: Results, metric: str, method: str = "spade", **point: Any) -> SimulatedValue:
    """One mean of a run, or its average over the grid points that ``point`` leaves open."""
    rows = results.select(metric, method, **point)
    return SimulatedValue(
        rows["mean"].mean(), rows["se"].mean(), int(rows["n"].min()), len(rows) > 1
    )


def regret_percent(
    results: Results, method: str, prediction: bool = False, **point: Any
) -> SimulatedValue:
    """Regret over the oracle, as a percentage of the free fit's risk or prediction error."""
    regret, loss = ("prediction_regret", "prediction") if prediction else ("regret", "risk")
    free = estimate(results, loss, "free", **point)
    return estimate(results, regret, method, **point).over(free).percent()


def risk_ratio(results: Results, method: str, rival: str, **point: Any) -> SimulatedValue:
    """One method's risk over another's. Their regrets differ by as much, and vary far less."""
    ours, theirs = (estimate(results, "regret", name, **point) for name in (method, rival))
    gap = SimulatedValue(ours.mean - theirs.mean, ours.se + theirs.se, ours.replications)
    excess = gap.over(estimate(results, "risk", rival, **point))
    return excess._replace(mean=1 + excess.mean)


def crossover(results: Results) -> SimulatedValue:
    """The delta at which the simulated risks of the free and the hard fit cross."""
    hard = results.select("risk", "hard")
    free = estimate(results, "risk", "free")
    # The hard fit's risk is linear in delta squared.
    slope, intercept = np.polyfit(hard["delta"] ** 2, hard["mean"], 1)
    delta = math.sqrt(max((free.mean - intercept) / slope, 0))
    spread = free.se + np.interp(delta, hard["delta"], hard["se"])
    return SimulatedValue(delta, spread / (2 * slope * delta), free.replications, True)


Cell = SimulatedValue | float | str


class PaperTable(NamedTuple):
    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def csv(self) -> str:
        """Standard errors get their own columns. Past eight digits, processors would differ."""
        header = [
            name
            for column, cell in zip(self.columns, self.rows[0], strict=True)
            for name in ([column, f"{column} se"] if isinstance(cell, SimulatedValue) else [column])
        ]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        # Spreadsheets misread Greek letters in a file without a byte-order mark.
        writer.writerow(name.replace("δ", "delta").replace("γ", "gamma") for name in header)
        for row in self.rows:
            parts = (
                [f"{c.mean:.8g}", f"{c.se:.8g}"] if isinstance(c, SimulatedValue) else [c]
                for c in row
            )
            writer.writerow(value for part in parts for value in part)
        return text.getvalue()

    def markdown(self) -> str:
        grid = markup.markdown_table(self._texts())
        return f"{self.caption}\n\n{grid}" if self.caption else grid

    def latex(self) -> str:
        """A float that needs booktabs and graphicx, scaled down if it is wider than the line."""
        cells = [[_latex_cell(text) for text in line] for line in self._texts()]
        lines = [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{markup.latex_text(self.caption)}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            markup.latex_table(cells, labels=1) + "}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"

    def _texts(self) -> list[list[str]]:
        lines: list[Sequence[Cell]] = [self.columns, *self.rows]
        return [[f"{c:g}" if isinstance(c, float) else str(c) for c in line] for line in lines]


def tables(runs: Runs) -> dict[str, PaperTable]:
    """Each table under the stem of its files."""
    prototype = ("free", "hard", "spade", "spade_euclidean", "cv", "bic", "oracle", "soft_oracle")
    duffing = style.methods_of(runs["duffing"], "rmse", ("free", "hard", "mlp", "spade", "oracle"))
    return {
        "prototype_risk": PaperTable(
            f"Risk on the prototype. {ERRORS}",
            ["δ", *_labels(prototype)],
            _by_method(runs["prototype"], "risk", prototype, DELTAS),
        ),
        "duffing_rmse": PaperTable(
            f"RMSE of the fitted field on Duffing's oscillator. {ERRORS}",
            ["γ", *_labels(duffing)],
            _by_method(runs["duffing"], "rmse", duffing, GAMMAS),
        ),
        "cross_validation": _cross_validation(runs["prototype"]),
        "linear_priors": _linear_priors(runs),
        "subset_discovery": _subset_discovery(runs["subset"]),
    }


def _labels(methods: Sequence[str]) -> list[str]:
    return [style.look_of(method).label for method in methods]


def _by_method(
    results: Results, metric: str, methods: Sequence[str], values: Sequence[float]
) -> list[list[Cell]]:
    (axis,) = results.config.grid
    return [
        [value, *(estimate(results, metric, method, **{axis: value}) for method in methods)]
        for value in values
    ]


def _cross_validation(results: Results) -> PaperTable:
    methods = ("spade", "spade_euclidean", "adaptive_euclidean")
    return PaperTable(
        "Solves for one fit of the prototype, and risk over that of cross-validation (CV). The "
        "microseconds of each depend on the machine, so a run writes them apart, to cost.json. "
        f"{ERRORS} " + BOUNDS.format("ratios"),
        ["δ", "SPADE solves", "CV solves"] + [f"{label} / CV" for label in _labels(methods)],
        [
            [
                delta,
                1,
                SOLVES,
                *(risk_ratio(results, method, "cv", delta=delta) for method in methods),
            ]
            for delta in DELTAS[:4]
        ],
    )


def _linear_priors(runs: Runs) -> PaperTable:
    rows: list[list[Cell]] = []
    for name in ("reservoir", "pendulum"):
        results = runs[name]
        ((axis, values),) = results.config.grid.items()
        regrets = [regret_percent(results, "held_out", prediction) for prediction in (False, True)]
        ends = [{axis: value} for value in (min(values), max(values))]
        kept = [estimate(results, "shrinkage", "held_out", **end) for end in ends]
        rows.append([name, *regrets, *kept])
    return PaperTable(
        "The held-out plug-in: its mean regret over the oracle along the grid, as a share of the "
        "free fit's loss, and the share of the violating block that it keeps at the grid's ends. "
        f"{ERRORS} {BOUNDS.format('regrets')}",
        ["study", "regret in risk, %", "regret in prediction, %", "least kept", "most kept"],
        rows,
    )


def _subset_discovery(results: Results) -> PaperTable:
    metrics = {"fdr": "FDR", "power": "power", "exact": "exact recovery", "risk": "risk"}
    return PaperTable(
        f"Discovering which laws hold, at each target false discovery rate (FDR). {ERRORS}",
        ["q", *metrics.values()],
        [
            [q, *(estimate(results, name, q=q) for name in metrics)]
            for q in results.config.grid["q"]
        ],
    )


def _latex_cell(text: str) -> str:
    return re.sub(r"(^| )-", r"\1$-$", markup.latex_text(text))
