"""The figures of a run: its study's own where they fit its grid, else a panel per metric."""

from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from spade_jax.montecarlo import Results
from spade_jax.report import style
from spade_jax.report.evidence import with_scales_named
from spade_jax.report.studies import further_studies, overview, paper_studies

# A study's own figures, by the stems of their files, and the grid axes for which they are drawn.
FIGURES: dict[str, tuple[Callable[[Results], dict[str, Figure]], set[str]]] = {
    "prototype": (paper_studies.prototype_figures, {"delta"}),
    "reservoir": (paper_studies.calibration_figures, {"delta"}),
    "pendulum": (paper_studies.calibration_figures, {"gamma"}),
    "duffing": (paper_studies.duffing_figures, {"gamma"}),
    "selection": (paper_studies.discovery_figures, {"regime"}),
    "subset": (paper_studies.discovery_figures, {"q"}),
    "neural_fields": (further_studies.neural_field_figures, {"gamma"}),
    "trajectories": (further_studies.trajectory_figures, {"system", "conditions", "noise"}),
    "levels": (further_studies.levels_figures, {"samples", "constraints", "effect"}),
    "rules": (further_studies.rules_figures, {"model", "distance"}),
    "curved": (further_studies.curved_figures, {"law", "size", "distance"}),
    "nonlinear": (further_studies.curved_figures, {"model", "noise", "distance"}),
    "lossless": (further_studies.curved_figures, {"system", "order", "damping"}),
}


def figures(results: Results) -> dict[str, Figure]:
    """The run's figures, by the stems of their files."""
    figures_of, axes = FIGURES.get(results.config.study, (overview.figures, None))
    if axes != set(results.config.grid) or results.config.scenarios:
        figures_of = overview.figures
    return {stem: with_scales_named(figure) for stem, figure in figures_of(results).items()}


def draw(results: Results, folder: Path) -> list[Path]:
    """Write the figures as PNG and PDF, and list the files."""
    with style.styled():
        drawn = figures(results)
        return [
            path for stem, figure in drawn.items() for path in style.save(figure, folder / stem)
        ]
