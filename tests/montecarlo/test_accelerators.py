"""What can be checked of a GPU or a TPU without one."""

import re

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax._system import usable_cores
from spade_jax.lookup import resolve
from spade_jax.montecarlo._runner import sizing
from spade_jax.montecarlo._runner.executors import Devices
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


@pytest.fixture
def card(monkeypatch):
    """Makes the default device pass for a card with so much memory. The CPU does its work."""

    def pretend(memory=CARD.memory):
        def start(self, kind):
            real(self, "cpu")
            if kind != "cpu":
                self.platform, self._memory = "gpu", memory

        monkeypatch.setattr(Devices, "__init__", start)

    real = Devices.__init__
    return pretend


def tall(key, point):
    X, y = jnp.split(mc.normal(key, (point.rows, 4)), [3], axis=1)
    fits = jnp.linalg.lstsq(X, y)[0], jnp.linalg.pinv(X) @ y, jnp.linalg.qr(X)[0].T @ y
    return {"fits": jnp.hstack(fits)}


def test_tall_matrices_need_no_square_of_their_rows_and_no_loop_on_the_host(card):
    program, _ = program_of(tall, rows=500)
    text = program.lower(64, jax.devices()[0], lowering_platforms=("cuda",)).as_text()
    assert "500x500" not in text
    assert not [line for line in text.splitlines() if "custom_call" in line and "500" in line]
    keys = {"settings": {"rows": 500}, "replications": 8}
    on_cpu = sj.sample(tall, **keys, device="cpu")
    card()
    assert_allclose(sj.sample(tall, **keys), on_cpu, atol=1e-12)


def test_the_block_shrinks_to_what_the_compiled_program_needs(card, monkeypatch):
    def trial(key, _):
        return {"x": jnp.sort(mc.normal(key, (1000,)))[900]}

    expected = sj.run(trial, replications=3000).table["mean"]
    card(memory=2**23)
    monkeypatch.setattr(sizing, "peak_bytes", lambda *_: 8)  # an estimate that is far too low
    results = sj.run(trial, replications=3000)
    assert 2**19 < results.record["block_sizes"][0] * 8000 <= 2**21
    assert_allclose(results.table["mean"], expected, rtol=1e-12)


def test_a_card_that_runs_out_gets_a_smaller_block_or_a_remedy(card, monkeypatch, tmp_path):
    def uniform(key, _):
        return {"x": mc.uniform(key)}

    def within(widest):
        def run_tuned(self, executable, block, *task):
            if block > widest:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return real(self, executable, block, *task)

        monkeypatch.setattr(Program, "_run_tuned", run_tuned)
        return sj.run(uniform, tmp_path, replications=70_000, figures=False)

    real, expected = Program._run_tuned, sj.run(uniform, replications=70_000).table["mean"]
    card()
    with pytest.raises(ValueError, match=r"(?s)Out of memory.*the same command resumes"):
        within(0)
    assert_allclose(within(5000).table["mean"], expected, rtol=1e-12)


def test_a_study_that_calls_the_host_keeps_the_cores(card):
    def calling(key, _):
        u = mc.uniform(key)
        return {"x": jax.pure_callback(np.sqrt, u, u, vmap_method="expand_dims")}

    def guarded(key, _):
        u = mc.uniform(key)
        return {"x": equinox.error_if(u, u > 2, "impossible")}

    card()
    record = sj.run(calling, replications=9).record
    assert (record["device"], record["workers"]) == ("cpu", usable_cores())
    assert sj.run(calling, replications=9, device="gpu").record["device"] == "gpu"
    assert sj.run(guarded, replications=9).record["device"] == "gpu"
