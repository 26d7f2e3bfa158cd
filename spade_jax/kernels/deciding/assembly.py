"""The one path from data to a decision: fit freely, test a prior, and decide.

Tables, the head, recordings and studies all take these steps, and assemble no test of their own.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from spade_jax._text import quoted, require_known
from spade_jax.kernels.covariances.given import given_fit
from spade_jax.kernels.covariances.interface import (
    ENDLESS_ROWS,
    Covariance,
    FreeFit,
    PriorTest,
    WhitenedRows,
)
from spade_jax.kernels.covariances.keywords import (
    NoiseKeywords,
    covariance_from,
    covariance_of_factor,
    require_one_per_row,
)
from spade_jax.kernels.deciding.gate import Decision, Rule, decide, f_statistic
from spade_jax.kernels.distributions.distribution import f_p_value, namespace
from spade_jax.kernels.fitting.factor import (
    Count,
    Factor,
    SharedFactor,
    has_cross_products,
    normal_factor,
    orthogonal_factor,
    prepared,
)
from spade_jax.kernels.primitives.linalg import (
    cholesky,
    combine,
    diagonal,
    inner,
    safe_reciprocal,
    solve_lower,
)
from spade_jax.kernels.priors.interface import (
    AnyPrior,
    Restriction,
    Split,
    require_linear,
    require_size,
    untrainable,
)
from spade_jax.kernels.priors.prior import Prior
from spade_jax.kernels.priors.projection import cast_prior, euclidean_block
from spade_jax.kernels.status import first_failure, nan_if_failed

Geometry = Literal["gram", "euclidean"]
Solver = Literal["cholesky", "qr"]
SOLVERS: dict[str, Callable[[Array, Array, Count], Factor]] = {
    "cholesky": normal_factor,
    "qr": orthogonal_factor,
}
#: What the kernels of several priors take: a factor, or the pair ``(Phi, z)``.
Data = Factor | FreeFit | tuple[ArrayLike, ArrayLike]


class DataKeywords(NoiseKeywords, total=False):
    """The keywords of the kernels that describe the data."""

    solver: Solver
    mask: ArrayLike | None


class WeightedRows(NamedTuple):
    """The rows times the roots of their weights, with zeros for those that do not count."""

    Phi: Float[Array, "n q"]
    z: Float[Array, "n r"]
    rows: Count
    covariance: Covariance

    def free_fit(self, responses: SharedFactor) -> FreeFit:
        """The free fit under the covariance, given the least squares of each response."""
        rows = WhitenedRows(self.Phi[:0], self.z[:0])
        if self.covariance.needs_rows:
            identity = jnp.eye(len(responses.lower), dtype=self.z.dtype)
            design = combine(self.Phi, solve_lower(responses.lower, identity))
            rows = WhitenedRows(design, self.z - inner(responses.whitened, design).T)
        return self.covariance.estimate(responses, rows)


def weighted_rows(
    Phi: ArrayLike,
    z: ArrayLike,
    mask: Bool[ArrayLike, " n"] | None = None,
    **noise: Unpack[NoiseKeywords],
) -> WeightedRows:
    """Apply the mask and the weights, and build the covariance that the keywords name."""
    require_known(noise, NoiseKeywords.__annotations__, TypeError)
    weights, errors = noise.pop("weights", None), noise.pop("errors", None)
    count = len(np.shape(z)) and np.shape(z)[0]
    if weights is not None:
        if errors is not None:
            raise ValueError("errors already weigh the rows, by 1 / errors**2. Leave weights out.")
        require_one_per_row(weights, "weights", count)
        xp = namespace(mask, weights)
        counted = xp.asarray(weights) != 0
        if xp is jnp or not counted.all():
            mask = counted if mask is None else counted & xp.asarray(mask, bool)
    Phi, z, rows = prepared(Phi, z, mask, several=True)
    used = np.ones(count, bool) if mask is None else namespace(mask).asarray(mask, bool)
    z = z.reshape(count, -1)
    if weights is not None or errors is not None:
        roots = _root_weights(weights, errors, used, z)[:, None]
        Phi, z = Phi * roots, z * roots
    known = None if errors is None else 1.0
    shape = z.shape[1], Phi.shape[1]
    return WeightedRows(Phi, z, rows, covariance_from(used, shape, known_variance=known, **noise))  # type: ignore[misc]


def equivalent_rows(factor: Factor, covariance: str = "classical") -> WeightedRows:
    """A few rows that have the factor's fit, and its cross products if it holds any."""
    responses, has_products = SharedFactor.of(factor), has_cross_products(factor)
    Phi, z = responses.lower.T, responses.whitened.T
    if has_products:
        Phi = jnp.pad(Phi, ((0, z.shape[1]), (0, 0)))
        z = jnp.vstack([z, cholesky(factor.rss).T])
    chosen = covariance_of_factor(covariance, has_products or z.shape[1] == 1)
    return WeightedRows(Phi, z, responses.rows, chosen)


