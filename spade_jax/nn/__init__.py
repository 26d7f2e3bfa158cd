"""SPADE with Flax NNX networks."""

from spade_jax.nn.training import fit_mlp

__all__ = ["fit_mlp"]
