"""SPADE for a model that is nonlinear in its parameters."""

from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from spade_jax.kernels.covariances.interface import FreeFit
from spade_jax.kernels.covariances.keywords import NoiseKeywords
from spade_jax.kernels.deciding.assembly import (
    Geometry,
    Solver,
    decide_test,
    fit_freely,
    run_test,
    weighted_rows,
)
from spade_jax.kernels.deciding.gate import Decision, Rule
from spade_jax.kernels.fitting.marquardt import Expansion, Parameters
from spade_jax.kernels.internals.tracing import ModelFunction, in_blocks, traced_model
from spade_jax.kernels.models.curve import (
    Curve,
    Layout,
    flat_keywords,
    flat_values,
    has_forward_mode,
    is_astray,
)
from spade_jax.kernels.models.fits import (
    Limits,
    Refitted,
    both_fits,
    restriction_at,
    with_derivative,
)
from spade_jax.kernels.priors.interface import AnyPrior, thawed, untrainable
from spade_jax.kernels.status import Status, first_failure, flag

# In standard errors. It gives six digits on each of NIST's problems.
TOLERANCE = 1e-6


def spade_model(
    model: ModelFunction,
    x: PyTree,
    y: ArrayLike,
    start: PyTree,
    prior: AnyPrior,
    alpha: ArrayLike = 0.05,
    *,
    gate: bool = True,
    geometry: Geometry = "gram",
    solver: Solver = "cholesky",
    mask: ArrayLike | None = None,
    rule: Rule = "stein",
    max_steps: ArrayLike = 500,
    **noise: Unpack[NoiseKeywords],
) -> Decision:
    """Fit ``y = model(params, x) + noise``, imposing the prior as far as the data allow.

    The model is fitted twice, freely and under the prior, and the F test compares the two. The
    result has exact derivatives in ``x``, ``y`` and whatever the model closes over. Each call
    outside ``jit`` compiles anew.

    The derivatives come from the condition that holds at a minimum, and need a model with both
    forward and reverse derivatives. On a CPU a large ``vmap`` runs in blocks of 32 problems, so
    that a hard one holds up only its own block.

    Args:
        model: A JAX function ``model(params, x)``, whose value has the shape of ``y``.
        x: The model's second argument, which may be anything.
        y: The measurements, in any shape. They share one variance, unless weights say otherwise.
        start: A guess at the parameters: an array, or any pytree such as a dict.
        prior: A linear, curved or one-sided prior. If both it and ``start`` have names, they are
            matched. Otherwise it is on the leaves in JAX's order, which sorts a dict's keys.
        alpha: The level of the test.
        gate: With False, shrink even if the prior is not rejected.
        geometry: ``"gram"``, or ``"euclidean"`` to shrink in the parameters' own units.
        solver: ``"cholesky"``, or ``"qr"`` for parameters that are hard to tell apart.
        mask: Which values count, by default all. The others may hold anything.
        rule: ``"stein"``, or ``"minimax"``, which takes no notice of the gate.
        max_steps: The most steps in one search. A fit that fails is tried twice more.
        **noise: Those of ``spade``. An array may have an entry for each value, row or column.

    Returns:
        The ``Decision``, with its three fits in the form of ``start``. A fit that fails does not
        raise: its ``status`` is ``NOT_FINITE`` if the model or the data are not finite at the
        start, ``NOT_CONVERGED``, ``SINGULAR`` if the data do not identify the parameters, or
        ``LOST_PARAMETER`` if one has no effect under the prior.

    >>> from spade_jax.priors import from_text
    >>> t, y = jnp.arange(5.0), jnp.array([2.1, 1.2, 0.7, 0.5, 0.25])
    >>> def decay(params, t):
    ...     return params["size"] * jnp.exp(-params["rate"] * t)
    >>> prior = from_text("[rate] = 0.5", "size, rate")
    >>> decision = spade_model(decay, t, y, {"size": 1.0, "rate": 1.0}, prior)
    >>> bool(decision.rejected), round(float(decision.theta["size"]), 2)
    (False, 2.06)
    """
    layout, y = _layout_for(start, prior), jnp.atleast_1d(jnp.asarray(y))
    theta = layout.flat(start)
    theta = theta.astype(jnp.result_type(theta, y, float))
    keywords = flat_keywords({"mask": mask, **noise}, y.shape)

    def decide() -> Decision:
        traced = traced_model(model, x, layout, theta)
        require_same_shape(traced.shape, y.shape)
        ones = jnp.ones((y.size, 1), theta.dtype)
        weighs = {name: keywords[name] for name in keywords.keys() & {"mask", "weights", "errors"}}
        roots = weighted_rows(ones, ones, **weighs).z[:, 0] if weighs else None
        curve = Curve(
            traced.function, traced.arrays, flat_values(y.astype(theta.dtype)), roots, solver
        )
        if not has_forward_mode(curve, theta):
            curve = replace(curve, derivatives="reverse")
        free, refitted = _refit(curve, theta, untrainable(thawed(prior)), max_steps, keywords)
        test = run_test(free, refitted.restrict(free.joint))
        found = decide_test(free, test, prior, alpha, gate=gate, geometry=geometry, rule=rule)
        if geometry != "gram":
            return found
        astray = is_astray(curve, found.theta, jnp.stack([found.theta_free, found.theta_hard]))
        return found._replace(
            theta=jnp.where(astray, found.theta_free, found.theta),
            shrinkage=jnp.where(astray, 1, found.shrinkage),
        )

    decision = in_blocks(decide)
    fits = {name: layout.tree(getattr(decision, name)) for name in Decision._fields[:3]}
    return decision._replace(**fits, sigma2=decision.sigma2[0])


