"""Decide on a table: expressions of its columns in, names in the result."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

from spade_jax._checks import row_labels
from spade_jax._text import option
from spade_jax.decisions._models.formulas import Start
from spade_jax.decisions._regression.least_squares import warn_of_closed_gaps
from spade_jax.decisions._regression.model import regression, require_no_lagged_response, table_of
from spade_jax.decisions.fit_formula import fit_formula, fit_linked
from spade_jax.decisions.plan import Plan, plan
from spade_jax.decisions.request import Priors, Request
from spade_jax.features.expression import parse_terms
from spade_jax.kernels.models.families import checked_family
from spade_jax.priors.hypothesis import PriorLike
from spade_jax.tables.files import missing_cells


def fit_table(
    data: Any,
    response: str | Iterable[str],
    terms: str | Iterable[str],
    prior: Priors,
    *,
    weights: str | None = None,
    clusters: str | None = None,
    errors: str | float | None = None,
    time: str | None = None,
    panel: str | None = None,
    missing: str | Iterable[Any] | None = None,
    start: Start | None = None,
    by: str | None = None,
    family: str | None = None,
    trials: str | int | None = None,
    **keywords: Any,
) -> Any:
    """``fit`` on a table, with the model and the prior as text.

    Rows that miss a value in use are dropped with a warning. When two factors are multiplied, a
    pair of levels that never occurs gets no coefficient.

    A factor of 500 levels or more is absorbed: the fit is the same, but no column is made for each
    level, so it takes seconds (``benchmarks/many_levels.py`` times it). The prior must then be
    text. It may name single levels, but may set the whole factor to zero only with the classical
    covariance and one response. Other covariances absorb a factor from 2,000 levels on, and give
    its levels no standard errors. ``cr2`` and the bootstrap do so only if each level lies within
    one cluster. ``ar``, ``multivariate`` and the Euclidean geometry absorb none, and take minutes
    for thousands of levels.

    Args:
        data: A file's path; a table from pandas, Polars, pyarrow, astropy or xarray; or a dict of
            columns. A named index counts as a column, and an unnamed one of dates as ``index``. A
            masked cell is missing. A categorical column is never a number: write ``C(column)``.
        response: An expression in the columns, such as ``log(y)``, or several.
        terms: Expressions such as ``1, x, C(site)*x, lag(y, 1)``. List 1 for a constant.
        prior: Text such as ``[x] = 2``, or a prior. A dict of named ones runs ``select`` with
            ``nested=True``, or ``discover`` with ``q``.
        weights: An expression proportional to 1 / variance.
        clusters: The column of each row's group. Without ``panel``, lags stay within a group.
        errors: An expression for the known standard deviations.
        time: The column of each row's time, as numbers or dates. ``lag`` and the covariances
            ``hac`` and ``ar`` then follow it, in place of the order of the rows, and respect gaps.
        panel: The column of each row's unit, such as a firm. Each unit is a series of its own.
        missing: The cells that mean a missing value, such as ``"-999, ?"``.
        start: A guess at each parameter of a nonlinear model, such as ``{"Vm": 200, "K": 0.05}``.
            ``terms`` is then its formula, such as ``Vm * conc / (K + conc)``, and the prior is on
            the parameters, as for ``fit_model``.
        by: With ``start``, the column of groups that each get their own parameters. The prior
            ``shared(K)`` says that K is the same in all of them.
        family: ``"poisson"`` for counts, or ``"binomial"`` for successes. A formula then gives the
            mean count or the chance. Without a start, the terms make up its logarithm or its logit.
        trials: For the binomial family, an expression for how many each count is out of.
        **keywords: Those of ``fit``, ``select`` or ``discover``.

    Returns:
        The result of that decision, which can ``predict`` from a table.

    >>> data = {"x": [0, 1, 2, 3], "y": [1.1, 2.9, 5.2, 6.8]}
    >>> result = fit_table(data, "y", "1, x", "[x] = 2")
    >>> result.rejected, {term: round(c, 2) for term, c in result.coefficients["spade"].items()}
    (False, {'1': 1.0, 'x': 2.0})
    """
    table = table_of(data)
    if missing is not None:
        table.missing = missing_cells(missing)
    response = response if isinstance(response, str) else list(response)
    noise = {"weights": weights, "clusters": clusters, "errors": errors}
    noise |= {"time": time, "panel": panel}
    if not isinstance(trials, str | Real | None):
        raise ValueError("trials must be text here: add them to the table, and give their name.")
    likelihood = checked_family(family, trials, noise | keywords)
    trials = None if trials is None else str(trials)
    if start is not None:
        return fit_formula(
            table, response, terms, prior, start, by, noise, keywords, likelihood, trials
        )
    if by is not None:
        raise ValueError(
            f"{option('by')} is for a formula with parameters, which needs {option('start')}.\n"
            "In a linear model, give each group its own coefficient with a term such as C(site)*x."
        )
    if likelihood != "normal":
        return fit_linked(table, response, terms, prior, noise, keywords, likelihood, trials)
    covariance = str(keywords.get("covariance")).lower()
    Phi, z, options, model = regression(
        table,
        response,
        terms,
        weights,
        clusters,
        errors,
        time=time,
        panel=panel,
        prior=prior,
        keywords=keywords,
    )
    if time is None and panel is None and not model.doubts:
        warn_of_closed_gaps(row_labels(data), covariance, dates=False)
    if covariance == "ar":
        require_no_lagged_response(table, parse_terms(response), model.terms)
    request, keywords = Request.of(prior, keywords)
    if model.absorption and (on_stand_ins := model.absorption.prior):
        request = request._replace(priors=on_stand_ins)
    options |= keywords | {"model": model, "locate": table.locate}
    return request.on(request.regression(Phi, z, **options))


def plan_table(
    data: Any,
    response: str | None,
    terms: str,
    prior: PriorLike,
    weights: str | None,
    **keywords: Any,
) -> Plan:
    """``plan`` on a table's complete rows."""
    Phi, z, options, _ = regression(table_of(data), response, terms, weights)
    rows = slice(None) if options["present"] is None else options["present"]
    given = None if weights is None else options["weights"][rows]
    pilot = None if response is None else z[rows]
    return plan(Phi[rows], prior, z=pilot, weights=given, names=options["names"], **keywords)
