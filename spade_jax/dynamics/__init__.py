"""Decide on measured trajectories, derivatives and fields."""

from spade_jax.dynamics.accelerations import second_order
from spade_jax.dynamics.model import TrajectoryFit, fit_trajectories
from spade_jax.dynamics.pde import fit_pde
from spade_jax.dynamics.recording import from_derivatives
from spade_jax.dynamics.simulation import Segments, segments
from spade_jax.dynamics.trajectories import from_trajectories

__all__ = [
    "Segments",
    "TrajectoryFit",
    "fit_pde",
    "fit_trajectories",
    "from_derivatives",
    "from_trajectories",
    "second_order",
    "segments",
]
