"""The Monte Carlo engine, and fast exact samplers for the studies that it runs."""

from spade_jax.montecarlo.config import Config
from spade_jax.montecarlo.draws import chisquare, normal, split, uniform
from spade_jax.montecarlo.results import Results
from spade_jax.montecarlo.samplers import gaussian_factor, gaussian_rows, noise_factor
from spade_jax.montecarlo.study import Point, Settings, Study

__all__ = [
    "Config",
    "Point",
    "Results",
    "Settings",
    "Study",
    "chisquare",
    "gaussian_factor",
    "gaussian_rows",
    "noise_factor",
    "normal",
    "split",
    "uniform",
]
