"""Decide on a prior for a model that is nonlinear in its parameters."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from spade_jax._checks import mask_of, real_array, require_finite, require_same_rows
from spade_jax._text import warn
from spade_jax.decisions._models.curve_fit import decide_on
from spade_jax.decisions._models.formulas import Formula, read_start, start_for
from spade_jax.decisions._models.inputs import (
    MAX_STEPS,
    as_arrays,
    formula_rows,
    function_inputs,
    labelled_parts,
    masked_values,
    model_problem,
    shares_of,
)
from spade_jax.decisions._models.problem import layout_for
from spade_jax.decisions._models.results import Description
from spade_jax.decisions.request import Priors, Request
from spade_jax.kernels.internals.tracing import ModelFunction
from spade_jax.kernels.models.curve import (
    Layout,
    flat_keywords,
    in_parts,
    keywords_in_parts,
    shaped_values,
)
from spade_jax.kernels.models.families import checked_family
from spade_jax.kernels.priors.prior import checked_names


def fit_model(
    model: ModelFunction | str,
    x: PyTree,
    y: ArrayLike,
    start: PyTree,
    prior: Priors,
    alpha: float | None = None,
    *,
    names: Sequence[str] | None = None,
    max_steps: int = MAX_STEPS,
    family: str = "normal",
    trials: ArrayLike | None = None,
    **keywords: Any,
) -> Any:
    """Fit ``y = model(params, x) + noise``, and impose the prior as far as the data allow.

    The model is fitted freely and under the prior, in float64, and the F test compares the two.
    The test is approximate, and better the smaller the noise.

    Args:
        model: A JAX function ``model(params, x)``, whose value has the shape of ``y``. Or a
            formula such as ``"a * exp(-k * t)"``.
        x: The model's second argument, whose integers become floats unless it needs them as they
            are. For a formula, a dict or a data frame with a column for each of its inputs, or an
            array if it has only one.
        y: The measurements, in any shape. They share one variance, unless weights say otherwise.
            Those that are NaN or masked, or whose input is masked, are left out with a warning.
            Complex ones are fitted as their real and imaginary parts.
        start: A guess at the parameters: an array, or any pytree such as a dict.
        prior: Text in the parameters' names, such as ``"n = 1"``, ``"k1 * k2 = 1"`` or
            ``"offset >= 0"``, or a prior. A dict of named linear ones runs ``select`` with
            ``nested=True``, or ``discover`` with ``q``.
        alpha: The level of the test, 0.05 by default.
        names: Those of the entries of an array start, by default ``theta[0]``, ``theta[1]``...
        max_steps: The most steps in one search. A fit that fails is tried twice more.
        family: ``"poisson"`` if ``y`` are counts and the model gives their means, or ``"binomial"``
            if they are successes and it gives their chances. The fits then maximise the likelihood,
            and ``f_statistic`` is the likelihood ratio's chi-square over its degrees of freedom.
        trials: For the binomial family, how many each value is out of. By default, one.
        **keywords: Those of ``fit``, ``select`` or ``discover``. An array such as ``weights`` may
            have an entry for each value, each row or each column of ``y``.

    Returns:
        The result of that decision, which is also a `ModelResult`. It prints as a report.

    Raises:
        NoVerdictError: A fit did not converge, or a parameter is not identified or vanishes under
            the prior. The message names the parameter.

    >>> t, y = [0, 1, 2, 3, 4], [2.1, 1.2, 0.7, 0.5, 0.25]
    >>> result = fit_model("size * exp(-rate * t)", t, y, {"size": 1, "rate": 1}, "rate = 0.5")
    >>> result.rejected, {name: round(value, 2) for name, value in result.params.items()}
    (False, {'size': 2.06, 'rate': 0.5})
    """
    scales = {
        name: keywords.get(name) for name in ("weights", "errors", "clusters", "time", "panel")
    }
    require_same_rows(**labelled_parts(x), y=y, trials=trials, **scales)
    likelihood = checked_family(family, trials, keywords)
    if isinstance(model, str):
        start = start_for(read_start(start), ())
        model = Formula.of(model, start)
    with jax.enable_x64(True):
        start = as_arrays(start.to_dict() if hasattr(start, "iloc") else start)
        layout = layout_for(start, prior)
    if names is not None:
        if Layout.of(start).has_names:
            raise ValueError("start already names the parameters. Leave names out.")
        layout = layout._replace(names=checked_names(list(names), len(layout.names)) or ())
    request, keywords = Request.of(prior, keywords | {"alpha": alpha})
    inputs: Callable[[object], PyTree] = partial(function_inputs, model, layout)
    if isinstance(model, Formula):
        inputs = partial(formula_rows, model)
    if is_complex := np.iscomplexobj(y):
        keywords = keywords_in_parts(keywords, np.shape(y))
        y = _in_parts_with_its_mask(y)
    values = np.atleast_1d(real_array(y, "y")).astype(float)
    lacks_input = masked_values(model, layout, start, x, values.shape)
    values[_left_out(values, mask_of(y), lacks_input, keywords)] = np.nan
    require_finite(np.where(np.isnan(values), 0, values), "y")
    values, tries = shares_of(values, likelihood, trials, _place_in_y)
    described = Description(
        model,
        layout,
        inputs(x),
        values,
        inputs,
        family=likelihood,
        trials=tries,
        is_complex=is_complex,
    )
    if is_complex and values.ndim == 2:
        described = described._replace(responses=("real part", "imaginary part"))
    problem = model_problem(described, start, keywords, max_steps, _place_in_y)
    return decide_on(problem, described, request)


def _place_in_y(at: tuple[int, ...]) -> str:
    return f"y{list(at)}"


def _in_parts_with_its_mask(y: ArrayLike) -> np.ndarray:
    parts = in_parts(np.asarray(y))
    if (mask := mask_of(y)) is None:
        return parts
    return np.ma.masked_array(parts, np.stack([mask, mask], axis=-1))


def _left_out(
    values: np.ndarray,
    mask: np.ndarray | None,
    lacks_input: np.ndarray,
    keywords: Mapping[str, Any],
) -> np.ndarray:
    """Which values do not count. A warning says how many, unless their weight is zero."""
    weights = flat_keywords({"weights": keywords.get("weights")}, values.shape).get("weights", ())
    unweighted = np.zeros(values.shape, bool)
    if np.shape(weights) == (values.size,):
        unweighted = shaped_values(np.asarray(weights) == 0, values.shape)
    masked = np.broadcast_to(False if mask is None else mask, values.shape)
    reasons = {
        "that are masked": masked,
        "that are missing": np.isnan(values) & ~masked & ~unweighted,
        "whose input is masked": lacks_input,
    }
    for reason, hidden in reasons.items():
        if hidden.any():
            warn(f"Left out the {hidden.sum():,} of {values.size:,} values of y {reason}.")
    return np.any([unweighted, *reasons.values()], axis=0)
