"""Making JAX read a trial's NumPy arrays as they are now.

While any trace holds JAX's conversion of a NumPy array, JAX reuses it for that array, even after
the array is edited in place or the precision has changed. A float64 run would then silently get
data that were rounded to float32.
"""

import gc

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from spade_jax.montecarlo._storage.sources import arrays_reached
from spade_jax.montecarlo.study import Trial, is_built_in

# The types that JAX converts in float32 mode. Any other array is used as it is.
WIDE = tuple(map(np.dtype, ("float64", "int64", "uint64", "complex128")))


def refresh_conversions(trial: Trial) -> None:
    """Drop JAX's cached traces if one holds an old conversion. Call it in the trial's precision."""
    arrays = [] if is_built_in(trial) else [x for x in arrays_reached(trial) if x.dtype in WIDE]
    if _first_stale(arrays) is None:
        return
    jax.clear_caches()
    gc.collect()
    if (array := _first_stale(arrays)) is not None:
        raise ValueError(
            f"JAX still holds an old or rounded copy of a NumPy array of shape {array.shape} that "
            "the study reads, from another traced function.\nGive the study a copy of its own, "
            "with numpy.array(...)."
        )


def _first_stale(arrays: list[np.ndarray]) -> np.ndarray | None:
    converted = jaxpr_as_fun(jax.make_jaxpr(lambda: arrays)())() if arrays else []
    for array, held in zip(arrays, map(np.asarray, converted), strict=True):
        if held.dtype != jax.dtypes.canonicalize_dtype(array.dtype):
            return array
        with np.errstate(over="ignore"):
            is_copy = not np.may_share_memory(held, array)
            if is_copy and not np.array_equal(held, array.astype(held.dtype), equal_nan=True):
                return array
    return None
