"""The paper's figures and tables and the comparison with it, written into one folder."""

from pathlib import Path

from matplotlib.figure import Figure

from spade_jax.report import style
from spade_jax.report.evidence import with_scales_named
from spade_jax.report.paper.comparison import MARK, readme
from spade_jax.report.paper.tables import Runs, tables
from spade_jax.report.studies import paper_studies

PAGE, TABLES = "README.md", "tables"
CAPTIONS = {
    "choice": "Ignoring a law, imposing it, and SPADE, on the paper's prototype.",
    "crossover": "The same with two rivals, and how often the test rejects. SPADE can beat the "
    "oracle because the oracle must pick either the free or the hard fit, and a blend of the two "
    "is often better than both.",
    "gating": "What the gate saves while the prior is true and costs when it is slightly wrong, "
    "and how often the test rejects.",
    "duffing": "A Hamiltonian prior on Duffing's oscillator, whose damping breaks it.",
    "discovery": "Selecting one of three structures, and discovering which of six laws hold.",
    "linear_priors": "Shrinking by a weight from held-out rows, on the reservoir and the pendulum.",
}


def write(runs: Runs, folder: Path) -> list[Path]:
    """Write the page, the figures and the tables, and list the files."""
    check_unclaimed(folder)
    by_stem = tables(runs)
    # The page goes first, since it is what marks the other files as ours.
    texts = {folder / PAGE: readme(runs, CAPTIONS, by_stem)}
    for stem, table in by_stem.items():
        formats = {"csv": table.csv(), "md": table.markdown(), "tex": table.latex()}
        texts |= {folder / TABLES / f"{stem}.{suffix}": text for suffix, text in formats.items()}
    for path, text in texts.items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, "utf-8", newline="\n")
    with style.styled():
        drawn = [
            style.save(with_scales_named(figure), folder / stem)
            for stem, figure in _figures(runs).items()
        ]
    return [*(path for paths in drawn for path in paths), *texts]


def holds_report(folder: Path) -> bool:
    """Whether ``write`` has written to this folder."""
    return (folder / PAGE).is_file() and MARK.encode() in (folder / PAGE).read_bytes()


def check_unclaimed(folder: Path) -> None:
    """Refuse a folder where the report would replace files that it did not write."""
    if holds_report(folder):
        return
    pictures = [f"{stem}.{suffix}" for stem in CAPTIONS for suffix in ("png", "pdf")]
    for name in (PAGE, TABLES, *pictures):
        if (folder / name).exists():
            raise ValueError(
                f"{folder} holds a {name} that is not from spade-jax reproduce, and it could be "
                "replaced. Choose another folder."
            )


def _figures(runs: Runs) -> dict[str, Figure]:
    return {
        "choice": paper_studies.choice(runs["prototype"]),
        **paper_studies.prototype_figures(runs["prototype"]),
        **paper_studies.duffing_figures(runs["duffing"]),
        "discovery": paper_studies.discovery(runs["selection"], runs["subset"]),
        "linear_priors": paper_studies.linear_priors([runs["reservoir"], runs["pendulum"]]),
    }
