"""A model in a table's columns, as the arguments of a decision and as the design of new rows."""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spade_jax._checks import real_array, require_memory
from spade_jax._text import Objection, listed, printable, quoted, warn
from spade_jax.decisions._regression.least_squares import MEANINGS
from spade_jax.decisions._regression.levels import Absorption, absorb, large_factors
from spade_jax.decisions.names import Names
from spade_jax.features import Expression, parse, tree
from spade_jax.features.expression import parse_terms
from spade_jax.tables import Evaluation, Table, as_table, open_table
from spade_jax.tables.evaluation import expand_factors
from spade_jax.tables.frames import as_frame, is_table
from spade_jax.tables.table import looked_up
from spade_jax.tables.timeline import Chronology, Spacing, order_doubts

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
    timeline: Chronology,
) -> Iterator[str]:
    """A warning for each factor that gives many short series a level of their own."""
    if not factors or (term := next(_lagged_responses(table, responses, terms), None)) is None:
        return
    order = np.concatenate(timeline.series())
    products = (one for one in terms if len(tree.levels_of(one.tree)) == len(one.variables))
    intercepts = {leaf.column for one in products for leaf in tree.levels_of(one.tree)}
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

    explained = set().union(*(columns(looked_up(one, table.columns).tree) for one in responses))
    for term in terms:
        leaves = tree.walk(looked_up(term, table.columns).tree)
        lags = (leaf for leaf in leaves if isinstance(leaf, tree.Series) and leaf.function == "lag")
        if any(columns(leaf.argument) & explained for leaf in lags):
            yield term


class Model(NamedTuple):
    """The terms with each factor expanded, and the levels that were seen."""

    terms: tuple[Expression, ...]
    levels: dict[str, frozenset[str]]
    within: str | None  # the column of units or clusters, which lags do not cross
    missing: Sequence[str] | None
    doubts: tuple[str, ...] = ()  # that only the table shows
    time: str | None = None
    spacing: Spacing | None = None
    absorption: Absorption | None = None  # of factors with many levels
    nested_levels: int = 0  # those of factors whose every level lies within one cluster


class Regression(NamedTuple):
    """A table as the arguments of a decision. Rows that miss a value are not ``present``."""

    Phi: Float[np.ndarray, "n q"]
    z: Float[np.ndarray, "n responses"]
    options: dict[str, Any]
    model: Model


def table_of(data: Any) -> Table:
    """A table from a path, or from anything with named columns."""
    return open_table(data) if isinstance(data, str | os.PathLike) else as_table(data)


def regression(
    table: Table,
    response: str | Iterable[str] | None,
    terms: str | Iterable[str],
    weights: str | None = None,
    clusters: str | None = None,
    errors: str | float | None = None,
    *,
    time: str | None = None,
    panel: str | None = None,
    prior: object = None,
    keywords: Mapping[str, Any] | None = None,
) -> Regression:
    """Evaluate a model on a table. Without a response, ``z`` has no columns.

    Given the ``prior`` and the ``keywords`` of the decision, large factors may be absorbed.
    """
    keywords = dict(keywords or {})
    covariance = str(keywords.get("covariance")).lower()
    errors = repr(float(errors)) if isinstance(errors, int | float) else errors
    given = {"weights": weights, "errors": errors}
    given |= {"clusters": clusters, "time": time, "panel": panel}
    for name, value in given.items():
        if not isinstance(value, str | None):
            raise ValueError(f"{name} must be text here: add it to the table, and give its name.")
    if isinstance(response, str) and not response.strip(", "):
        raise ValueError("The response is empty. Give a column, or an expression such as 'log(y)'.")
    written, responses = parse_terms(terms), () if response is None else parse_terms(response)
    scales = {
        name: parse(text)
        for name, text in (("weights", weights), ("errors", errors))
        if text is not None
    }
    clusters, time, panel = (text and text.strip("`") for text in (clusters, time, panel))
    evaluation = Evaluation(table, panel or clusters, time)
    labelled = filter(None, [clusters, panel])
    rows = evaluation.complete_rows([*written, *responses, *scales.values()], labelled)

    def filled(expressions: Sequence[Expression], blank: float = 0) -> np.ndarray:
        values = evaluation.values(expressions, rows)
        if len(rows) < len(table):
            values, known = np.full((len(table), len(expressions)), blank, float), values
            values[rows] = known
        return values

    options: dict[str, Any] = {}
    for name, expression in scales.items():
        options[name] = filled([expression], float(name == "errors"))[:, 0]
        bad = np.flatnonzero(options[name] <= 0 if name == "errors" else options[name] < 0)
        if bad.size:
            fault = "negative" if options[name][bad[0]] else "zero"
            raise ValueError(
                f"The {name[:-1]} {quoted(expression.text)} is {fault} at {table.locate(bad[0])}."
                f"\n{MEANINGS[name]}"
            )
    counted = rows
    if weights is not None and options["weights"].any():
        counted = np.flatnonzero(options["weights"])
    columns = parse_terms(expand_factors(written, table, counted))
    timeline = evaluation.timeline
    if clusters:
        options["clusters"] = table.labels(clusters).codes
    if time or panel:
        options["time"] = timeline.steps
        options["panel"] = timeline.units if evaluation.within else None
    options["present"] = np.isin(np.arange(len(table)), rows) if len(rows) < len(table) else None
    factors = {
        leaf.column for term in written for leaf in tree.levels_of(term.tree) if leaf.label is None
    }
    labels = {name: table.labels(name) for name in sorted(factors)}
    levels = {
        name: frozenset(column.levels[code] for code in np.unique(column.codes[counted]))
        for name, column in labels.items()
    }
    doubts = [*short_panel_cautions(table, responses, written, levels, timeline)]
    if time is None:
        doubts[:0] = _order_doubts(evaluation, list(levels), covariance, panel is not None)
    z, names, absorption = filled(responses), [term.text for term in columns], None
    choice = large_factors(columns, prior, keywords | {"clusters": clusters}, len(responses))
    if choice and (found := absorb(columns, choice, evaluation, counted, z, options)):
        Phi, absorption = found
        names, options["absorbed"] = absorption.names, absorption.stand_ins.absorbed
    else:
        job = f"A design of {len(columns):,} terms"
        require_memory(3 * len(table) * len(columns), job, "Merge rare levels, or drop terms.")
        Phi = filled(columns)
    owners = [owner.text.replace("`", "") for owner in responses if len(responses) > 1]
    options["names"] = Names.of(names, owners)
    order = time, timeline.spacing
    model = Model(columns, levels, evaluation.within, table.missing, (*doubts,), *order, absorption)
    if clusters:
        pairs = (
            np.unique([x.codes[counted], options["clusters"][counted]], axis=1)
            for x in labels.values()
        )
        nested = [pair.shape[1] - 1 for pair in pairs if len(set(pair[0])) == pair.shape[1]]
        model = model._replace(nested_levels=max(nested, default=0))
    return Regression(Phi, z, options, model)


