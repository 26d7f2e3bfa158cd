"""A lag of the response among the terms holds past noise, which some models cannot bear."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from spade_jax._text import Objection, quoted
from spade_jax.features import Expression, tree
from spade_jax.tables import Table
from spade_jax.tables.columns import looked_up
from spade_jax.tables.timeline import Timeline

# With G groups of T rows, Nickell's (1981) bias is at least sqrt(G / T) standard errors for a
# coefficient that is not negative. Half of one takes a test at 5% to 8%.
NOTABLE_BIAS = 0.5


def require_no_lagged_response(
    table: Table, responses: Sequence[Expression], terms: Sequence[Expression]
) -> None:
    """Generalised least squares needs terms that do not depend on past noise."""
    for term in _lagged_responses(table, responses, terms):
        raise ValueError(
            f"The term {quoted(term.text)} holds the response's past noise, which the "
            "covariance 'ar' does not allow.\nUse the classical covariance, and add lags until "
            "the report shows no serial correlation."
        )


def short_panel_cautions(
    table: Table,
    responses: Sequence[Expression],
    terms: Sequence[Expression],
    factors: Mapping[str, Collection[str]],
    timeline: Timeline,
) -> Iterator[str]:
    """A warning for each factor that gives many short series a level of their own."""
    if not factors or (term := next(_lagged_responses(table, responses, terms), None)) is None:
        return
    order = np.concatenate(timeline.series())
    products = (own for own in terms if len(tree.levels_of(own.tree)) == len(own.variables))
    intercepts = {leaf.column for own in products for leaf in tree.levels_of(own.tree)}
    for name, levels in factors.items():
        length = len(table) / len(levels)
        lasts = np.mean(np.diff(table.labels(name).codes[order]) == 0) >= 0.5
        if name in intercepts and lasts and len(levels) / length > NOTABLE_BIAS**2:
            yield Objection(
                f"Do not trust this verdict: each level of {quoted(name)} has about {length:.0f} "
                f"rows, so beside it the coefficient of {quoted(term.text)} is too low by "
                f"{1 / length:.2g} or so (Nickell's bias). No covariance mends that. Leave out the "
                "factor if its levels do not differ, or use a method for dynamic panels."
            )


def _lagged_responses(
    table: Table, responses: Sequence[Expression], terms: Sequence[Expression]
) -> Iterator[Expression]:
    def columns(node: tree.Node) -> set[int]:
        leaves = [leaf for leaf in tree.walk(node) if isinstance(leaf, tree.Variable)]
        inner = [columns(leaf.argument) for leaf in leaves if isinstance(leaf, tree.Series)]
        plain = {table.position(leaf.name) for leaf in leaves if type(leaf) is tree.Variable}
        return plain.union(*inner)

    explained = set().union(*(columns(looked_up(own, table.columns).tree) for own in responses))
    for term in terms:
        leaves = tree.walk(looked_up(term, table.columns).tree)
        lags = (leaf for leaf in leaves if isinstance(leaf, tree.Series) and leaf.function == "lag")
        if any(columns(leaf.argument) & explained for leaf in lags):
            yield term
