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
    CORNER,
    LARGEST_EFFECT,
    Curve,
    Layout,
    flat_keywords,
    flat_values,
    has_forward_mode,
    in_parts,
    is_astray,
    keywords_in_parts,
    stationary,
)
from spade_jax.kernels.models.families import Family, as_shares, checked_family, working_noise
from spade_jax.kernels.models.fits import (
    Limits,
    Refitted,
    both_fits,
    restriction_at,
    with_derivative,
)
from spade_jax.kernels.primitives.linalg import squared_norm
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
    family: Family = "normal",
    trials: ArrayLike | None = None,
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
            Complex ones are fitted as their real and imaginary parts.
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
        family: ``"poisson"`` if ``y`` are counts and the model gives their means, or ``"binomial"``
            if they are successes and it gives their chances. The fits then maximise the likelihood.
        trials: For the binomial family, how many each value is out of. By default, one.
        **noise: Those of ``spade``. An array may have an entry for each value, row or column.

    Returns:
        The ``Decision``, with its three fits in the form of ``start``. A fit that fails does not
        raise: its ``status`` is ``NOT_FINITE`` if the model or the data are not finite at the
        start or a count is impossible, ``NOT_CONVERGED``, ``SINGULAR`` if the data do not identify
        the parameters or are separated, or ``LOST_PARAMETER`` if one has no effect under the prior.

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
    family = checked_family(family, trials, noise)
    keywords: dict[str, Any] = {"mask": mask, **noise}
    if jnp.iscomplexobj(y):
        y, keywords = in_parts(y), keywords_in_parts(keywords, y.shape)
    theta = layout.flat(start)
    theta = theta.astype(jnp.result_type(theta, y, float))
    keywords = flat_keywords(keywords | {"trials": trials}, y.shape)
    given_trials = keywords.pop("trials", 1)

    def decide() -> Decision:
        traced = traced_model(model, x, layout, theta)
        require_same_shape(traced.shape, y.shape)
        observed, ones = flat_values(y.astype(theta.dtype)), jnp.ones((y.size, 1), theta.dtype)
        weighs = {name: keywords[name] for name in keywords.keys() & {"mask", "weights", "errors"}}
        roots = weighted_rows(ones, ones, **weighs).z[:, 0] if weighs else None
        if family != "normal":
            counted = ones[:, 0] if roots is None else roots
            tries = jnp.where(counted > 0, jnp.asarray(given_trials, theta.dtype), 0)
            observed = jnp.where(counted > 0, as_shares(family, observed, tries), 0)
            roots = jnp.sqrt(tries)
        curve = Curve(traced.function, traced.arrays, observed, roots, solver, "mended", family)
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

    def linearised(theta: Parameters, is_free: bool) -> tuple[FreeFit, Expansion, Array]:
        near = curve.linearise(theta)
        here, roots = curve.expansion(theta, near), curve.working(near.fitted).roots
        roots = jnp.ones_like(near.fitted) if roots is None else roots
        residuals, noise = jnp.where(roots > 0, curve.observed - near.fitted, 0), keywords
        if curve.family != "normal":
            noise = working_noise(keywords, roots) | {"mask": roots > 0}
        size = jnp.sqrt(squared_norm(curve.weighted(curve.observed)))
        most = 16 * LARGEST_EFFECT * jnp.finfo(size.dtype).eps * size
        rounding = lax.stop_gradient(jnp.minimum(4 * here.rounding, most))
        jacobian = near.jacobian
        if is_free:
            has_slope = squared_norm(here.whitened) > CORNER * here.variance
            is_corner = has_slope & (here.loss > rounding**2)
            turned = stationary(jacobian, jnp.where(is_corner, residuals, 1), roots)
            jacobian = jnp.where(is_corner, turned, jacobian)
        # Fitting the residuals alone, and adding the parameters afterwards, loses fewer digits.
        fit = fit_freely(jacobian, residuals, solver=curve.solver, **noise)
        whitened = fit.joint.whitened + fit.joint.with_fit(theta).whitened
        joint = fit.joint._replace(whitened=whitened, rounding=rounding)
        return replace(fit, joint=joint), here, curve.is_separated(theta, near)

    fixed: tuple[Curve, Array] = jax.lax.stop_gradient((curve, start))
    free_fit, hard_fit = both_fits(*fixed, prior, Limits(TOLERANCE, max_steps))
    free, at_free, is_separated = linearised(with_derivative(curve, free_fit.theta), True)
    hard = with_derivative(curve, hard_fit.theta, prior)
    there, at_hard, _ = linearised(hard, False)
    hard = restriction_at(there, prior, hard).parts.hard
    is_singular, is_lost = (
        curve.rank_status(lax.stop_gradient(here)) >= int(Status.SINGULAR)
        for here in (at_free, at_hard)
    )
    status = first_failure(flag(is_separated, Status.SINGULAR), free_fit.status)
    status = first_failure(status, flag(is_singular, Status.SINGULAR))
    status = first_failure(status, hard_fit.status)
    status = first_failure(status, flag(is_lost, Status.LOST_PARAMETER))
    return free, Refitted(prior, hard, at_hard.loss - at_free.loss, status)
