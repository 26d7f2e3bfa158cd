import gc
import itertools
import signal
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest

import spade_jax as sj
from spade_jax.montecarlo._runner import executors
from spade_jax.montecarlo._runner.outputs import OutputLayout
from spade_jax.montecarlo._runner.program import Program
from spade_jax.montecarlo._runner.progress import Progress
from spade_jax.montecarlo._runner.sizing import Sizes
from spade_jax.montecarlo._runner.tally import FEWEST_TO_STOP, Tally


def test_means_and_standard_errors_match_the_closed_form(run):
    first = run(replications=200_000).select("moment", "first")
    assert (abs(first["mean"] - [0.5, 2.5]) < 4 * first["se"]).all()
    np.testing.assert_allclose(first["se"], (12 * 200_000) ** -0.5, rtol=0.01)
    assert first["n"].tolist() == [200_000] * 2


def test_results_are_the_same_for_any_workers_and_differ_by_seed(run):
    tables = {run(replications=100_003, workers=workers).csv for workers in (1, 2, 7)}
    assert len(tables) == 1
    assert run(replications=100_003, seed=1).csv not in tables


def test_a_built_in_study_does_not_compile_again_for_new_values(run, compilations):
    run(replications=10)
    compilations.clear()
    changed = {"settings": {"width": 3.0}, "grid": {"shift": [5.0, 7.0]}, "seed": 2**62}
    table = run(**changed, replications=30_001).select("moment", "first")
    assert not compilations
    assert (abs(table["mean"] - [6.5, 8.5]) < 4 * table["se"]).all()


@pytest.mark.parametrize("sizes", [(1, 1), (4, 64), (6, 100), (128, 2**20)])
@pytest.mark.parametrize("replications", [1, 127, 5003])
def test_chunks_cover_each_replication_once(sizes, replications):
    sizes = Sizes(*sizes, *[1] * (len(Sizes._fields) - 2))
    chunks = list(Tally.empty(OutputLayout((), (), 0, 1)).missing(replications, sizes))
    covered = [index for start, count in chunks for index in range(start, start + count)]
    assert covered == list(range(replications))
    assert max(count for _, count in chunks) <= sizes.chunk


def test_target_se_stops_soon_after_it_is_met_whatever_the_workers(run):
    tables = [run(replications=10**9, target_se=0.005, workers=w) for w in (1, 5)]
    assert tables[0].csv == tables[1].csv
    assert 0.005 / 1.3 < tables[0].table["se"].max() <= 0.005
    assert tables[0].record["replications"] == tables[0].table["n"][0]


def test_target_se_does_not_trust_a_handful_of_replications(run):
    assert run(target_se=100.0).record["replications"] >= FEWEST_TO_STOP


def test_target_se_resumes_and_tightens_to_the_same_bytes(run, interrupted, tmp_path):
    options = {"replications": 10**9, "target_se": 0.005}
    run(tmp_path, **options | {"target_se": 0.02})
    interrupted(tmp_path, **options)
    assert run(tmp_path, **options).csv == run(**options).csv


def test_a_missed_target_says_how_many_replications_would_do(run):
    # The largest variance is that of (2 + U)**2, 94/45, so 0.01 takes 20,889 replications.
    with pytest.warns(UserWarning, match=r"moment second at shift = 2.0 .* about 2[01],000"):
        run(target_se=0.01)


def test_a_trillion_replications_keep_memory_flat_and_few_tasks_in_flight(run, monkeypatch):
    moments, calls, ahead, memory = run_one_block(run, monkeypatch), itertools.count(), [], []

    def instant(*_):
        next(calls)
        return moments

    monkeypatch.setattr(Program, "run", instant)
    finished = itertools.count()

    def show(self, share):
        step = next(finished)
        if step in (200, 2000):
            gc.collect()
            memory.append(tracemalloc.get_traced_memory()[0])
        if step == 2000:
            ahead.append(next(calls) - step)
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "show", show)
    tracemalloc.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            run(replications=10**12, workers=2)
    finally:
        tracemalloc.stop()
    assert ahead[0] <= 2 * executors.BACKLOG + 3  # a task compiles each of three stages
    assert memory[1] - memory[0] < 100_000  # keeping each task's moments would take a megabyte


