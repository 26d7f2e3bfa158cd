"""Reading the checkpoints of earlier formats."""

from typing import Any

import numpy as np

from spade_jax.montecarlo._runner.tally import STRETCHES
from spade_jax.montecarlo._statistics.moments import Moments
from spade_jax.montecarlo._statistics.statistics import Mean


def from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """The state in today's format. Format 1 held only means, and no reasons for failures."""

    def stretch(old: dict[str, Any]) -> dict[str, Any]:
        moments = Moments.from_squares(*(np.ravel(old[key]) for key in ("n", "mean", "squares")))
        states = [Mean().to_json(moments)]
        return {"replications": old["replications"], "states": states, "failures": {}}

    jobs = [
        {"rows": [[*label, repr(Mean()), False] for label in job["labels"]]}
        | {name: stretch(job[name]) for name in STRETCHES}
        for job in state["jobs"]
    ]
    return {"identity": state["identity"], "jobs": jobs, "kept": []}
