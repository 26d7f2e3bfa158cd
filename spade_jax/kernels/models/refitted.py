"""A prior whose hard fit is already known, which is how a nonlinear model enters the one path.

The path sees the model as linear in its parameters near the free fit. That tests well and estimates
badly, so the hard fit, and what it adds to the sum of squares, come from a real fit.
"""

from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from spade_jax._pytrees import pytree
from spade_jax.kernels.fitting.responses import JointFactor
from spade_jax.kernels.priors.interface import AnyPrior, Restriction
from spade_jax.kernels.priors.prior import Prior
from spade_jax.kernels.status import first_failure


@pytree
@dataclass(frozen=True, eq=False)
class Refitted(AnyPrior):
    """The classical test compares the two real fits. A robust one is Wald's, at the free fit.

    Attributes:
        prior: The law itself.
        hard: The model's fit under it.
        extra: What that adds to the sum of squares, in the units of the factor.
        status: The ``Status`` of the two fits.
    """

    prior: AnyPrior
    hard: Float[Array | np.ndarray, " p"]
    extra: Float[ArrayLike, ""]
    status: Int[ArrayLike, ""] = 0

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.prior.size

    def restrict(self, joint: JointFactor) -> Restriction:
        """The linearised model's restriction, with the real hard fit."""
        found = self.prior.restrict(joint)
        parts, is_positive = found.parts, jnp.asarray(self.extra) > 0
        length = jnp.where(is_positive, jnp.sqrt(jnp.where(is_positive, self.extra, 1)), 0)
        return found._replace(
            parts=parts._replace(
                hard=jnp.where(parts.df_num == 0, parts.free, self.hard),
                violation=jnp.zeros_like(parts.violation).at[0].set(length),
                status=first_failure(jnp.asarray(self.status, jnp.int32), parts.status),
            )
        )

    def named(self, names: tuple[str, ...] | None) -> Self:
        """The same, with other names for the parameters."""
        return replace(self, prior=self.prior.named(names))

    def conditioned(self, scale: np.ndarray) -> AnyPrior:
        """The same, stated so that it loses few digits on columns of these lengths."""
        return replace(self, prior=self.prior.conditioned(scale))

    def shifted(self, origin: np.ndarray) -> AnyPrior:
        """The same for ``theta - origin``."""
        return replace(self, prior=self.prior.shifted(origin), hard=self.hard - origin)

    def linear(self, job: str) -> Prior:
        """The law as linear equations."""
        return self.prior.linear(job)
