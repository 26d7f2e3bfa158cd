"""The checked way in: check the input, call the kernels, and explain the result."""

from spade_jax.decisions._models.results import ModelResult
from spade_jax.decisions.discover import DiscoverResult, discover
from spade_jax.decisions.fit import FitResult, fit
from spade_jax.decisions.fit_estimate import fit_estimate
from spade_jax.decisions.fit_model import fit_model
from spade_jax.decisions.fit_table import fit_table
from spade_jax.decisions.plan import Plan, plan
from spade_jax.decisions.results import Result
from spade_jax.decisions.select import SelectResult, select

__all__ = [
    "DiscoverResult",
    "FitResult",
    "ModelResult",
    "Plan",
    "Result",
    "SelectResult",
    "discover",
    "fit",
    "fit_estimate",
    "fit_model",
    "fit_table",
    "plan",
    "select",
]
