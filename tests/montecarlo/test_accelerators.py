"""What can be checked of a GPU or a TPU without one."""

import re

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from spade_jax.lookup import resolve
from spade_jax.montecarlo._runner.devices import Devices
from spade_jax.montecarlo._runner.jobs import plan_jobs
from spade_jax.montecarlo._runner.program import Program
from spade_jax.montecarlo._runner.sizing import Hardware
from spade_jax.studies import BUILT_IN

CARD = Hardware("gpu", memory=60 * 2**30)


def faults(source, platforms=("cuda", "tpu")):
    """The host callbacks and reduced-precision products in the programs of a study."""
    jobs = plan_jobs(*resolve(source, {"dtype": "float32"}))
    found = []
    for signature in {job.signature.trial: job.signature for job in jobs}.values():
        program = Program(signature, CARD)
        lowered = program.lower(8, jax.devices()[0], lowering_platforms=platforms)
        for line in lowered.as_text().splitlines():
            if re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)", line):
                found.append("callback")
            if re.search(r"stablehlo\.(dot|convolution)", line) and line.count("HIGHEST") != 2:
                found.append("reduced precision")
    return found


# The studies on trajectories call the host by design.
@pytest.mark.parametrize("name", sorted({*BUILT_IN} - {"trajectories", "lossless"}))
@pytest.mark.slow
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


def program_of(source, **keys):
    job = plan_jobs(*resolve(source, keys))[-1]
    return Program(job.signature, CARD), job


def test_networks_fill_a_card_and_a_short_run_takes_a_block_that_just_fits():
    program, job = program_of("duffing")
    assert program.sizes.block >= 1024
    assert program.sizes.block * program.sizes.memory <= CARD.memory / 4
    lengths = [1, 12, 16, 10**9]
    blocks = [program.block_for(job._replace(replications=length)) for length in lengths]
    assert blocks == [1, 16, 16, program.sizes.block]


def test_the_memory_estimate_counts_the_results_and_is_near_that_of_xla():
    def trial(key, point):
        x = jax.random.normal(key) + point.shift
        return {f"m{index}": index * x for index in range(20)}

    program, _ = program_of(trial, grid={"shift": [float(i) for i in range(256)]})
    held = program.lower(1024, jax.devices()[0]).compile().memory_analysis().temp_size_in_bytes
    assert held / 2 <= 1024 * program.sizes.memory <= 2 * held


def test_a_short_run_with_the_sizes_of_a_card_extends_to_the_bytes_of_one_run(
    run, tmp_path, monkeypatch
):
    monkeypatch.setattr(Devices, "description", lambda _: (CARD, "card", "pure JAX"))
    assert run(tmp_path, replications=100).record["block_sizes"] == [128]
    assert run(tmp_path, replications=70_000).csv == run(replications=70_000).csv
