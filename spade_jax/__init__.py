"""Decide from data whether to impose a physical prior, how strongly, and which.

The method is SPADE, from Yifan Wang, "SPADE: Structure-Prior Adaptive Decision Estimation" (2026).
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from spade_jax._moved import OldNames

if TYPE_CHECKING:
    from spade_jax import dynamics as dynamics
    from spade_jax import features as features
    from spade_jax import kernels as kernels
    from spade_jax import montecarlo as montecarlo
    from spade_jax import nn as nn
    from spade_jax import priors as priors
    from spade_jax import report as report
    from spade_jax.decisions.discover import discover as discover
    from spade_jax.decisions.fit import fit as fit
    from spade_jax.decisions.fit_estimate import fit_estimate as fit_estimate
    from spade_jax.decisions.fit_model import fit_model as fit_model
    from spade_jax.decisions.fit_table import fit_table as fit_table
    from spade_jax.decisions.plan import plan as plan
    from spade_jax.decisions.select import select as select
    from spade_jax.kernels import NoVerdictError as NoVerdictError
    from spade_jax.kernels import Prior as Prior
    from spade_jax.simulate import load as load
    from spade_jax.simulate import plot as plot
    from spade_jax.simulate import replay as replay
    from spade_jax.simulate import run as run
    from spade_jax.simulate import sample as sample
    from spade_jax.simulate import search as search
    from spade_jax.tables import read_table as read_table

__version__ = "0.4.0"

sys.meta_path.append(OldNames())

# Names load on first use, so that the command line starts without JAX.
_SUBPACKAGES = (
    "dynamics",
    "features",
    "kernels",
    "montecarlo",
    "priors",
    "nn",
    "report",
)
_HOMES = {
    "NoVerdictError": "kernels",
    "Prior": "kernels",
    "discover": "decisions",
    "fit": "decisions",
    "fit_estimate": "decisions",
    "fit_model": "decisions",
    "fit_table": "decisions",
    "plan": "decisions",
    "read_table": "tables",
    "select": "decisions",
    "load": "simulate",
    "plot": "simulate",
    "replay": "simulate",
    "run": "simulate",
    "sample": "simulate",
    "search": "simulate",
}

__all__ = [*_SUBPACKAGES, *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"spade_jax.{name}")
    if name in _HOMES:
        return getattr(import_module(f"spade_jax.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'spade_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