def run_one_block(run, monkeypatch):
    seen, real = [], Program.run
    with monkeypatch.context() as patch:
        patch.setattr(Program, "run", lambda *given: seen.append(real(*given)) or seen[-1])
        run(replications=8)
    return seen[-1]


def test_a_run_says_where_it_computes_before_it_compiles(run, capsys):
    record = run(progress=True, workers=2, device="cpu").record
    out, err = capsys.readouterr()
    lines = err.splitlines()
    place = f"on cpu with 2 workers and {record['routines']}"
    assert lines[0] == f"<scaled_uniform>: 5,003 replications in float64 {place}."
    assert (lines[1], lines[-1], out) == ("Compiling...", "Running: 100% done.", "")
    assert (record["device"], record["workers"]) == ("cpu", 2)
    run()
    assert capsys.readouterr() == ("", "")


def test_progress_forecasts_the_time_left(capsys, monkeypatch):
    with Progress(True) as progress, monkeypatch.context() as patch:
        for now, share in (0, 0.5), (60, 0.6):
            patch.setattr("time.monotonic", lambda now=now: now)
            progress.show(share)
    assert "60% done, 0:04:00 left" in capsys.readouterr().err


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has an accelerator")
@pytest.mark.parametrize(("device", "remedy"), [("gpu", "cuda extra"), ("tpu", r"jax\[tpu\]")])
def test_an_absent_device_is_named(run, tmp_path, device, remedy):
    with pytest.raises(ValueError, match=f"No {device} device.*\n.*{remedy}"):
        run(tmp_path / "out", device=device)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers is 0"),
        ({"workers": 1.5}, "whole number"),
        ({"device": "abacus"}, "Choose one of cpu"),
        ({"scheduler": 8786}, "Give an address"),
        ({"scheduler": object(), "workers": 2}, "Leave out workers"),
    ],
)
def test_bad_options_are_refused(run, options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_a_size_beyond_the_memory_is_refused_before_any_work(tmp_path):
    def trial(key, point):
        return {"x": jax.random.uniform(key, (point.n, point.n)).sum()}

    with pytest.raises(ValueError, match=r"GiB of memory per worker.*\n.*n = 10000000"):
        sj.run(trial, tmp_path / "out", settings={"n": 10**7})
    assert not (tmp_path / "out").exists()


ENDLESS = """
import os, signal, sys, threading, jax

def trial(key, point):
    return {"x": jax.lax.while_loop(lambda x: x < 2, jax.numpy.sin, jax.random.uniform(key))}

if __name__ == "__main__":
    import spade_jax as sj
    from spade_jax.cli.main import main
    from spade_jax.montecarlo._runner import engine

    signal.signal(signal.SIGINT, signal.default_int_handler)
    compute = engine.Run._compute
    engine.Run._compute = lambda *given: threading.Timer(
        1, os.kill, [os.getpid(), signal.SIGINT]
    ).start() or compute(*given)
    sys.exit(main(["run", f"{__file__}:trial", "--out", "out"])) if sys.argv[1:] else sj.run(trial)
"""


@pytest.mark.parametrize(("arguments", "status"), [([], -signal.SIGINT), (["command"], 130)])
@pytest.mark.slow
def test_ctrl_c_ends_a_run_whose_trial_never_ends(arguments, status, tmp_path):
    (tmp_path / "endless.py").write_text(ENDLESS)
    command = [sys.executable, tmp_path / "endless.py", *arguments]
    assert subprocess.run(command, cwd=tmp_path, timeout=100).returncode == status
