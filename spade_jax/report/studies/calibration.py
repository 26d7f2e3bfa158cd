"""The figures of the two studies that use the held-out plug-in."""

from collections.abc import Sequence
from string import ascii_lowercase

from matplotlib.figure import Figure

from spade_jax.montecarlo import Results
from spade_jax.report import style
from spade_jax.report.studies import sweeps

LABELS = {
    "reservoir": ("leak δ", "risk (squared error of the field)"),
    "pendulum": ("damping γ", "risk (squared error of the coefficients)"),
}


def figures(results: Results) -> dict[str, Figure]:
    return {results.config.study: linear_priors([results])}


def linear_priors(runs: Sequence[Results]) -> Figure:
    """A row for each run: its risks, and its decisions."""
    figure, panels = style.panels(2, len(runs))
    letters = iter(ascii_lowercase)
    for results, risk, decision in zip(runs, panels[::2], panels[1::2], strict=True):
        study = results.config.study
        violation, loss = LABELS[study]
        sweeps.risk_panel(risk, results, ("free", "hard", "held_out", "spade", "oracle"))
        risk.set(xlabel=violation, ylabel=loss, title=f"({next(letters)}) {study.title()}: risk")
        risk.legend(loc="lower right")
        sweeps.decision_panel(decision, results, ("held_out", "spade"))
        decision.set(xlabel=violation, title=f"({next(letters)}) {study.title()}: decision")
    return figure
