"""``spade-jax plan``: what a table's design can detect, and what imposing a prior risks."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from spade_jax._disk_cache import disk_cache
from spade_jax.cli._shared.deciding import OutputOptions, Reading, Text, named_prior
from spade_jax.tables import open_table


@disk_cache()
def plan(
    file: Path,
    /,
    *,
    terms: Text,
    prior: Text,
    sigma: float | None = None,
    response: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    violation: float | None = None,
    gap: float | None = None,
    alpha: float = 0.05,
    power: float = 0.8,
    gate: bool = True,
    rule: Literal["stein", "minimax"] = "stein",
    weights: str | None = None,
    output: OutputOptions = OutputOptions(),
    reading: Reading = None,
) -> None:
    """Say which violations of a prior a design can detect, and how many rows smaller ones need.

    Parameters
    ----------
    file
        A table with a row for each measurement, made or planned.
    terms
        The model's terms, such as `1, x, log(y)`.
    prior
        Equations between coefficients, such as `[x] + [log(y)] = 1`.
    sigma
        The standard deviation of the noise. Without this or --response, it is taken to be 1.
    response
        Pilot measurements to estimate sigma from, such as `log(cost)`.
    violation
        Count the rows that detect this root mean square shift in the fitted values. Without this
        or --gap, they are counted for a half, a quarter and a tenth of the detectable violation.
    gap
        Count the rows that detect this difference between the two sides of an equation.
    alpha
        The level of the test.
    power
        The chance of rejecting that counts as detecting.
    gate
        With --no-gate, give the risk of shrinking whatever the test says.
    rule
        The rule whose risk is given. minimax has the least regret at the worst violation.
    weights
        An expression proportional to 1 / variance. Sigma is then that of a row of weight 1.
    """
    from spade_jax.decisions.fit_table import plan_table

    output.check()
    found = plan_table(
        open_table(file, reading),
        response,
        terms,
        named_prior(prior)[1],
        weights,
        sigma=sigma,
        violation=violation,
        gap=gap,
        alpha=alpha,
        power=power,
        gate=gate,
        rule=rule,
    )
    output.show(found, found.to_dict())
    if output.plot:
        from spade_jax.report.planning import plot_plan

        plot_plan(found, output.plot)
