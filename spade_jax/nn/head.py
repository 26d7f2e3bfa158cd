"""A last layer that is solved by SPADE instead of trained."""

import math

import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from spade_jax import kernels
from spade_jax.kernels import Decision, Factor, Prior
from spade_jax.kernels.covariances.sandwich import robust_split
from spade_jax.kernels.deciding.discovery import whitened_constraints
from spade_jax.kernels.deciding.shrinkage import RULES, Rule
from spade_jax.kernels.fitting.responses import joint_factor, response_factors, separate_variances
from spade_jax.kernels.primitives.linalg import matmul, safe_reciprocal, solve_transposed
from spade_jax.kernels.priors.projection import cast_prior
from spade_jax.kernels.status import nan_if_failed
from spade_jax.nn._rows import counted_rows, require_rows


class SpadeHead(nnx.Module):
    """A linear layer whose weights are fitted, in each forward pass, to the rows it is given.

    It has no parameters and no bias. Gradients pass through the fit to the features beneath.

    Args:
        prior: On the weights, one output's after another's. Each output has its own noise.
        alpha: The level of the test.
        gate: With False, shrink even if the prior is not rejected.
        ridge: This multiple of the squared weights is added to the sum of squares. It allows
            dependent features, and more features than rows, but makes the test approximate.
        rule: ``"stein"``, or ``"minimax"``, which takes no notice of the gate.

    >>> head = SpadeHead(Prior.from_constraints([1, 1]))  # the two outputs sum to zero
    >>> targets = jnp.array([[1.0, -2.0], [3.0, -4.0], [2.0, -3.0]])
    >>> predictions, decision = nnx.jit(SpadeHead.__call__)(head, jnp.ones((3, 1)), targets)
    >>> bool(decision.rejected), [round(value, 2) for value in predictions[0].tolist()]
    (False, [2.5, -2.5])
    """

    def __init__(
        self,
        prior: Prior,
        *,
        alpha: float = 0.05,
        gate: bool = True,
        ridge: float = 0.0,
        rule: Rule = "stein",
    ) -> None:
        if not isinstance(prior, Prior):
            raise ValueError(
                f"prior is a {type(prior).__name__}.\n"
                "Give a Prior of linear equations on the weights, such as "
                "Prior.from_constraints(R)."
            )
        if not 0 < alpha < 1:
            raise ValueError(f"alpha is {alpha}. It must lie between 0 and 1, such as 0.05.")
        if not 0 <= ridge < math.inf:
            raise ValueError(f"ridge is {ridge}. It must be zero or positive, such as 1e-3.")
        if rule not in RULES:
            raise ValueError(f"rule is {rule!r}. Choose 'stein' or 'minimax'.")
        self.prior, self.rule = nnx.data(prior), rule
        self.alpha, self.gate, self.ridge = float(alpha), bool(gate), float(ridge)

    def __call__(
        self,
        features: Float[ArrayLike, "n q"],
        targets: Float[ArrayLike, "n o"],
        query: Float[ArrayLike, "*batch q"] | None = None,
        *,
        mask: Bool[ArrayLike, " n"] | None = None,
    ) -> tuple[Float[Array, "*batch o"], Decision]:
        """Fit the rows where ``mask`` is true, and predict at ``query``.

        Without a query it predicts the fitted rows, and zero for masked ones.
        """
        features, targets = jnp.asarray(features), jnp.asarray(targets)
        require_rows(features, targets, mask, ("features", "targets"))
        if len(features) <= features.shape[1] and not self.ridge:
            raise ValueError(
                f"There are {len(features)} rows for {features.shape[1]} features, so the noise "
                "cannot be estimated.\nAdd rows, or give the head a ridge."
            )
        features, targets, rows = counted_rows(features, targets, mask)
        decision = self._solve(features, targets, rows, 0)
        return self.predict(decision, features if query is None else query), decision

    def decide(self, factors: Factor) -> Decision:
        """The decision for all the features and targets that ``stream_factor`` has reduced."""
        if jnp.ndim(factors.whitened) != 2:
            raise ValueError(
                "The head needs one factor per output.\n"
                "Stream targets of shape (rows, outputs), even for a single output."
            )
        return self._solve(factors.lower[0].T, factors.whitened.T, factors.rows[0], factors.rss)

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

    def _solve(self, Phi: Array, z: Array, rows: Array, earlier_rss: ArrayLike) -> Decision:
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
        factors = response_factors(Phi, z, rows, earlier_rss)

        def damped(directions: Array) -> Array:
            """The degrees of freedom that the ridge takes from these whitened unit directions."""
            return self.ridge * jnp.sum(solve_transposed(factors.lower[0], directions) ** 2)

        if self.ridge:
            factors = factors._replace(rows=factors.rows + damped(identity))
        joint, units = joint_factor(factors)
        joint = joint._replace(lower=joint.lower / jnp.repeat(units, size)[:, None])
        prior = lax.stop_gradient(cast_prior(self.prior, joint))
        parts = robust_split(joint, prior, separate_variances(joint, outputs))
        if self.ridge and prior.codimension:
            normals = whitened_constraints(joint, prior)[0].reshape(-1, size)
            parts = parts._replace(df_num=jnp.maximum(prior.codimension - damped(normals), 1))
        decision = kernels.decide(parts, self.alpha, gate=self.gate, rule=self.rule)
        variances = factors.rss * safe_reciprocal(factors.rows - size)
        return decision._replace(sigma2=nan_if_failed(variances, decision.status))
