"""``spade-jax pde``: decide on laws for a partial differential equation, from a measured field."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from spade_jax._disk_cache import disk_cache
from spade_jax.cli.options import DecisionOptions, OutputOptions, Reading

FIELD, MODEL = Parameter(group="The field"), Parameter(group="The model")


@disk_cache()
def pde(
    file: Path,
    /,
    *,
    terms: Annotated[str, MODEL, Parameter(allow_leading_hyphen=True)],
    order: Annotated[Literal[1, 2], MODEL] = 1,
    window: Annotated[str | None, MODEL] = None,
    fields: Annotated[str | None, FIELD, Parameter(alias="--field")] = None,
    axes: Annotated[str | None, FIELD] = None,
    decision: DecisionOptions,
    output: OutputOptions = OutputOptions(),
    reading: Reading = None,
) -> None:
    """Fit a partial differential equation to a noisy field, and decide whether it obeys a law.

    A prior is a law's name, such as `conserved(u)`, `mirror(x)`, `galilean` or `isotropic`, or
    relations such as `[u_xx] = 0.1`.

    Parameters
    ----------
    file
        Arrays in an npz or mat file, or a table with a row for each point of the grid. To try the
        command, give example:dye.
    terms
        The terms of every equation, such as `u, u*u_x, u_xx, (u^3)_x`.
    order
        2 if the left side is u_tt, and not u_t.
    window
        The samples in a window along some axes, such as `t = 16, x = 24`. By default they are
        chosen from the data.
    fields
        The measured arrays or columns, such as `h, u = speed`. By default they are those that the
        terms name. If that is none, the only one is called u.
    axes
        The coordinates, such as `x = position, t`. By default they are those called t, x, y and z.
        If two have the same length, list them in the order of the arrays' axes.
    """
    from spade_jax.cli.grids import read_fields, read_window
    from spade_jax.dynamics import fit_pde

    output.check()
    values, coordinates = read_fields(file, reading, fields, axes, terms)
    result = fit_pde(
        values,
        coordinates,
        terms,
        decision.priors(),
        order=order,
        window=None if window is None else read_window(window),
        **decision.keywords(),
    )
    output.show(result, result.to_dict())
    if output.plot:
        from spade_jax.report.dynamics import plot_pde

        plot_pde(result, output.plot)
