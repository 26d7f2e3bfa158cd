"""Whether a job still computes what a stored run computed.

The traced trial settles it, except for what a callback does, and across versions of JAX, which
trace differently. Then the Python code and the values that it reads are compared. Computing the
first replications again is the last check, and the only one for a folder without these marks.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spade_jax import __version__
from spade_jax.montecarlo._runner.environment import precision
from spade_jax.montecarlo._runner.jaxprs import every_equation
from spade_jax.montecarlo._runner.moments import Moments
from spade_jax.montecarlo._runner.program import Program
from spade_jax.montecarlo._runner.repairs import CALLBACKS
from spade_jax.montecarlo._storage.fingerprint import fingerprint, same_fingerprint
from spade_jax.montecarlo._storage.sources import deep_mark
from spade_jax.montecarlo.study import is_built_in

Marks = Mapping[str, Any]
VERSIONS = f"spade-jax {__version__} with JAX {jax.__version__}"
# Another processor or JAX version rounds differently, and that is no change of study.
ROUNDING = {"float64": 1e-7, "float32": 1e-3}
# Training in float32 grows such rounding to a few percent, and can turn single verdicts. The means
# may then move by this many standard errors, and this share of their size.
DRIFT_ERRORS, DRIFT_SHARE = 4, 0.1


def marks_of(program: Program) -> Marks:
    """What a checkpoint holds of a job's trial. A built-in one changes only with its version."""
    signature = program.signature
    if is_built_in(signature.trial):
        return {}
    with precision(signature.dtype):
        return {
            "versions": VERSIONS,
            "jax_settings": {name: str(value) for name, value in signature.jax_settings},
            "trace": fingerprint(program.replication),
            "callbacks": deep_mark(_callbacks(program)),
            "python": deep_mark(signature.trial),
        }


def is_edited(stored: Marks, wanted: Marks) -> bool:
    """Whether the marks show that the trial has changed."""
    if not stored or not wanted:
        return False
    if stored["versions"] != wanted["versions"]:
        return stored["python"] != wanted["python"]
    same_trace = same_fingerprint(stored["trace"], wanted["trace"])
    return not same_trace or stored["callbacks"] != wanted["callbacks"]


def agrees(before: Moments, again: Moments, stored: Marks, wanted: Marks, program: Program) -> bool:
    """Whether two computations of an unedited trial's replications differ by rounding alone."""
    scale = abs(before.mean) + np.sqrt(before.squares / np.maximum(before.n, 1))
    moved = abs(again.mean - before.mean)
    if not ((moved > ROUNDING[program.signature.dtype] * scale) | (again.n != before.n)).any():
        return True
    same_trace = False
    if stored and wanted:
        settings = stored["jax_settings"].keys() & wanted["jax_settings"].keys()
        if any(stored["jax_settings"][name] != wanted["jax_settings"][name] for name in settings):
            return False
        same_trace = stored["versions"] == wanted["versions"] and not _callbacks(program)
    # Chaos may carry rounding as far as another sample would lie, and no farther.
    errors = np.nan_to_num(np.hypot(before.standard_error(), again.standard_error()))
    return (same_trace or _grows_rounding(program)) and bool(
        (moved <= DRIFT_ERRORS * errors + DRIFT_SHARE * scale).all()
    )


def _callbacks(program: Program) -> list[Any]:
    equations = every_equation(program.replication.jaxpr)
    return [e.params["callback"] for e in equations if e.primitive.name in CALLBACKS]


def _grows_rounding(program: Program) -> bool:
    """Whether the trial is built in or loops, and computes in less than float64."""
    equations = list(every_equation(program.replication.jaxpr))
    loops = any(equation.primitive.name in ("scan", "while") for equation in equations)
    dtypes = {getattr(v.aval, "dtype", None) for equation in equations for v in equation.outvars}
    is_narrow = any(
        dtype == narrow for dtype in dtypes for narrow in (jnp.float32, jnp.bfloat16, jnp.float16)
    )
    return is_narrow and (loops or is_built_in(program.signature.trial))
