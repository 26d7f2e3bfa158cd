"""Compiled CPU versions of a few routines that JAX defines. Everything works without them."""

from spade_jax.kernels._cpu.library import path_taken
from spade_jax.kernels._cpu.routine import Routine, definitions_in

__all__ = ["Routine", "definitions_in", "path_taken"]