def require_same_shape(predicted: tuple[int, ...], observed: tuple[int, ...]) -> None:
    """Refuse predictions that would only broadcast to the data."""
    if predicted != observed:
        raise ValueError(
            f"The model's values have shape {predicted}, but y has shape {observed}.\n"
            "Make model(params, x) give one value for each measurement."
        )


def _layout_for(start: PyTree, prior: AnyPrior) -> Layout:
    if not isinstance(prior, AnyPrior):
        raise ValueError(
            f"The prior is a {type(prior).__name__}.\nBuild one with Prior.from_constraints(R, r), "
            "or from text with priors.from_text('[n] = 1', 'K, n')."
        )
    layout = Layout.of(start)
    if prior.size != len(layout.names):
        raise ValueError(
            f"The prior has {prior.size} coefficients, but start holds {len(layout.names)} "
            "numbers.\nGive the prior one coefficient for each."
        )
    names = getattr(thawed(prior), "names", None)
    is_matrix = names and all(name.startswith("A[") for name in names)  # from a law of matrices
    return layout.ordered(names) if names and layout.has_names and not is_matrix else layout


def _refit(
    curve: Curve, start: Parameters, prior: AnyPrior, max_steps: ArrayLike, keywords: dict[str, Any]
) -> tuple[FreeFit, Refitted]:
    """The model linearised at its free fit, and the prior with the model's fit under it."""

    def linearised(theta: Parameters) -> tuple[FreeFit, Expansion]:
        near = curve.linearise(theta)
        here = curve.expansion(theta, near)
        # Fitting the residuals alone, and adding the parameters afterwards, loses fewer digits.
        fit = fit_freely(
            near.jacobian, curve.observed - near.fitted, solver=curve.solver, **keywords
        )
        joint = fit.joint._replace(
            whitened=fit.joint.whitened + fit.joint.with_fit(theta).whitened,
            rounding=4 * lax.stop_gradient(here.rounding),
        )
        return replace(fit, joint=joint), here

    fixed: tuple[Curve, Array] = jax.lax.stop_gradient((curve, start))
    free_fit, hard_fit = both_fits(*fixed, prior, Limits(TOLERANCE, max_steps))
    free, at_free = linearised(with_derivative(curve, free_fit.theta))
    hard = with_derivative(curve, hard_fit.theta, prior)
    there, at_hard = linearised(hard)
    hard = restriction_at(there, prior, hard).parts.hard
    is_singular, is_lost = (
        curve.rank_status(lax.stop_gradient(here)) >= int(Status.SINGULAR)
        for here in (at_free, at_hard)
    )
    status = first_failure(free_fit.status, flag(is_singular, Status.SINGULAR))
    status = first_failure(status, hard_fit.status)
    status = first_failure(status, flag(is_lost, Status.LOST_PARAMETER))
    return free, Refitted(prior, hard, at_hard.loss - at_free.loss, status)
