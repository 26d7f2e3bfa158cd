"""Every study of the paper in one folder, with the figures, tables and comparison beside them."""

import json
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from spade_jax import simulate
from spade_jax.lookup import resolve
from spade_jax.montecarlo import Results
from spade_jax.report import paper
from spade_jax.studies import PAPER
from spade_jax.studies.cost import measure_cost

COST = "cost.json"
# These leave the protocol as it is, so runs that differ in them can be compared with the paper.
EXTENT = ("replications", "seed", "dtype", "target_se", "mlp_replications")


def run_studies(
    out: Path, changes: Mapping[str, int], overwrite: bool = False, **options: Any
) -> Iterator[Results]:
    """Run or resume each study in ``out / NAME``, with those ``changes`` that are keys of its own.

    ``options`` go to ``run``.
    """
    for key in ("replications", "mlp_replications"):
        if changes.get(key) == 1:
            raise ValueError(f"'{key}' is 1, which gives no standard error. Ask for 2 or more.")
    paper.check_unclaimed(out)
    changes_of = {
        name: {k: v for k, v in changes.items() if k in _protocol(name)} for name in PAPER
    }
    # A bad value for the last study is refused before the first begins.
    configs = {name: resolve(name, changes_of[name])[1] for name in PAPER}
    # Drawing needs one core, and compiling the next study leaves one idle.
    with ThreadPoolExecutor(1) as painter:
        drawings = []
        for name in PAPER:
            yield simulate.run(
                name,
                out / name,
                settings=changes_of[name],
                overwrite=overwrite,
                figures=False,
                **options,
            )
            drawings.append(painter.submit(simulate.plot, out / name))
        for drawing in drawings:
            drawing.result()
    if overwrite or not (out / COST).exists():
        device = None if options.get("scheduler") else options.get("device")
        cost = measure_cost(configs["prototype"].settings, device)
        (out / COST).write_text(json.dumps(cost._asdict()) + "\n")


def is_reproduction(folder: Path) -> bool:
    """Whether the folder holds runs of the paper's studies or their report, and is no run."""
    if (folder / "run.json").exists():
        return False
    return paper.holds_report(folder) or any((folder / name).is_dir() for name in PAPER)


def report(folder: Path) -> list[Path]:
    """Write the figures, tables and comparison from the stored runs, and list the files."""
    needed = [Path(name, "results.csv") for name in PAPER]
    if missing := [str(path) for path in needed if not (folder / path).is_file()]:
        raise ValueError(
            f"{folder} lacks {', '.join(missing)}.\n"
            f"Run spade-jax reproduce --out {folder} to finish it, or plot one study's folder."
        )
    runs = {name: simulate.load(folder / name) for name in PAPER}
    for name, results in runs.items():
        stored, protocol = results.config.flat(), _protocol(name)
        if changed := [k for k in protocol if k not in EXTENT and stored.get(k) != protocol[k]]:
            raise ValueError(
                f"The run in {folder / name} has another {changed[0]!r} than the study's config, "
                "so it cannot be compared with the paper.\nPlot that folder alone, or reproduce "
                "with --overwrite."
            )
    return paper.write(runs, folder)


def _protocol(name: str) -> dict[str, Any]:
    return resolve(name, {})[1].flat()
