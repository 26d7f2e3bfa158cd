"""``spade-jax fit``: decide on priors for a regression in a table."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from spade_jax.cli._shared.counts import OptionalWhole
from spade_jax.cli._shared.deciding import Covariance, DecisionOptions, OutputOptions, Reading, Text
from spade_jax.cli._shared.running import use_compile_cache
from spade_jax.tables import open_table


def fit(
    file: Path,
    /,
    *,
    response: Text,
    terms: Text,
    decision: DecisionOptions,
    weights: Annotated[str | None, Parameter(group="The noise")] = None,
    covariance: Annotated[Covariance, Parameter(group="The noise")] = "classical",
    lags: Annotated[OptionalWhole, Parameter(group="The noise")] = None,
    clusters: Annotated[str | None, Parameter(group="The noise", alias="--cluster")] = None,
    output: OutputOptions = OutputOptions(),
    reading: Reading = None,
) -> None:
    """Fit a regression to a table, and decide whether to impose a prior on it.

    Parameters
    ----------
    file
        The table: CSV, TSV, text aligned by spaces, or xlsx.
    response
        What to explain, such as `log(cost)`. Several, with commas between, get a variance each.
    terms
        What explains it, such as `1, x, log(y)`. There is no constant unless you list 1.
    weights
        An expression proportional to 1 / variance, such as `1 / error^2`.
    covariance
        hc3 for unequal variance, hac for serial correlation, cluster for rows in groups.
    lags
        For hac: over how many rows the noise is correlated. The default grows with the rows.
    clusters
        For cluster: the column that labels each row's group.
    """
    from spade_jax.decisions import fit_table

    output.check()
    use_compile_cache()
    result = fit_table(
        open_table(file, reading),
        response,
        terms,
        decision.priors(),
        weights=weights,
        covariance=covariance,
        lags=lags,
        clusters=clusters,
        **decision.keywords(),
    )
    output.show(result, result.to_dict())
    if output.plot:
        from spade_jax.report.decision import plot_decision

        plot_decision(result, output.plot)
