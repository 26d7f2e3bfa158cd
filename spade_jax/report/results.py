"""The figures of a result of any kind, for ``sj.plot``."""

from pathlib import Path

from matplotlib.figure import Figure

from spade_jax.decisions import Plan, Result
from spade_jax.dynamics.model import TrajectoryFit
from spade_jax.dynamics.pde import FieldEstimate
from spade_jax.montecarlo import Results
from spade_jax.montecarlo.search import SearchResult
from spade_jax.report import studies, style
from spade_jax.report.decision import decision_figure, plan_figure
from spade_jax.report.dynamics import dynamics_figure, pde_figure

FORMATS = ("png", "pdf", "svg")


def write_figures(result: object, file: Path) -> list[Path]:
    """Write the first figure to the file, and any others beside it under longer names."""
    if file.suffix[1:].lower() not in FORMATS:
        raise ValueError(f"The name of the plot must end in one of .{', .'.join(FORMATS)}.")
    with style.styled():
        figures, paths = _figures(result), list[Path]()
        file.parent.mkdir(parents=True, exist_ok=True)
        for name, figure in figures.items():
            stem = f"{file.stem}-{name}" if paths else file.stem
            paths += style.save(figure, file.with_name(stem), [file.suffix[1:]])
    return paths


def _figures(result: object) -> dict[str, Figure]:
    match result:
        case Results():
            return studies.figures(result)
        case SearchResult():
            return {"": _search_figure(result)}
        case Plan():
            return {"": plan_figure(result)}
        case TrajectoryFit():
            return {"": dynamics_figure(result)}
        case Result(_fitted=FieldEstimate()):
            return {"": pde_figure(result)}
        case Result():
            return {"": decision_figure(result)}
    raise ValueError(
        f"A {type(result).__name__} has no figure.\nGive the result of a fit, a plan, a run or a "
        "search. A kernel's or a network's result holds only arrays, which you can draw yourself."
    )


def _search_figure(found: SearchResult) -> Figure:
    figure, (panel,) = style.panels(1)
    runs = found.evaluations
    label = "runs, with 95% intervals"
    panel.errorbar(runs[found.setting], runs["mean"], 1.96 * runs["se"], fmt="o", label=label)
    panel.axhline(found.target, color=style.GREY, linewidth=0.8, label="target")
    panel.axvspan(*found.interval, color=style.GREY, alpha=0.3, label="where it is reached")
    panel.set(xlabel=found.setting, ylabel=found.metric)
    panel.legend()
    return figure
