"""Pure JAX functions of one problem each, for ``jit``, ``vmap`` and ``grad``.

They follow the floating type of their input, raise on shapes while tracing, and report numerical
trouble per problem in a ``status`` field.
"""

from spade_jax._compile import warn_of_miscompiling as _warn_of_miscompiling
from spade_jax.kernels.deciding.assembly import spade, spade_estimate, spade_from_factor
from spade_jax.kernels.deciding.gate import (
    Decision,
    decide,
    f_statistic,
    held_out_weight,
    minimax_weight,
    shrink,
    stein_weight,
)
from spade_jax.kernels.deciding.several import (
    Discovery,
    Selection,
    discover,
    partial_structure,
    select,
    step_up,
)
from spade_jax.kernels.deciding.uncertainty import fit_covariance
from spade_jax.kernels.distributions.distribution import f_critical, f_p_value
from spade_jax.kernels.distributions.theory import (
    crossover,
    gaussian_crossover,
    gaussian_risks,
    optimal_weight,
    oracle_bound,
    power,
    soft_oracle_risk,
)
from spade_jax.kernels.fitting.factor import (
    Factor,
    add_signal,
    cholesky_factor,
    free_fit,
    gram_factor,
    merge_factors,
    qr_factor,
)
from spade_jax.kernels.models.spade_model import spade_model
from spade_jax.kernels.priors.curved import CurvedPrior
from spade_jax.kernels.priors.inequalities import Inequalities
from spade_jax.kernels.priors.interface import Split
from spade_jax.kernels.priors.prior import Prior
from spade_jax.kernels.priors.projection import (
    EuclideanBlock,
    euclidean_block,
    split,
    split_aligned,
    superpose,
)
from spade_jax.kernels.status import NoVerdictError, Status

__all__ = [
    "CurvedPrior",
    "Decision",
    "Discovery",
    "EuclideanBlock",
    "Factor",
    "Inequalities",
    "NoVerdictError",
    "Prior",
    "Selection",
    "Split",
    "Status",
    "add_signal",
    "cholesky_factor",
    "crossover",
    "decide",
    "discover",
    "euclidean_block",
    "f_critical",
    "f_p_value",
    "f_statistic",
    "fit_covariance",
    "free_fit",
    "gaussian_crossover",
    "gaussian_risks",
    "gram_factor",
    "held_out_weight",
    "merge_factors",
    "minimax_weight",
    "optimal_weight",
    "oracle_bound",
    "partial_structure",
    "power",
    "qr_factor",
    "select",
    "shrink",
    "soft_oracle_risk",
    "spade",
    "spade_estimate",
    "spade_from_factor",
    "spade_model",
    "split",
    "split_aligned",
    "stein_weight",
    "step_up",
    "superpose",
]

_warn_of_miscompiling()
