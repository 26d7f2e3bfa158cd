"""Measured states or derivatives, as the ``(Phi, z)`` that the decisions take."""

from spade_jax.dynamics.derivatives import from_derivatives

__all__ = ["from_derivatives"]
