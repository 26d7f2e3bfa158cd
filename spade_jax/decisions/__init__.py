"""The checked way in: check the input, call the kernels, and explain the result."""

from spade_jax.decisions.results import DiscoverResult, FitResult, SelectResult
from spade_jax.decisions.several import discover, select
from spade_jax.decisions.single import fit

__all__ = ["DiscoverResult", "FitResult", "SelectResult", "discover", "fit", "select"]