def fit_freely(
    Phi: ArrayLike,
    z: ArrayLike,
    *,
    solver: Solver = "cholesky",
    mask: Bool[ArrayLike, " n"] | None = None,
    **noise: Unpack[NoiseKeywords],
) -> FreeFit:
    """The fit without a prior, under the noise that the keywords of ``spade`` describe."""
    if solver not in SOLVERS:
        raise ValueError(f"solver is {solver!r}. Choose 'cholesky' or 'qr'.")
    data = weighted_rows(Phi, z, mask, **noise)
    responses = SharedFactor.each(lambda z: SOLVERS[solver](data.Phi, z, data.rows), data.z.T)
    return data.free_fit(responses._replace(rows=data.rows))


def as_free_fit(data: Data, **options: Unpack[DataKeywords]) -> FreeFit:
    """The free fit of the pair ``(Phi, z)`` with these keywords, or that of a factor."""
    if not isinstance(data, Factor | FreeFit):
        if not isinstance(data, tuple | list) or len(data) != 2:
            raise ValueError(f"Give a Factor or the pair (Phi, z), not a {type(data).__name__}.")
        return fit_freely(data[0], data[1], **options)
    covariance = options.pop("covariance", "classical") if isinstance(data, Factor) else ""
    if options:
        raise ValueError(
            f"{next(iter(options))} needs the rows, which a factor no longer holds.\n"
            "Give the pair (Phi, z) in place of the factor."
        )
    if isinstance(data, FreeFit):
        return data
    return equivalent_rows(data, covariance).free_fit(SharedFactor.of(data))


def restrict(free: FreeFit, prior: AnyPrior) -> Restriction:
    """The fit under a prior."""
    _require_prior(prior)
    require_size(prior, free.joint)
    return untrainable(prior).restrict(free.joint)


def _require_prior(prior: object) -> None:
    if not isinstance(prior, AnyPrior):
        raise ValueError(
            f"The prior is a {type(prior).__name__}.\nBuild one with Prior.from_constraints(R, r) "
            "or a function of spade_jax.priors. For text, use priors.from_text."
        )


def run_test(free: FreeFit, restriction: Restriction) -> PriorTest:
    """Test a prior against the free fit, under the free fit's covariance."""
    parts = restriction.parts
    if free.is_textbook and not restriction.one_sided:
        return PriorTest(parts)
    tangent = restriction.tangent(free.noise_root())
    if restriction.one_sided:
        parts = parts._replace(df_num=jnp.asarray(tangent.rank, parts.sigma2.dtype))
    if tangent.status is not None:
        parts = parts._replace(status=first_failure(parts.status, tangent.status))
    parts, p_value = free.test(parts, tangent)
    if tangent.level_factor is not None:
        statistic = f_statistic(parts)
        if p_value is None:
            p_value = f_p_value(statistic, parts.df_num, parts.df_den)
        p_value /= jnp.where(statistic > 0, tangent.level_factor, 1)
    return PriorTest(parts, None if p_value is None else nan_if_failed(p_value, parts.status))


def decide_test(
    free: FreeFit,
    test: PriorTest,
    prior: AnyPrior,
    alpha: ArrayLike = 0.05,
    *,
    gate: bool = True,
    geometry: Geometry = "gram",
    rule: Rule = "stein",
) -> Decision:
    """Impose a tested prior, or shrink towards it. ``sigma2`` has an entry for each response."""
    if geometry not in ("gram", "euclidean"):
        raise ValueError(f"geometry is {geometry!r}. Choose 'gram' or 'euclidean'.")
    parts = test.parts
    choose = partial(decide, alpha=alpha, gate=gate, rule=rule, p_value=test.p_value)
    if geometry == "gram":
        decision = choose(parts)
    else:
        law = require_linear(untrainable(prior), "The Euclidean geometry")
        decision = _in_euclidean_geometry(free, parts, law, choose)
    df_den = decision.df_den
    if not isinstance(df_den, int) and jnp.issubdtype(jnp.result_type(df_den), jnp.floating):
        df_den = jnp.where(df_den > ENDLESS_ROWS / 2, jnp.inf, df_den)
    return decision._replace(sigma2=nan_if_failed(free.variances, parts.status), df_den=df_den)


