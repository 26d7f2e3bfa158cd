"""A last layer that is solved by SPADE instead of trained."""

import math
from typing import Unpack

import jax
import jax.numpy as jnp
from flax import nnx
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Float

from spade_jax._checks import checked_choice
from spade_jax.kernels import Decision, Factor
from spade_jax.kernels.covariances.interface import FreeFit
from spade_jax.kernels.covariances.keywords import COVARIANCES, NoiseKeywords
from spade_jax.kernels.deciding.assembly import (
    decide_test,
    equivalent_rows,
    restrict,
    run_test,
    weighted_rows,
)
from spade_jax.kernels.deciding.gate import RULES, Rule
from spade_jax.kernels.distributions.distribution import is_static
from spade_jax.kernels.fitting.factor import Count, SharedFactor, orthogonal_factor
from spade_jax.kernels.primitives.linalg import matmul, solve_transposed
from spade_jax.kernels.priors.interface import AnyPrior
from spade_jax.kernels.status import nan_if_failed
from spade_jax.nn.streaming import counted_rows, require_rows


class SpadeHead(nnx.Module):
    """A linear layer whose weights are fitted, in each forward pass, to the rows it is given.

    It has no parameters and no bias, and its prior is static, so an optimiser finds nothing in it
    to change. Gradients pass through the fit to the features beneath.

    Args:
        prior: On the weights, one output's after another's. Each output has its own noise.
        alpha: The level of the test.
        gate: With False, shrink even if the prior is not rejected.
        ridge: This multiple of the squared weights is added to the sum of squares. It allows
            dependent features, and more features than rows, but makes the test approximate.
        rule: ``"stein"``, or ``"minimax"``, which takes no notice of the gate.
        covariance: As for ``sj.fit``, such as ``"multivariate"``, ``"hc3"`` or ``"ar"``.
        lags: As for ``sj.fit``.
        bootstrap: As for ``sj.fit``. Each call then takes a ``key``.

    >>> from spade_jax import Prior
    >>> head = SpadeHead(Prior.from_constraints([1, 1]))  # the two outputs sum to zero
    >>> targets = jnp.array([[1.0, -2.0], [3.0, -4.0], [2.0, -3.0]])
    >>> predictions, decision = nnx.jit(SpadeHead.__call__)(head, jnp.ones((3, 1)), targets)
    >>> bool(decision.rejected), [round(value, 2) for value in predictions[0].tolist()]
    (False, [2.5, -2.5])
    """

    def __init__(
        self,
        prior: AnyPrior,
        *,
        alpha: float = 0.05,
        gate: bool = True,
        ridge: float = 0.0,
        rule: Rule = "stein",
        covariance: str = "classical",
        lags: int | None = None,
        bootstrap: int | None = None,
    ) -> None:
        if not isinstance(prior, AnyPrior):
            raise ValueError(
                f"prior is a {type(prior).__name__}.\n"
                "Give a Prior on the weights, such as Prior.from_constraints(R)."
            )
        if not 0 < alpha < 1:
            raise ValueError(f"alpha is {alpha}. It must lie between 0 and 1, such as 0.05.")
        if not 0 <= ridge < math.inf:
            raise ValueError(f"ridge is {ridge}. It must be zero or positive, such as 1e-3.")
        if rule not in RULES:
            raise ValueError(f"rule is {rule!r}. Choose 'stein' or 'minimax'.")
        self.prior = nnx.data(prior.frozen())
        self.covariance = checked_choice(covariance, "covariance", COVARIANCES)
        self.rule, self.lags, self.bootstrap = rule, lags, bootstrap
        self.alpha, self.gate, self.ridge = float(alpha), bool(gate), float(ridge)

    def __call__(
        self,
        features: Float[ArrayLike, "n q"],
        targets: Float[ArrayLike, "n o"],
        query: Float[ArrayLike, "*batch q"] | None = None,
        *,
        mask: Bool[ArrayLike, " n"] | None = None,
        **noise: Unpack[NoiseKeywords],
    ) -> tuple[Float[Array, "*batch o"], Decision]:
        """Fit the rows where ``mask`` is true, and predict at ``query``.

        Without a query it predicts the fitted rows, and zero for masked ones. The other keywords
        are those of ``kernels.spade`` on the noise, such as ``weights``, ``clusters`` and ``key``.
        """
        features, targets = jnp.asarray(features), jnp.asarray(targets)
        require_rows(features, targets, mask, ("features", "targets"))
        if len(features) <= features.shape[1] and not self.ridge:
            raise ValueError(
                f"There are {len(features)} rows for {features.shape[1]} features, so the noise "
                "cannot be estimated.\nAdd rows, or give the head a ridge."
            )
        defaults = NoiseKeywords(
            covariance=self.covariance, lags=self.lags, bootstrap=self.bootstrap
        )
        noise = defaults | noise
        if self.ridge and noise["covariance"].lower() == "ar":
            raise ValueError("The covariance 'ar' cannot have a ridge. Leave it out, or use 'hac'.")
        features, targets, _ = counted_rows(features, targets, mask)
        data = weighted_rows(features, targets, mask, **noise)
        decision = self._decide(data.free_fit(self._with_ridge(data.Phi, data.z, data.rows)))
        return self.predict(decision, features if query is None else query), decision

    def decide(self, factors: Factor) -> Decision:
        """The decision for all the features and targets that ``stream_factor`` has reduced."""
        if jnp.ndim(factors.whitened) != 2:
            raise ValueError(
                "The head needs one factor per output.\n"
                "Stream targets of shape (rows, outputs), even for a single output."
            )
        if self.bootstrap:
            raise ValueError(
                "This head's bootstrap needs the rows, which a factor no longer holds.\n"
                "Call the head on the rows, or use one without a bootstrap."
            )
        data = equivalent_rows(factors, self.covariance)
        lower, whitened, rss, rows, *_ = SharedFactor.of(factors)
        return self._decide(data.free_fit(self._with_ridge(lower.T, whitened.T, rows, rss)))

    def predict(
        self, decision: Decision, features: Float[ArrayLike, "*batch q"]
    ) -> Float[Array, "*batch o"]:
        """Apply the weights of an earlier decision to features of the same width."""
        if decision.theta.ndim != 1:
            raise ValueError("This is a batch of decisions. Apply predict under jax.vmap.")
        weights = decision.theta.reshape(len(decision.sigma2), -1)
        if jnp.shape(features)[-1:] != weights.shape[1:]:
            raise ValueError(
                f"The head was fitted on {weights.shape[1]} features, but is to predict at an "
                f"array of shape {jnp.shape(features)}.\nPut the features along its last axis."
            )
        # The NaN of a failed fit stays out of the product, or it would spoil a batch's gradient.
        predictions = matmul(features, jnp.where(jnp.isnan(weights), 0, weights).T)
        return nan_if_failed(predictions, decision.status)

    def _with_ridge(self, Phi: Array, z: Array, rows: Count, rss: ArrayLike = 0) -> SharedFactor:
        """The factor of these rows and the ridge's. Earlier rows left ``rss`` besides."""
        size, outputs = Phi.shape[1], z.shape[1]
        if self.prior.size != outputs * size:
            raise ValueError(
                f"The prior has {self.prior.size} coefficients, but {outputs} outputs of {size} "
                f"features have {outputs * size}.\nGive it one per weight, output after output."
            )
        identity = jnp.eye(size, dtype=Phi.dtype)
        if self.ridge:
            Phi = jnp.vstack([Phi, math.sqrt(self.ridge) * identity])
            z = jnp.pad(z, ((0, size), (0, 0)))
        responses = SharedFactor.each(
            lambda response, earlier: orthogonal_factor(Phi, response, rows, earlier),
            z.T,
            jnp.broadcast_to(rss, outputs),
        )
        if self.ridge:
            rows = jnp.asarray(rows, Phi.dtype) + self._damped(responses.lower, identity)
        return responses._replace(rows=rows)

    def _damped(self, lower: Array, directions: Array) -> Array:
        """The degrees of freedom that the ridge takes from these whitened unit directions."""
        return self.ridge * jnp.sum(solve_transposed(lower, directions) ** 2)

    def _decide(self, free: FreeFit) -> Decision:
        # A head that was built while tracing could not freeze its prior.
        prior = self.prior if is_static(*jax.tree.leaves(self.prior)) else stop_gradient(self.prior)
        restriction = restrict(free, prior)
        test = run_test(free, restriction)
        if self.ridge and test.p_value is None and free.noise_root() is None:
            tangent, lower = restriction.tangent(None), free.joint.lower
            lost = self._damped(lower, tangent.normals.reshape(-1, len(lower)))
            df_num = jnp.maximum(tangent.rank - lost, jnp.minimum(tangent.rank, 1))
            test = test._replace(parts=test.parts._replace(df_num=df_num))
        return decide_test(free, test, prior, self.alpha, gate=self.gate, rule=self.rule)
