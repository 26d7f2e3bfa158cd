"""``spade-jax run``: simulate a study."""

import sys
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from spade_jax._disk_cache import disk_cache
from spade_jax.cli._shared.counts import OptionalWhole
from spade_jax.cli._shared.running import ComputeOptions, parse_changes, summary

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


def _target(given: list[str]) -> float | dict[str, float] | None:
    try:
        targets = {
            name.strip(): float(value) for name, _, value in (x.rpartition("=") for x in given)
        }
    except ValueError:
        targets = {}
    if len(targets) < len(given) or ("" in targets and len(targets) > 1):
        raise ValueError(
            f"--target-se is {' '.join(given)}. Give one number, or METRIC=NUMBER once for each "
            "metric that counts."
        )
    return targets.get("", targets or None)
