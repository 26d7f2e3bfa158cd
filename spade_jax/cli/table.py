"""``spade-jax table``: print a stored run as a table for a paper."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter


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
    print((results.to_latex if format == "latex" else results.to_markdown)(*metric or ()), end="")