def _in_euclidean_geometry(
    free: FreeFit, parts: Split, prior: Prior, choose: Callable[..., Decision]
) -> Decision:
    """Decide in the coefficients' own units, times a power of two that keeps squares in range."""
    factor, root = free.joint.dense(), free.noise_root()
    exponents = jnp.frexp(diagonal(lax.stop_gradient(factor.lower)))[1]
    unit = jnp.ldexp(jnp.ones_like(parts.sigma2), exponents.sum() // len(exponents))
    factor, law = factor._replace(lower=factor.lower / unit), cast_prior(prior, factor)
    parts = parts._replace(free=parts.free * unit, hard=parts.hard * unit)
    root = None if root is None else root * jnp.sqrt(safe_reciprocal(parts.sigma2))
    block = euclidean_block(factor, replace(law, offset=law.offset * unit), parts.free, root=root)
    found = choose(parts, euclidean=block)
    return found._replace(
        theta=found.theta / unit,
        theta_free=found.theta_free / unit,
        theta_hard=found.theta_hard / unit,
    )


def _root_weights(
    weights: ArrayLike | None, errors: ArrayLike | None, used: ArrayLike, like: Array
) -> Float[Array, " n"]:
    """A weight that is negative, or an error that is not positive, gives NaN."""
    if weights is not None:
        return jnp.sqrt(jnp.where(used, jnp.asarray(weights, like.dtype), 1))
    deviations = jnp.asarray(errors, like.dtype)
    if deviations.ndim:
        require_one_per_row(deviations, "errors", len(like))
    deviations = jnp.where(used, deviations, 1)
    return jnp.where(deviations > 0, 1 / deviations, jnp.nan)


def spade(
    Phi: Float[ArrayLike, "n q"],
    z: Float[ArrayLike, "n *responses"],
    prior: AnyPrior,
    alpha: ArrayLike = 0.05,
    *,
    gate: bool = True,
    geometry: Geometry = "gram",
    solver: Solver = "cholesky",
    mask: Bool[ArrayLike, " n"] | None = None,
    rule: Rule = "stein",
    **noise: Unpack[NoiseKeywords],
) -> Decision:
    """Fit ``z = Phi @ theta + noise``, imposing the prior as far as the data allow.

    If the F test does not reject the prior, the estimate obeys it exactly. Otherwise the violation
    is shrunk. Under ``jit``, the arguments ``gate``, ``geometry``, ``solver``, ``rule``,
    ``covariance``, ``lags`` and ``bootstrap`` are static. A bootstrap's p-value has no gradient.

    Under a ``vmap`` of ``z`` alone, the design and the prior are factored once. Labels and times
    that all problems share are best closed over as NumPy arrays. Traced ``clusters`` need room for
    a cluster in every row, and with traced gaps ``"ar"`` allows only 16 missing steps.

    A batch may be sharded, over a mesh or by ``shard_map``. On a mesh with explicit axes, call the
    kernel under ``jit``. Use ``jax.set_mesh`` as well if you differentiate it, or if only a batch
    of ``alpha`` is sharded. If the rows of one problem are sharded, every device gathers them all,
    which ``sj.nn.merge_across`` avoids.

    Args:
        Phi: The design, with a row for each observation.
        z: The response, or a column for each. ``theta`` then holds one response's coefficients
            after another's, and ``sigma2`` has an entry for each.
        prior: A linear, curved or one-sided prior.
        alpha: The level of the test.
        gate: With False, shrink even if the prior is not rejected.
        geometry: ``"gram"``, or ``"euclidean"`` to shrink in the coefficients' own units.
        solver: ``"cholesky"``, or ``"qr"`` for an ill-conditioned design.
        mask: Which rows count, by default all. The others may hold anything.
        rule: ``"stein"``, or ``"minimax"``, which takes no notice of the gate.
        **noise: The keywords of ``sj.fit``, with the same meaning: ``weights``, ``errors``,
            ``covariance``, ``clusters``, ``lags``, ``time``, ``panel`` and ``bootstrap``. A
            bootstrap takes a ``key``, and ``jax.random.key(seed)`` draws what ``seed`` does there.

    Returns:
        The ``Decision``. Numerical trouble is in its ``status``, and does not raise.

    >>> from spade_jax import Prior
    >>> Phi, z = jnp.tile(jnp.eye(2), (2, 1)), jnp.array([1.0, 1.5, 2.0, 2.5])
    >>> decision = spade(Phi, z, Prior.from_constraints([1, -1]), covariance="hc3")
    >>> bool(decision.rejected), decision.theta.round(2).tolist()
    (False, [1.75, 1.75])
    """
    free = fit_freely(Phi, z, solver=solver, mask=mask, **noise)
    test = run_test(free, restrict(free, prior))
    decision = decide_test(free, test, prior, alpha, gate=gate, geometry=geometry, rule=rule)
    return decision._replace(sigma2=decision.sigma2.reshape(jnp.shape(jnp.asarray(z))[1:]))


def spade_from_factor(
    factor: Factor,
    prior: AnyPrior,
    alpha: ArrayLike = 0.05,
    *,
    gate: bool = True,
    geometry: Geometry = "gram",
    rule: Rule = "stein",
    covariance: str = "classical",
) -> Decision:
    """``spade`` for data that are already reduced to a factor.

    Args:
        factor: The data, reduced. It may be of several responses, or be a stack with one for each.
        prior: The law on the coefficients.
        alpha: The level of the test.
        gate: With False, shrink even if the prior is not rejected.
        geometry: ``"gram"``, or ``"euclidean"`` to shrink in the coefficients' own units.
        rule: ``"stein"``, or ``"minimax"``, which takes no notice of the gate.
        covariance: ``"classical"``, or ``"multivariate"`` for a factor that holds cross products.

    Returns:
        The ``Decision``.
    """
    free = as_free_fit(factor, covariance=covariance)
    test = run_test(free, restrict(free, prior))
    decision = decide_test(free, test, prior, alpha, gate=gate, geometry=geometry, rule=rule)
    return decision._replace(sigma2=decision.sigma2.reshape(jnp.shape(factor.whitened)[:-1]))


def spade_estimate(
    estimate: Float[ArrayLike, " p"],
    covariance: Float[ArrayLike, "p p"],
    prior: AnyPrior,
    df: ArrayLike | None = None,
    *,
    alpha: ArrayLike = 0.05,
    gate: bool = True,
    geometry: Geometry = "gram",
    rule: Rule = "stein",
) -> Decision:
    """``spade`` for any estimate that is close to normal, with its covariance.

    The test is Wald's, and the hard fit is the point of the prior that is the fewest standard
    errors away. A coefficient that was held fixed has a variance of zero, and stays as it is.
    Coefficients are paired by position, and labels that disagree with that are refused.

    Args:
        estimate: The coefficients, from a fit without the prior.
        covariance: Their covariance, which is symmetric and positive semidefinite.
        prior: A linear, curved or one-sided prior.
        df: The degrees of freedom with which the covariance was estimated, for an F test. Without
            them the test is chi-square, and ``f_statistic`` is that over ``df_num``.
        alpha: The level of the test.
        gate: With False, shrink even if the prior is not rejected.
        geometry: ``"gram"``, or ``"euclidean"`` to shrink in the coefficients' own units.
        rule: ``"stein"``, or ``"minimax"``, which takes no notice of the gate.

    Returns:
        The ``Decision``. Its ``status`` is ``SINGULAR`` if the matrix is no covariance, if the
        prior contradicts a coefficient that was held fixed, or if rounding hides its variance.

    >>> from spade_jax import Prior
    >>> equal = Prior.from_constraints([1, -1])
    >>> decision = spade_estimate(jnp.array([1.0, 1.5]), jnp.eye(2), equal)
    >>> bool(decision.rejected), decision.theta.round(2).tolist()
    (False, [1.25, 1.25])
    """
    _require_prior(prior)
    _require_one_order(estimate, covariance, prior.names)
    estimate, covariance = jnp.asarray(estimate), jnp.asarray(covariance)
    if estimate.ndim != 1 or covariance.shape != 2 * estimate.shape:
        raise ValueError(
            f"The estimate has shape {estimate.shape}, and its covariance {covariance.shape}.\n"
            "Give a vector and a square matrix of its size, and use jax.vmap for a batch."
        )
    if prior.size != len(estimate):
        raise ValueError(
            f"The prior has {prior.size} coefficients, and the estimate {len(estimate)}.\n"
            "Give the prior one for each, in the same order."
        )
    dtype = jnp.result_type(estimate, covariance, float)
    given = given_fit(estimate.astype(dtype), covariance.astype(dtype), df)
    prior = stated = untrainable(prior)
    test = run_test(given.free, given.pinned(prior).restrict(given.free.joint))
    if geometry == "euclidean":
        stated = given.pinned_equations(require_linear(prior, "The Euclidean geometry")).as_stated()
    decision = decide_test(given.free, test, stated, alpha, gate=gate, geometry=geometry, rule=rule)
    return decision._replace(
        theta=given.unshifted(decision.theta, decision.theta_hard, prior),
        theta_free=estimate + decision.theta_free,
        theta_hard=given.unshifted(decision.theta_hard, decision.theta_hard, prior),
        sigma2=decision.sigma2[0],
    )


def _require_one_order(estimate: object, covariance: object, names: Sequence[str] | None) -> None:
    """Refuse a label that stands at two places, among those of pandas, xarray and the prior."""
    axes: list[Iterable[object]] = [names or ()]
    for array in estimate, covariance:
        axes += getattr(array, "axes", None) or getattr(array, "indexes", {}).values()
    places: dict[str, int] = {}
    for axis in axes:
        for place, label in enumerate(map(str, axis)):
            if places.setdefault(label, place) != place:
                raise ValueError(
                    f"The estimate, its covariance and the prior do not all have {quoted(label)} "
                    "at one place.\nPut them in one order, or use fit_estimate, which matches them."
                )
