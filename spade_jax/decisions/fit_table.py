"""Decide on a table: expressions of its columns in, names in the result."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spade_jax._text import quoted
from spade_jax.decisions._regression.problem import Options
from spade_jax.decisions.discover import discover
from spade_jax.decisions.fit import fit
from spade_jax.decisions.names import Names
from spade_jax.decisions.results import Result
from spade_jax.decisions.select import select
from spade_jax.features import parse
from spade_jax.features.expression import parse_terms
from spade_jax.priors.hypothesis import PriorLike
from spade_jax.tables import Table, as_table

Priors = PriorLike | Mapping[str, PriorLike]


class Regression(NamedTuple):
    """A table's complete rows, as the arguments of a decision."""

    Phi: Float[np.ndarray, "n q"]
    z: Float[np.ndarray, "n responses"]
    options: Options


def fit_table(
    data: Any,
    response: str | Iterable[str],
    terms: str | Iterable[str],
    prior: Priors,
    *,
    weights: str | None = None,
    clusters: str | None = None,
    **keywords: Any,
) -> Any:
    """``fit`` on a DataFrame or a dict of columns, with the model and the prior as text.

    ``response``, ``terms`` and ``weights`` are expressions in the columns, and ``clusters`` names
    one. Rows that miss a value in use are dropped with a warning. A dict of named priors runs
    ``select`` with ``nested=True``, or ``discover`` with ``q``. Other keywords are passed on.

    >>> data = {"x": [0, 1, 2, 3], "y": [1.1, 2.9, 5.2, 6.8]}
    >>> result = fit_table(data, "y", "1, x", "[x] = 2")
    >>> result.rejected, {term: round(c, 2) for term, c in result.coefficients["spade"].items()}
    (False, {'1': 1.0, 'x': 2.0})
    """
    table = as_table(data)
    (Phi, z, options), positions = _evaluated(table, response, terms, weights, clusters)
    result = decide(Phi, z, prior, **{**options, **keywords})
    places = {row: table.locate(positions[row]) for row, *_ in result.residuals.outliers}
    return replace(result, residuals=replace(result.residuals, places=places)) if places else result


def decide(Phi: Any, z: Any, prior: Priors, nested: bool = False, **keywords: Any) -> Result:
    """Run ``select`` if ``nested``, ``discover`` if ``q`` is given, and otherwise ``fit``.

    A keyword that is None takes its default. One that the decision would ignore is refused.
    """
    keywords = {name: value for name, value in keywords.items() if value is not None}
    if nested:
        _refuse(keywords, ["q", "method", "gate", "geometry"], "a nested chain")
        return select(Phi, z, _named(prior), **keywords)
    if "q" in keywords:
        _refuse(keywords, ["alpha", "gate", "geometry"], "separate laws, whose level is q")
        return discover(Phi, z, _named(prior), **keywords)
    _refuse(keywords, ["method"], "a single prior without q")
    if isinstance(prior, Mapping):
        if len(prior) != 1:
            raise ValueError(
                f"There are {len(prior)} priors: say how to decide between them.\nFor a chain with "
                "the strictest first use --nested (nested=True), and for separate laws --q 0.1 "
                "(q=0.1).\nTo test them as one prior, join their equations with commas."
            )
        (prior,) = prior.values()
    return fit(Phi, z, prior, **keywords)


def regression(
    data: Any,
    response: str | Iterable[str] | None,
    terms: str | Iterable[str],
    weights: str | None = None,
) -> Regression:
    """Evaluate a model on a table. Without a response, ``z`` has no columns."""
    return _evaluated(as_table(data), response, terms, weights, None)[0]


def _evaluated(
    table: Table,
    response: str | Iterable[str] | None,
    terms: str | Iterable[str],
    weights: str | None,
    clusters: str | None,
) -> tuple[Regression, Int[np.ndarray, " n"]]:
    """The regression, and where its rows are in the table."""
    for name, value in ("weights", weights), ("clusters", clusters):
        if not isinstance(value, str | None):
            raise ValueError(f"{name} must be text here: add it to the table, and give its name.")
    columns = parse_terms(terms)
    if isinstance(response, str) and not response.strip(", "):
        raise ValueError("The response is empty. Give a column, or an expression such as 'log(y)'.")
    responses = () if response is None else parse_terms(response)
    extra = [] if weights is None else [parse(weights)]
    labels = [] if clusters is None else [clusters.strip("`")]
    rows = table.complete_rows([*columns, *responses, *extra], labels)
    Phi, z, given = np.hsplit(rows.values, [len(columns), len(columns) + len(responses)])
    if (negative := np.flatnonzero(given < 0)).size:
        raise ValueError(
            f"The weight {quoted(str(weights))} is negative at "
            f"{table.locate(rows.positions[negative[0]])}.\nA weight is 1 / variance, up to a "
            "common factor; zero leaves the row out."
        )
    owners = [owner.text.replace("`", "") for owner in responses if len(responses) > 1]
    names = Names.of([term.text for term in columns], owners)
    options = Options(names=names, weights=given[:, 0] if extra else None)
    if labels:
        options["clusters"] = rows.labels[labels[0]]
    return Regression(Phi, z, options), rows.positions


def _named(prior: Priors) -> Mapping[str, PriorLike]:
    if isinstance(prior, Mapping):
        return prior
    return {prior if isinstance(prior, str) else "prior": prior}


def _refuse(keywords: Mapping[str, Any], names: Iterable[str], decision: str) -> None:
    for name in names:
        if name in keywords:
            raise ValueError(f"The option {name} does not apply to {decision}. Leave it out.")
