"""The commands on a table: ``fit`` decides on priors, and ``plan`` says what a design detects."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from spade_jax._disk_cache import disk_cache
from spade_jax.cli.options import (
    Covariance,
    DecisionOptions,
    OptionalWhole,
    OutputOptions,
    Reading,
    Text,
    named_prior,
)
from spade_jax.tables import open_table


@disk_cache()
def fit(
    file: Path,
    /,
    *,
    response: Text,
    terms: Text,
    decision: DecisionOptions,
    start: Annotated[str | None, Parameter(group="A nonlinear model")] = None,
    by: Annotated[str | None, Parameter(group="A nonlinear model")] = None,
    max_steps: Annotated[OptionalWhole, Parameter(group="A nonlinear model")] = None,
    time: Annotated[str | None, Parameter(group="The order of the rows")] = None,
    panel: Annotated[str | None, Parameter(group="The order of the rows")] = None,
    family: Annotated[
        Literal["normal", "poisson", "binomial"], Parameter(group="The noise")
    ] = "normal",
    trials: Annotated[str | None, Parameter(group="The noise")] = None,
    weights: Annotated[str | None, Parameter(group="The noise")] = None,
    covariance: Annotated[Covariance, Parameter(group="The noise")] = "classical",
    lags: Annotated[OptionalWhole, Parameter(group="The noise")] = None,
    clusters: Annotated[str | None, Parameter(group="The noise", alias="--cluster")] = None,
    errors: Annotated[str | None, Parameter(group="The noise")] = None,
    bootstrap: Annotated[OptionalWhole, Parameter(group="The noise")] = None,
    seed: Annotated[OptionalWhole, Parameter(group="The noise")] = None,
    output: OutputOptions = OutputOptions(),
    reading: Reading = None,
) -> None:
    """Fit a regression to a table, and decide whether to impose a prior on it.

    Parameters
    ----------
    file
        The table: CSV, TSV, aligned text, xlsx, xls, mat, npy, npz, dta or Parquet, gzipped or not.
        To try the command, give example:costs.
    response
        The column or expression to explain, such as `log(cost)`. Separate several with commas.
    terms
        The model's terms, such as `1, log(x), C(site), lag(y)`. For a constant, list 1.
        With --start, a formula such as `Vm * conc / (K + conc)`.
    start
        A guess at each parameter of the formula, such as `Vm=200, K=0.05`. The prior is then on
        these, such as `K = 0.06`.
    by
        The column of groups that each get their own parameters. The prior `shared(K)` says that
        K is the same in all of them.
    max_steps
        The most steps in one search, 1,000 by default.
    time
        The column of each row's time, as numbers or dates. lag, hac and ar then follow it, and
        respect its gaps. Otherwise they take the rows as they come.
    panel
        The column of each row's unit, such as a firm. Each unit is a series of its own.
    family
        poisson for counts, binomial for successes. A formula then gives the mean count or the
        chance. Without --start, the terms make up its logarithm or its logit.
    trials
        For binomial: the column, or the number, of trials that each count is out of. 1 by default.
    weights
        An expression proportional to 1 / variance, such as `1 / error^2`.
    covariance
        hc3 for unequal variance, ar for serial correlation, cluster or cr2 for rows in groups.
    lags
        For ar, its order, chosen from the data by default. For hac, its bandwidth in steps.
    clusters
        For cluster and cr2: the column that labels each row's group.
    errors
        An expression for the known standard deviation of each row. The test is then chi-square.
    bootstrap
        Take the p-value from this many draws of the wild bootstrap, such as 999.
    seed
        The seed of the bootstrap's draws, 0 by default.
    """
    from spade_jax.decisions import fit_table

    output.check()
    result = fit_table(
        open_table(file, reading),
        response,
        terms,
        decision.priors(),
        start=start,
        by=by,
        family=family,
        trials=trials,
        max_steps=max_steps,
        time=time,
        panel=panel,
        weights=weights,
        covariance=covariance,
        lags=lags,
        clusters=clusters,
        errors=errors,
        bootstrap=bootstrap,
        seed=seed,
        **decision.keywords(),
    )
    output.show(result, result.to_dict())
    if output.plot:
        from spade_jax.report.decision import plot_decision

        plot_decision(result, output.plot)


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
        from spade_jax.report.decision import plot_plan

        plot_plan(found, output.plot)
