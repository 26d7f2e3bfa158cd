"""``spade-jax run``: simulate a study."""

import sys
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from spade_jax.cli._shared.counts import OptionalWhole
from spade_jax.cli._shared.disk_cache import use_compile_cache
from spade_jax.cli._shared.running import ComputeOptions, parse_changes, summary

MOST_ROWS_PRINTED = 40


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
    target_se: float | None = None,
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
        The folder for the results and figures.
    replications
        How many replications to run.
    seed
        The seed of the random numbers.
    changes
        Change a key of the config, as KEY=TOML_VALUE: sigma=2.0, or 'grid.delta=[0.0, 0.5]'.
    target_se
        Stop early, once every standard error is this small.
    overwrite
        Start again, in place of the run that the folder holds.
    plot
        Draw the figures.
    """
    settings = parse_changes(changes or [])
    use_compile_cache()
    from spade_jax import simulate

    try:
        results = simulate.run(
            study,
            out,
            settings=settings,
            replications=replications,
            seed=seed,
            target_se=target_se,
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
    if plot and (figures := simulate.plot(out)):
        print("Figures:", ", ".join(map(str, figures)))