def _order_doubts(
    evaluation: Evaluation, factors: Sequence[str], covariance: str, has_panel: bool
) -> list[str]:
    """The first warning that the rows are not in the order that a lag or a covariance assumes."""
    users = {quoted(name): timeline for name, timeline in evaluation.lagged.items()}
    if covariance in ("hac", "ar"):
        users[f"The covariance {quoted(covariance)}"] = evaluation.timeline
    distinct = {series.units.tobytes(): (name, series) for name, series in reversed(users.items())}
    for name, timeline in distinct.values():
        if found := order_doubts(evaluation.table, timeline, factors, name, has_panel):
            return found
    return []


def new_design(data: Any, model: Model | None, terms: Sequence[str]) -> Float[np.ndarray, "n q"]:
    """The design of new rows, from a table or as it is given."""
    if model is not None and (is_table(data) or isinstance(data, str | os.PathLike)):
        table = table_of(data)
        table.missing = table.missing or model.missing
        _require_seen_levels(table, model)
        leaves = (leaf for term in model.terms for leaf in tree.walk(term.tree))
        if not any(isinstance(leaf, tree.Series) for leaf in leaves):
            return Evaluation(table).values(model.terms)
        within, time = (
            name if name and name in table else None for name in (model.within, model.time)
        )
        if within != model.within:
            warn(
                f"The table has no column {quoted(model.within or '')}, so its rows are taken as "
                "one series. If they are of several, add that column."
            )
        if time != model.time:
            warn(
                f"The table has no column {quoted(model.time or '')}, so its rows are taken as "
                "successive steps. If they are not, add that column."
            )
        return Evaluation(table, within, time, model.spacing).values(model.terms)
    if is_table(data):
        data = as_frame(data)
        labels = [printable(str(label)) for label in data.columns]
        if set(terms) <= set(labels):
            data = data.iloc[:, [labels.index(term) for term in terms]]
        elif set(terms) & set(labels):
            absent = [term for term in terms if term not in labels]
            raise ValueError(f"The table lacks the columns {listed(absent)}. Add them.")
    design = real_array(data, "Phi").astype(float)
    if design.ndim != 2 or design.shape[1] != len(terms):
        raise ValueError(
            f"Phi has shape {design.shape}. It must have a row for each prediction, and the "
            f"{len(terms)} columns {listed(terms)}."
        )
    return design


def _require_seen_levels(table: Table, model: Model) -> None:
    for column, seen in model.levels.items():
        codes, levels = table.labels(column)
        if unseen := [
            levels[code] for code in np.unique(codes[codes >= 0]) if levels[code] not in seen
        ]:
            raise ValueError(
                f"The fit has seen no row with {listed(unseen)} in {quoted(column)}, so it has no "
                f"coefficient there.\nIts levels are {listed(sorted(seen))}."
            )
