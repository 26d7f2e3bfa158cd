"""``spade-jax reproduce``: every study, figure and table of the paper."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from spade_jax._disk_cache import disk_cache
from spade_jax.cli._shared.counts import OptionalWhole
from spade_jax.cli._shared.running import ComputeOptions, summary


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
