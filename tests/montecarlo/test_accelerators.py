"""What can be checked of a GPU or a TPU without one."""

import re

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from spade_jax.montecarlo.jobs import plan_jobs
from spade_jax.montecarlo.program import Program, precision
from spade_jax.studies import BUILT_IN
from spade_jax.studies.lookup import resolve


def faults(source, platforms=("cuda", "tpu")):
    """The host callbacks and reduced-precision products in the programs of a study."""
    jobs = plan_jobs(*resolve(source, {"dtype": "float32"}))
    found = []
    for signature in {job.signature.trial: job.signature for job in jobs}.values():
        with precision("float32"):
            lowered = Program(signature, "gpu").traced().lower(lowering_platforms=platforms)
        for line in lowered.as_text().splitlines():
            if re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)", line):
                found.append("callback")
            if re.search(r"stablehlo\.(dot|convolution)", line) and line.count("HIGHEST") != 2:
                found.append("reduced precision")
    return found


# The study of trajectories calls the host by design.
@pytest.mark.parametrize("name", [name for name in BUILT_IN if name != "trajectories"])
def test_a_study_lowers_with_no_callback_and_no_reduced_precision(name):
    assert faults(name) == []


def test_the_check_finds_both_faults_and_passes_a_plain_product():
    def trial(key, point):
        x = jax.random.uniform(key, (40, 40))
        rough = jnp.matmul(x, x, precision=lax.Precision.DEFAULT)
        return {"x": jax.pure_callback(abs, x[0, 0], (rough @ x).sum(), vmap_method="expand_dims")}

    # JAX lowers a callback only for a platform that is present, and raises for any other.
    found = faults(trial, ("cpu",))
    assert "callback" in found
    assert found.count("reduced precision") == 1
