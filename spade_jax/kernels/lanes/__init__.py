"""A ``vmap`` that keeps the batch axis last.

``jax.vmap`` puts the batch axis first, so a CPU vectorises each 16-element row of a small problem
by itself and sums across its lanes. With the batch axis last every lane works on its own problem,
and the same one-problem code runs several times as fast. This package replays a function's jaxpr
that way. An operation without a rule here goes through ``jax.vmap``, so any function works.
"""

from spade_jax.kernels.lanes.analysis import calls_lapack, live_equations
from spade_jax.kernels.lanes.automatic import in_lanes_when_batched
from spade_jax.kernels.lanes.replay import vmap_last

__all__ = ["calls_lapack", "in_lanes_when_batched", "live_equations", "vmap_last"]
