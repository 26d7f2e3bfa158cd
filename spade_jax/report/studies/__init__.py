"""The figures of a run: its study's own where they fit its grid, else a panel per metric."""

from importlib import import_module
from pathlib import Path

from spade_jax.montecarlo import Results
from spade_jax.report import style
from spade_jax.report.evidence import with_scales_named
from spade_jax.report.studies import overview

# Each study's module in this package has ``figures(results)``, a dict from file stem to figure.
# It is used when the run has just these grid axes.
OWN_FIGURES: dict[str, tuple[str, set[str]]] = {
    "prototype": ("prototype", {"delta"}),
    "reservoir": ("calibration", {"delta"}),
    "pendulum": ("calibration", {"gamma"}),
    "duffing": ("duffing", {"gamma"}),
    "selection": ("discovery", {"regime"}),
    "subset": ("discovery", {"q"}),
    "neural_fields": ("neural_fields", {"gamma"}),
    "trajectories": ("trajectories", {"system", "conditions", "noise"}),
    "levels": ("levels", {"samples", "constraints", "effect"}),
    "rules": ("rules", {"model", "distance"}),
    "curved": ("curved", {"law", "size", "distance"}),
    "nonlinear": ("curved", {"model", "noise", "distance"}),
    "lossless": ("curved", {"system", "order", "damping"}),
}


def draw(results: Results, folder: Path) -> list[Path]:
    """Write the figures as PNG and PDF, and list the files."""
    name, axes = OWN_FIGURES.get(results.config.study, ("", None))
    fits = axes == set(results.config.grid) and not results.config.scenarios
    module = import_module(f"{__package__}.{name}") if fits else overview
    with style.styled():
        figures = {stem: with_scales_named(fig) for stem, fig in module.figures(results).items()}
        return [path for stem, fig in figures.items() for path in style.save(fig, folder / stem)]
