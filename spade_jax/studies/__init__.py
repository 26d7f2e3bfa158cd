"""The built-in studies. Each is a module that holds a ``STUDY``, with defaults in ``configs/``."""

# The paper's experiments, which ``spade-jax reproduce`` runs.
PAPER = ("prototype", "reservoir", "pendulum", "duffing", "selection", "subset")
BUILT_IN = (
    *PAPER,
    # Further studies, one a line.
    "covariance",
    "trajectories",
    "neural_fields",
    "levels",
    "rules",
    "curved",
    "lossless",
    "nonlinear",
)
