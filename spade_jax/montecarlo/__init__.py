"""The Monte Carlo engine, with fast exact samplers and summaries for the studies that it runs."""

from spade_jax.montecarlo.config import Config
from spade_jax.montecarlo.counts import binomial, choice, poisson
from spade_jax.montecarlo.draws import (
    chisquare,
    gamma,
    integers,
    normal,
    permutation,
    split,
    student_t,
    uniform,
)
from spade_jax.montecarlo.host import host_call
from spade_jax.montecarlo.results import Results
from spade_jax.montecarlo.samplers import gaussian_factor, gaussian_rows, noise_factor
from spade_jax.montecarlo.study import Point, Settings, Study
from spade_jax.montecarlo.summaries import performance, quantile, ratio, rmse, sd

__all__ = [
    "Config",
    "Point",
    "Results",
    "Settings",
    "Study",
    "binomial",
    "chisquare",
    "choice",
    "gamma",
    "gaussian_factor",
    "gaussian_rows",
    "host_call",
    "integers",
    "noise_factor",
    "normal",
    "performance",
    "permutation",
    "poisson",
    "quantile",
    "ratio",
    "rmse",
    "sd",
    "split",
    "student_t",
    "uniform",
]
