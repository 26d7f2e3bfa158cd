"""``fit_table`` for a model that is not linear: a formula, by group or not, or a link."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spade_jax._text import counted, listed, near_miss, option, quoted, warn
from spade_jax.decisions._models.curve_fit import decide_on
from spade_jax.decisions._models.failures import ModelAt
from spade_jax.decisions._models.formulas import (
    Formula,
    Link,
    Rows,
    Start,
    fitted_by_group,
    read_start,
    start_for,
)
from spade_jax.decisions._models.inputs import MAX_STEPS, formula_rows, model_problem, shares_of
from spade_jax.decisions._models.problem import layout_for
from spade_jax.decisions._models.results import Description, ModelResult
from spade_jax.decisions._regression import least_squares
from spade_jax.decisions._regression.model import (
    Model,
    new_design,
    regression,
    require_no_lagged_response,
    table_of,
)
from spade_jax.decisions.names import Names
from spade_jax.decisions.request import Priors, Request
from spade_jax.features import Expression, tree
from spade_jax.features.expression import parse_terms
from spade_jax.features.tree import backticked
from spade_jax.kernels import NoVerdictError
from spade_jax.kernels.models.curve import Layout
from spade_jax.kernels.models.families import Family
from spade_jax.tables import Table
from spade_jax.tables.frames import is_table


def fit_formula(
    table: Table,
    response: str | Iterable[str],
    text: str | Iterable[str],
    prior: Priors,
    start: Start,
    by: str | None,
    noise: Mapping[str, Any],
    keywords: Mapping[str, Any],
    family: Family,
    trials: str | None,
) -> ModelResult:
    """Decide on a nonlinear model. ``noise`` holds the keywords that name the table's columns."""
    if callable(text):
        raise ValueError("A table's model is a formula in text. For a function, use fit_model.")
    guesses, responses = read_start(start), parse_terms(response)
    formula, by = Formula.of(text, guesses), by and by.strip("`")
    _require_readable(formula, table, len(responses))
    # Unless other units are named, each group is a series of its own.
    noise = {**noise, "panel": noise["panel"] or (None if noise["clusters"] else by)}
    columns, y, tries, options, design = _rows(
        table, responses, _inputs(formula), noise, keywords, family, trials
    )
    if str(keywords.get("covariance")).lower() == "ar":
        require_no_lagged_response(table, responses, design.terms)
    codes, groups = (None, ()) if by is None else _groups(table, by, y, len(guesses))
    arrays = start_for(guesses, groups)
    layout = layout_for(arrays, {} if groups else prior)
    if groups:
        layout = layout._replace(
            names=tuple(f"{name}[{group}]" for name in arrays for group in groups)
        )
    described = Description(
        formula,
        layout,
        (columns, codes),
        y[:, 0] if len(responses) == 1 else y,
        partial(_new_rows, formula, design, by, groups),
        tuple(one.text for one in responses),
        groups,
        design.doubts,
        family,
        tries if tries is None or len(responses) > 1 else tries[:, 0],
    )
    request, given = Request.of(prior, keywords)
    steps = given.pop("max_steps", MAX_STEPS)
    problem = model_problem(
        described, arrays, options | given, steps, lambda at: table.locate(at[0])
    )
    if groups:
        ModelAt(problem.curve, problem.start, problem.names).require_finite(problem.locate)
        problem = replace(
            problem, start=fitted_by_group(problem, formula, described.x, described.y.shape)
        )
    return decide_on(problem, described, request)


def fit_linked(
    table: Table,
    response: str | Iterable[str],
    terms: str | Iterable[str],
    prior: Priors,
    noise: Mapping[str, Any],
    keywords: Mapping[str, Any],
    family: Family,
    trials: str | None,
) -> ModelResult:
    """Decide on a Poisson or a logistic regression, whose terms make up the linear predictor."""
    if len(responses := parse_terms(response)) > 1:
        raise ValueError(f"The family {family!r} takes one response. Fit each on its own.")
    columns, y, tries, options, design = _rows(
        table, responses, terms, noise, keywords, family, trials
    )
    link, names = Link(family), Names.of(term.text for term in design.terms)
    shares, tries = y[:, 0], None if tries is None else tries[:, 0]
    used = np.isfinite(shares)
    least_squares.require_residual_df(int(used.sum()) + 1, len(names.terms))
    predictors = least_squares.Rows(columns[used], link.of(shares, tries)[used, None], None)
    guess = least_squares.reduce_rows(predictors, names.terms)
    start = np.linalg.solve(guess.upper, guess.whitened[:, 0])
    layout, inputs = Layout.of(start)._replace(names=names.terms), partial(_new_terms, design)
    labels = (responses[0].text,), (), design.doubts
    described = Description(link, layout, (columns, None), shares, inputs, *labels, family, tries)
    request, given = Request.of(prior, keywords)
    steps = given.pop("max_steps", MAX_STEPS)
    problem = model_problem(
        described, start, options | given, steps, lambda at: table.locate(at[0])
    )
    return decide_on(replace(problem, terms=names), described, request)


