"""``spade-jax replay``: look at one replication of a run."""

import json
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from spade_jax._disk_cache import disk_cache
from spade_jax._text import plain
from spade_jax.cli._shared.counts import Whole
from spade_jax.cli._shared.running import parse_changes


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
