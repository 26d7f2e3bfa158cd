"""SPADE inside JAX models: a Flax NNX head, streamed data, and priors on neural fields."""

from spade_jax.nn.field import fit_field, fit_hamiltonian
from spade_jax.nn.head import SpadeHead
from spade_jax.nn.networks import fit_mlp
from spade_jax.nn.streaming import merge_across, stream_factor

__all__ = ["SpadeHead", "fit_field", "fit_hamiltonian", "fit_mlp", "merge_across", "stream_factor"]