def _rows(
    table: Table,
    responses: Sequence[Expression],
    terms: str | Iterable[str],
    noise: Mapping[str, Any],
    keywords: Mapping[str, Any],
    family: Family,
    trials: str | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, dict[str, Any], Model]:
    """The inputs, the values with NaN where left out, their trials, the noise and the design."""
    wanted = [one.text for one in responses] + ([] if trials is None else [f"0 + ({trials})"])
    columns, z, options, design = regression(table, wanted, terms, **noise, keywords=keywords)
    del options["names"]
    if (present := options.pop("present")) is not None:
        z[~present] = np.nan
    if "weights" in options:
        z[options["weights"] == 0] = np.nan
    y, tries = z[:, : len(responses)], None if trials is None else z[:, -1:]
    return columns, *shares_of(y, family, tries, lambda at: table.locate(at[0])), options, design


def _new_terms(design: Model, data: object) -> Rows:
    return new_design(data, design, [term.text for term in design.terms]), None


def _inputs(formula: Formula) -> list[str]:
    """The formula's inputs as the terms of a regression, which needs at least one."""
    leaves = formula.inputs
    return [backticked(v.name) if type(v) is tree.Variable else v.name for v in leaves] or ["1"]


def _require_readable(formula: Formula, table: Table, responses: int) -> None:
    if len(formula.expressions) != responses:
        raise ValueError(
            f"There are {counted(len(formula.expressions), 'formula')} for "
            f"{counted(responses, 'response')}.\nWith a start, give one formula for each response, "
            "with its parameters written out, as in 'a + b * exp(-k * t)'."
        )
    for name in formula.parameters:
        if name in table.columns:
            raise ValueError(
                f"{quoted(name)} is both a parameter and a column. Call the parameter otherwise."
            )
    for leaf in formula.inputs:
        if type(leaf) is tree.Variable and leaf.name not in table:
            raise ValueError(
                f"{quoted(leaf.name)} in the formula is neither a column nor a parameter."
                f"{near_miss(leaf.name, [*table.columns, *formula.parameters])}\nThe columns are "
                f"{listed(table.columns)}. If it is a parameter, add a guess to {option('start')}."
            )


def _groups(table: Table, by: str, y: np.ndarray, size: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's group, among those that have data. A row without a label loses its ``y``."""
    codes, levels = table.labels(by)
    if (unlabelled := (codes < 0) & np.isfinite(y[:, 0])).any():
        warn(
            f"Dropped {unlabelled.sum():,} of {len(table):,} rows with a missing value in "
            f"{quoted(by)}; the first is {table.locate(int(unlabelled.argmax()))}. To keep a label "
            f"such as NA, list the missing ones with {option('missing')}."
        )
        y[unlabelled] = np.nan
    seen, counts = np.unique(codes[np.isfinite(y[:, 0])], return_counts=True)
    if not seen.size:
        raise ValueError(f"There are no rows to use: every row misses a value in {quoted(by)}.")
    if short := [levels[code] for code in seen[counts * y.shape[1] < size]]:
        raise NoVerdictError(
            f"The groups {listed(short)} of {quoted(by)} have fewer values than the {size} "
            "parameters, which are then not identified.\nLeave them out, or use other groups."
        )
    return np.minimum(np.searchsorted(seen, codes), len(seen) - 1), tuple(
        levels[code] for code in seen
    )


def _new_rows(
    formula: Formula, design: Model, by: str | None, groups: tuple[str, ...], data: object
) -> Rows:
    """The inputs and the groups of a new table. A row that misses either gives NaN."""
    if by is None and not is_table(data) and not isinstance(data, str | os.PathLike):
        return formula_rows(formula, data)
    table = table_of(data)
    columns = new_design(table, design, ())
    if by is None:
        return columns, None
    codes, levels = table.labels(by)
    if unseen := [
        levels[code] for code in np.unique(codes[codes >= 0]) if levels[code] not in groups
    ]:
        raise ValueError(
            f"The fit has seen no row with {listed(unseen)} in {quoted(by)}, so it has no "
            f"parameters there.\nIts groups are {listed(groups)}."
        )
    places = np.array([groups.index(level) if level in groups else 0 for level in levels] + [0])
    return np.where(codes[:, None] < 0, np.nan, columns), places[codes]
