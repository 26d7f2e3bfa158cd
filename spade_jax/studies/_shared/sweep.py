"""The errors of a fit, as the truth moves in a straight line away from the prior."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from spade_jax.kernels import EuclideanBlock, Split, superpose
from spade_jax.kernels.primitives.linalg import cholesky, gram_of_rows


class Sweep(NamedTuple):
    """Splits of the errors ``fit - truth``, so that an estimate's loss is its squared length.

    Fits are linear in the response, so the errors of a whole sweep are combinations of a few
    vectors. They are held as coordinates in the span of those vectors, which keeps every length
    and makes the cost of a grid point independent of the number of coefficients.
    """

    noise: Split
    signal: Split
    blocks: Float[Array, "b c"]

    def at(self, amount: Float[Array, ""]) -> Split:
        """The split of the errors when the truth is ``amount`` steps from the prior."""
        return superpose(self.noise, self.signal, amount)

    def euclidean_at(self, amount: Float[Array, ""], spread: Float[Array, ""]) -> EuclideanBlock:
        """The Euclidean block there, if the sweep was given its two parts."""
        return EuclideanBlock(self.blocks[0] + amount * self.blocks[1], spread)


def error_sweep(
    noise: Split,
    signal: Split,
    step: Float[Array, " p"],
    blocks: tuple[Float[Array, " p"], ...] = (),
    measure: Callable[[Float[Array, "c p"]], Float[Array, "c q"]] = lambda errors: errors,
) -> Sweep:
    """The sweep from the splits of pure noise and of the noise-free response ``Phi @ step``.

    The part of the truth that obeys the prior moves every fit with it, so it drops out of the
    errors. ``blocks`` are the Euclidean blocks of the two free fits. ``measure`` is a linear map
    from errors to the vectors whose squared length is the loss.
    """
    errors = gram_root(measure(jnp.stack([noise.free, noise.hard, signal.hard - step, *blocks])))
    violations = gram_root(jnp.stack([noise.violation, signal.violation]))
    return Sweep(
        noise._replace(free=errors[0], hard=errors[1], violation=violations[0]),
        signal._replace(free=jnp.zeros_like(errors[0]), hard=errors[2], violation=violations[1]),
        errors[3:],
    )


def gram_root(vectors: Float[Array, "c n"]) -> Float[Array, "c c"]:
    """Short vectors, each combination of which is as long as that of ``vectors``."""
    return cholesky(gram_of_rows(vectors))
