"""SPADE inside JAX models: a Flax NNX head, streamed data, and priors on neural fields."""

import jax

# Flax uses private names of JAX, so a new release of JAX can break it.
try:
    import flax.nnx  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"The networks need Flax, which does not import with JAX {jax.__version__}: {error}.\n"
        "Upgrade Flax, or install spade-jax again, which picks a JAX that Flax supports."
    ) from error

from spade_jax.nn.field import fit_field, fit_hamiltonian
from spade_jax.nn.head import SpadeHead
from spade_jax.nn.networks import fit_mlp
from spade_jax.nn.streaming import merge_across, stream_factor

__all__ = ["SpadeHead", "fit_field", "fit_hamiltonian", "fit_mlp", "merge_across", "stream_factor"]
