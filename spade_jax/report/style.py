"""One look for every figure, without touching Matplotlib's global settings."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogLocator

if TYPE_CHECKING:  # a decision's plot needs neither, and both are slow to import
    import pandas as pd

    from spade_jax.montecarlo import Results


class Look(NamedTuple):
    """How a curve is drawn.

    Attributes:
        label: Its name in the legend.
        colour: Any colour of Matplotlib's.
        line: Any line style of Matplotlib's.

    >>> Look("ours", GREEN).line
    '-'
    """

    label: str
    colour: str
    line: Any = "-"


# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, BLACK, GREY = "#CC79A7", "#56B4E9", "#000000", "#777777"
WINE, INDIGO = "#882255", "#332288"  # Tol's, for the methods that outnumber them
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK, GREY)
LINES: tuple[Literal["-", "--", ":", "-."], ...] = ("-", "--", ":", "-.")
METHODS = {
    "free": Look("free", BLUE),
    "hard": Look("hard", VERMILION),
    "spade": Look("SPADE", GREEN),
    "adaptive": Look("ungated", ORANGE),
    "spade_euclidean": Look("SPADE, Euclidean", GREEN, "--"),
    "adaptive_euclidean": Look("ungated, Euclidean", ORANGE, "--"),
    "oracle": Look("oracle (free or hard)", BLACK, ":"),
    "soft_oracle": Look("soft oracle", GREY, "-."),
    "minimax": Look("minimax", INDIGO),
    "cv": Look("cross-validation", PURPLE),
    "bic": Look("BIC", SKY),
    "mlp": Look("MLP", WINE, "-."),
    "held_out": Look("held-out plug-in", INDIGO, "--"),
}
REJECTS = Look("test rejects", BLACK)
_STAMPS = {".pdf": ("CreationDate", "Creator", "Producer"), ".png": ("Software",)}
BAND = 1.96  # standard errors on each side: a 95% interval
SETTINGS: Any = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "font.size": 10,
    "grid.color": "#EBEBEB",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    # Names come from users' files, so a dollar sign must stay a dollar sign. Write δ and γ as is.
    "text.parse_math": False,
    "text.usetex": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """The project's look. Build and save a figure inside it.

    Returns:
        A context manager.

    >>> with styled():
    ...     mpl.rcParams["axes.grid"]
    True
    """
    with mpl.rc_context(SETTINGS):
        yield


def panels(columns: int = 2, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure that needs no screen.

    Args:
        columns: The panels in a row.
        rows: The rows of panels.

    Returns:
        The figure, and its panels by rows.

    >>> len(panels(2, 3)[1])
    6
    """
    figure = Figure(figsize=(5 * columns, 3.7 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def look_of(method: str, index: int = 0) -> Look:
    """A known method's look, or else the ``index``-th of a cycle.

    Args:
        method: Its name in the results.
        index: Its place among the methods.

    Returns:
        Its ``Look``.

    >>> look_of("spade").label
    'SPADE'
    """
    turn, place = divmod(index, len(PALETTE))
    return METHODS.get(method, Look(method, PALETTE[place], LINES[turn % len(LINES)]))


def distinct_looks(methods: Sequence[str]) -> dict[str, Look]:
    """A look for each method, no two alike. Known ones keep theirs, and free colours go first.

    Args:
        methods: The names of those that share a figure.

    Returns:
        Each name's ``Look``.

    >>> len({look.colour for look in distinct_looks(["a", "b", "c", "spade"]).values()})
    4
    """
    looks = {method: METHODS[method] for method in methods if method in METHODS}
    taken = {(look.colour, look.line) for look in looks.values()}
    used = {colour for colour, _ in taken}
    colours = sorted((*PALETTE, WINE, INDIGO), key=used.__contains__)
    spare = [(colour, line) for line in LINES for colour in colours if (colour, line) not in taken]
    others = [method for method in methods if method not in looks]
    if len(others) > len(spare):
        shades = mpl.colormaps["turbo"](np.linspace(0, 1, len(others)))
        spare = list(zip(map(mpl.colors.to_hex, shades), itertools.cycle(LINES)))
    return looks | {
        method: Look(method, *free) for method, free in zip(others, spare, strict=False)
    }


def curve(axes: Axes, rows: "pd.DataFrame", axis: str, look: Look, scale: Any = 1) -> None:
    """Draw the ``mean`` of some results against a grid axis, in a 95% band.

    Args:
        axes: The panel.
        rows: From ``Results.select``.
        axis: The name of the grid axis.
        look: How to draw it.
        scale: A factor for the means and their errors.

    >>> _, (axes,) = panels(1)
    >>> import pandas as pd
    >>> curve(axes, pd.DataFrame({"x": [0, 1], "mean": 1, "se": 0.1}), "x", look_of("free"))
    >>> len(axes.lines)
    1
    """
    points = rows.assign(mean=rows["mean"] * scale, se=rows["se"] * scale)
    if points[axis].dtype.kind in "biuf":
        points = points.sort_values(axis)
    x, mean, margin = points[axis], points["mean"], BAND * points["se"]
    marker = "o" if len(points) < 8 else ""
    style = {"color": look.colour, "linestyle": look.line, "marker": marker, "markersize": 3.5}
    axes.plot(x, mean, label=look.label, **style)
    axes.fill_between(x, mean - margin, mean + margin, color=look.colour, alpha=0.2, linewidth=0)


def method_curves(
    axes: Axes, results: "Results", metric: str, wanted: Sequence[str], scale: Any = 1
) -> None:
    """A curve along the run's one axis for each method that ``methods_of`` gives.

    Args:
        axes: The panel.
        results: Those of a run.
        metric: The one to show.
        wanted: The methods, in order.
        scale: A factor for the means and their errors.

    >>> from spade_jax import run
    >>> results = run(lambda _, p: {"risk": {"free": p.x}}, grid={"x": [1.0, 2.0]}, replications=2)
    >>> _, (axes,) = panels(1)
    >>> method_curves(axes, results, "risk", ["free"])
    >>> len(axes.lines)
    1
    """
    (axis,) = results.config.grid
    looks = distinct_looks(methods := methods_of(results, metric, wanted))
    for method in methods:
        curve(axes, results.select(metric, method), axis, looks[method], scale)


def methods_of(results: "Results", metric: str, wanted: Sequence[str]) -> list[str]:
    """Those of the wanted methods that the run has; if it has none of them, all that it has.

    Args:
        results: Those of a run.
        metric: The one to show.
        wanted: The methods, in order.

    Returns:
        Their names.

    >>> from spade_jax import run
    >>> results = run(lambda _, p: {"risk": {"free": p.x}}, grid={"x": [1.0, 2.0]}, replications=2)
    >>> methods_of(results, "risk", ["hard", "free"])
    ['free']
    """
    present = results.select(metric)["method"].unique().tolist()
    return [method for method in wanted if method in present] or present


def logarithmic(axes: Axes) -> None:
    """Give the y axis a logarithmic scale, labelled with plain numbers.

    Args:
        axes: The panel.

    >>> _, (axes,) = panels(1)
    >>> logarithmic(axes)
    >>> axes.get_yscale()
    'log'
    """
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")


def write(draw: Callable[[], Figure], path: Path | str) -> None:
    """Draw a figure in the project's look, and save it in the format that the name ends in.

    Args:
        draw: A function that builds the figure.
        path: The file.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write(lambda: panels()[0], Path(folder, "a.svg"))
    ...     Path(folder, "a.svg").exists()
    True
    """
    path = Path(path)
    with styled():
        save(draw(), path.with_suffix(""), [path.suffix[1:]])


def save(figure: Figure, stem: Path, formats: Sequence[str] = ("png", "pdf")) -> list[Path]:
    """Write the figure in each format, with no date or version, so equal figures are equal files.

    Args:
        figure: The one to write.
        stem: The path without its ending.
        formats: The endings.

    Returns:
        The paths of the files.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [path.name for path in save(panels()[0], Path(folder, "a"))]
    ['a.png', 'a.pdf']
    """
    paths = [stem.with_name(f"{stem.name}.{suffix}") for suffix in formats]
    layout = figure.get_layout_engine()
    for path in paths:
        blanks = dict.fromkeys(_STAMPS.get(path.suffix, ()))
        figure.savefig(path, dpi=150, metadata=blanks or None)
        figure.set_layout_engine("none")  # laying it out again takes as long as drawing it
    figure.set_layout_engine(layout or "none")
    return paths
