"""``spade-jax replay``: look at one replication of a run."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from spade_jax.cli.counts import Whole
from spade_jax.cli.run import parse_changes, use_compile_cache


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
    use_compile_cache()
    from spade_jax import simulate

    print(json.dumps(_plain(simulate.replay(folder, index, point, study=study))))


def _plain(value: Any) -> Any:
    """The value as JSON can hold it: named tuples as objects, and null for NaN and infinity."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else str(value)
