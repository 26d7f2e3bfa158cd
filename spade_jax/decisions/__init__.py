"""The checked way in: check the input, call the kernels, and explain the result."""

from spade_jax.decisions.planning import Plan, plan
from spade_jax.decisions.results import DiscoverResult, FitResult, SelectResult
from spade_jax.decisions.several import discover, select
from spade_jax.decisions.single import fit
from spade_jax.decisions.tables import fit_table

__all__ = [
    "DiscoverResult",
    "FitResult",
    "Plan",
    "SelectResult",
    "discover",
    "fit",
    "fit_table",
    "plan",
    "select",
]
