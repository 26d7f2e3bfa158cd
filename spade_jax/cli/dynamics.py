"""``spade-jax dynamics``: decide on priors for a system, from its measured trajectories."""

from itertools import chain
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from spade_jax._disk_cache import disk_cache
from spade_jax.cli.options import DecisionOptions, OptionalWhole, OutputOptions, Reading
from spade_jax.features import Expression, tree
from spade_jax.tables import Table, open_table

RECORDING, MODEL = Parameter(group="The recording"), Parameter(group="The model")


@disk_cache()
def dynamics(
    file: Path,
    /,
    *more_files: Path,
    states: Annotated[str, RECORDING],
    time: Annotated[str | None, RECORDING] = None,
    rate: Annotated[float | None, RECORDING] = None,
    inputs: Annotated[str, RECORDING, Parameter(alias="--input", show_default=False)] = "",
    trial: Annotated[str | None, RECORDING] = None,
    since: Annotated[str | None, RECORDING, Parameter(name="--from")] = None,
    until: Annotated[str | None, RECORDING, Parameter(name="--to")] = None,
    order: Annotated[Literal[1, 2], MODEL] = 1,
    terms: Annotated[str | None, MODEL, Parameter(allow_leading_hyphen=True)] = None,
    degree: Annotated[OptionalWhole, MODEL] = None,
    window: Annotated[OptionalWhole, MODEL] = None,
    covariance: Annotated[Literal["classical", "hc3", "hac", "ar"], MODEL] = "classical",
    bootstrap: Annotated[OptionalWhole, MODEL] = None,
    seed: Annotated[OptionalWhole, MODEL] = None,
    hold: Annotated[bool | None, RECORDING] = None,
    decision: DecisionOptions,
    output: OutputOptions = OutputOptions(),
    reading: Reading = None,
) -> None:
    """Fit equations of motion to noisy trajectories, and decide whether they obey a law.

    A prior is a law's name, such as `lossless`, `hamiltonian` or `conserved`, or relations such
    as `p[sin(q)] = -9.81` and `p[p] <= 0`.

    Parameters
    ----------
    file
        The table: CSV, TSV, aligned text, xlsx, xls, mat, npy, npz, dta or Parquet, gzipped or not.
        To try the command, give example:pendulum.
    more_files
        Tables of further trajectories, with the same columns.
    states
        The measured columns, such as `q, p`: positions before momenta. `theta = deg2rad(angle)`
        names an expression.
    time
        The column of times or dates, or an expression such as `ms / 1000`.
    rate
        Samples per unit of time, for a table without times. No row may have been lost.
    inputs
        The columns of control inputs. A named law does not constrain the terms that use them.
    trial
        The column that labels each row's trajectory.
    since
        Leave out the samples before this time: a number in the units of --time, or a date or
        clock time written as in its column. With --rate, each trajectory starts at 0.
    until
        Leave out the samples after this time. Samples at either end are included.
    order
        2 if the states are positions alone. The velocity of `theta` is then `theta_t`.
    terms
        The terms of every equation, such as `1, sin(theta), theta_t`.
    degree
        In place of --terms: every monomial up to this degree.
    window
        The samples in a window, 12 or more. By default it is chosen from the data.
    covariance
        hc3, hac or ar, if the report warns of the residuals.
    bootstrap
        Take the p-value from this many draws of the wild bootstrap, such as 999.
    seed
        The seed of the bootstrap's draws, 0 by default.
    hold
        Whether the inputs are held from each sample to the next. The data decide by default.
    """
    from spade_jax import features
    from spade_jax.cli.recordings import named_columns, read_trajectories, time_unit
    from spade_jax.dynamics import fit_trajectories

    if (time is None) == (rate is None):
        raise ValueError("Give either --time with the column of times, or the sample --rate.")
    if (terms is None) == (degree is None):
        raise ValueError(
            "Give either --terms, such as '1, q, p, sin(q)', or a polynomial --degree."
        )
    output.check()
    measured, driving = named_columns(states), named_columns(inputs)
    names, input_names = [name for name, _ in measured], [name for name, _ in driving]
    if order == 2:
        names += [f"{name}_t" for name in names]
    if terms is not None:
        _require_declared(terms, names, input_names, order)
        basis = features.from_terms(names, terms, input_names)
    else:
        basis = features.polynomial(names, degree or 0, input_names)
    first = open_table(file, reading)
    _require_measured(first, [column for _, column in measured])
    others = (open_table(path, reading) for path in _distinct([file, *more_files])[1:])
    columns = [column for _, column in measured + driving]
    t, x = read_trajectories(chain([first], others), columns, time, rate, trial, (since, until))
    model = fit_trajectories(
        basis,
        t,
        x,
        decision.priors(),
        order=order,
        window=window,
        rate=rate,
        covariance=covariance,
        bootstrap=bootstrap,
        seed=seed,
        hold=hold,
        time_unit=time_unit(first, time),
        **decision.keywords(),
    )
    output.show(model, model.to_dict())
    if output.plot:
        from spade_jax.report.dynamics import plot_dynamics

        plot_dynamics(model, output.plot)


def _require_declared(terms: str, states: list[str], inputs: list[str], order: int) -> None:
    """Refuse an unknown variable with the option that would declare it."""
    from spade_jax._text import quoted, suggestion
    from spade_jax.dynamics.recording import UNMEASURED
    from spade_jax.features.expression import parse_terms

    known = states + inputs
    for term in parse_terms(terms):
        for name in (name for name in term.variables if name not in known):
            if order == 1 and name.endswith("_t") and name[:-2] in states:
                remedy = f"For the velocity of {quoted(name[:-2])}, add --order 2."
            else:
                remedy = (
                    f"{suggestion(name, known)} If it is another column, list it in --states, or "
                    f"in --inputs if it drives the system.\n{UNMEASURED}"
                )
            raise ValueError(f"Unknown variable {quoted(name)} in {quoted(term.text)}. {remedy}")


def _require_measured(table: Table, states: list[Expression]) -> None:
    """A state that is no column may be misspelt, or may never have been measured."""
    from spade_jax.dynamics.recording import UNMEASURED

    for state in states:
        if type(state.tree) is tree.Variable and state.tree.name not in table:
            try:
                table.position(state.tree.name)
            except ValueError as error:
                raise ValueError(f"In {table.name}: {error}\n{UNMEASURED}") from None


def _distinct(paths: list[Path]) -> list[Path]:
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("A file is given twice, which would count its noise twice. Give it once.")
    return paths
