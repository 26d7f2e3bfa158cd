"""The commands on simulations: ``run``, ``reproduce``, ``plot``, ``table`` and ``replay``."""

import json
import sys
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from spade_jax._disk_cache import disk_cache
from spade_jax._text import plain
from spade_jax.cli.options import ComputeOptions, OptionalWhole, Whole, parse_changes, summary

MOST_ROWS_PRINTED = 40


@disk_cache()
def run(
    study: str,
    /,
    *,
    out: Path,
    replications: OptionalWhole = None,
    seed: OptionalWhole = None,
    changes: Annotated[
        list[str] | None, Parameter(name="--set", negative=(), json_list=False)
    ] = None,
    target_se: Annotated[list[str] | None, Parameter(negative=(), json_list=False)] = None,
    keep: Annotated[bool, Parameter(negative=())] = False,
    overwrite: Annotated[bool, Parameter(negative=())] = False,
    plot: bool = True,
    compute: ComputeOptions = ComputeOptions(),
) -> None:
    """Run a study, or resume or extend the run in a folder.

    Parameters
    ----------
    study
        A built-in study such as prototype, a config file, or file.py:name.
    out
        The folder for the results and figures, such as runs/first.
    replications
        How many replications to run.
    seed
        The seed of the random numbers.
    changes
        Change a key of the config, as KEY=TOML_VALUE: sigma=2.0, or 'grid.delta=[0.0, 0.5]'.
    target_se
        Stop early, once every standard error is this small. To count only some metrics, give
        METRIC=VALUE for each: --target-se size=0.002.
    keep
        Store each replication's numbers in the folder too, at 8 bytes a number.
    overwrite
        Start again, in place of the run that the folder holds.
    plot
        Draw the figures.
    """
    settings = parse_changes(changes or [])
    from spade_jax import simulate
    from spade_jax.montecarlo.run import figures_of

    try:
        results = simulate.run(
            study,
            out,
            settings=settings,
            replications=replications,
            seed=seed,
            target_se=_target(target_se or []),
            keep=keep,
            overwrite=overwrite,
            figures=False,
            progress=True,
            **vars(compute),
        )
    except KeyboardInterrupt:
        again = "Leave out --overwrite to resume." if overwrite else "The same command resumes."
        print(f"Progress so far is saved in {out}. {again}", file=sys.stderr)
        raise
    if results.csv.count("\n") <= MOST_ROWS_PRINTED + 1:
        print(results, end="\n\n")
    print(summary(results, out), flush=True)
    if plot and (figures := figures_of(out) or simulate.plot(out)):
        print("Figures:", ", ".join(map(str, figures)))


@disk_cache()
def reproduce(
    *,
    out: Path,
    replications: OptionalWhole = None,
    mlp_replications: OptionalWhole = None,
    seed: OptionalWhole = None,
    overwrite: Annotated[bool, Parameter(negative=())] = False,
    compute: ComputeOptions = ComputeOptions(),
) -> None:
    """Run every study of the paper, and write its figures, tables and a comparison with it.

    Parameters
    ----------
    out
        The folder to write. Each study goes in a folder of its own inside, and resumes there.
    replications
        How many replications each study gets, in place of the number in its config.
    mlp_replications
        How many of them train the neural network, which takes the most time. 0 leaves it out.
    seed
        The seed of the random numbers.
    overwrite
        Start again, in place of the runs that the folder holds.
    """
    from spade_jax import reproduction

    given = {"replications": replications, "mlp_replications": mlp_replications, "seed": seed}
    changes = {key: value for key, value in given.items() if value is not None}
    for results in reproduction.run_studies(
        out, changes, overwrite, progress=True, **vars(compute)
    ):
        print(summary(results, out / results.config.study), flush=True)
    reproduction.report(out)
    print(f"Figures, tables and the comparison with the paper: {out / 'README.md'}")


def plot(folder: Path, /) -> None:
    """Draw stored results again without simulating: one run, or all that reproduce wrote.

    Parameters
    ----------
    folder
        The folder that run or reproduce wrote.
    """
    from spade_jax import reproduction, simulate
    from spade_jax.studies import PAPER

    if reproduction.is_reproduction(folder):
        paths = reproduction.report(folder)
        paths += [path for name in PAPER for path in simulate.plot(folder / name)]
    else:
        paths = simulate.plot(folder)
    print(*paths, sep="\n")


def table(
    folder: Path,
    /,
    *,
    metric: Annotated[list[str] | None, Parameter(negative=(), json_list=False)] = None,
    format: Literal["markdown", "latex"] = "markdown",
    complete_cases: Annotated[bool, Parameter(negative=())] = False,
    failures: Annotated[bool, Parameter(negative=())] = False,
) -> None:
    """Print a run's results with a column for each method, and the errors in brackets.

    Parameters
    ----------
    folder
        The folder of the run.
    metric
        A metric to show; give the option once for each. By default all are shown.
    format
        The markup of the table. LaTeX needs the booktabs package.
    complete_cases
        Use only the replications in which every method succeeded.
    failures
        Print instead, as plain text, how many replications failed for each reason.
    """
    from spade_jax import simulate

    results = simulate.load(folder)
    if failures:
        rows = results.failures
        print(rows.to_string(index=False) if len(rows) else "No replication failed.")
        return
    results = results.complete_cases if complete_cases else results
    written = results.to_latex if format == "latex" else results.to_markdown
    print(written(*metric or ()), end="")


@disk_cache()
def replay(
    folder: Path,
    index: Whole,
    /,
    *,
    at: Annotated[list[str] | None, Parameter(negative=(), json_list=False)] = None,
    study: str | None = None,
) -> None:
    """Compute one replication of a stored run again, and print its data and fits as JSON.

    Parameters
    ----------
    folder
        The folder of the run.
    index
        Which replication, counted from 0.
    at
        The grid point, as AXIS=VALUE for each axis: --at delta=0.4.
    study
        Your own study as file.py:name, if its file has moved or it was run from Python.
    """
    point = parse_changes(at or [], "--at")
    from spade_jax import simulate

    print(json.dumps(plain(simulate.replay(folder, index, point, study=study))))


def _target(given: list[str]) -> float | dict[str, float] | None:
    parts = [text.rpartition("=") for text in given]
    try:
        targets = {name.strip(): float(value) for name, _, value in parts}
    except ValueError:
        targets = {}
    if len(targets) < len(given) or ("" in targets and len(targets) > 1):
        raise ValueError(
            f"--target-se is {' '.join(given)}. Give one number, or METRIC=NUMBER once for each "
            "metric that counts."
        )
    return targets.get("", targets or None)
