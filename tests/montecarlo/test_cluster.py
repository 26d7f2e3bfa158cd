"""Runs on a real Dask cluster, which listens on loopback only."""

import math
import os
import socket
import subprocess
import sys
import time

import jax
import pytest

import spade_jax as sj
from spade_jax.montecarlo._runner import cluster, executors
from spade_jax.montecarlo._runner.progress import Progress

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")

LOOPBACK = "127.0.0.1"
STUDY = """
import jax
from beside import THIRD, scaled

def trial(key, point):
    return {"x": scaled(THIRD + point.shift + jax.random.uniform(key))}
"""
BESIDE = """
import jax.numpy as jnp
THIRD = jnp.array(1 / 3)
def scaled(x):
    return 2 * x
"""


def new_scheduler():
    options = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    return distributed.LocalCluster(
        n_workers=0, host=LOOPBACK, protocol="tcp", dashboard_address=None, scheduler_kwargs=options
    )


@pytest.fixture(scope="module")
def workers():
    return {}


@pytest.fixture(scope="module")
def client(workers, tmp_path_factory):
    """Two workers, each a process with two threads and two devices."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "distributed.cli.dask_worker", "--no-nanny", "--nthreads=2"]
    command += [f"--host={LOOPBACK}", "--no-dashboard", f"--dashboard-address={LOOPBACK}:0"]
    command += [f"--local-directory={tmp_path_factory.mktemp('dask')}"]
    with new_scheduler() as scheduler, distributed.Client(scheduler) as client:
        try:
            for name in "doomed", "survivor":
                arguments = [*command, f"--name={name}", scheduler.scheduler_address]
                workers[name] = subprocess.Popen(arguments, env=environment)
            client.wait_for_workers(2, timeout=200)
            yield client
        finally:
            for worker in workers.values():
                worker.kill()
                worker.wait()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "mine.py").write_text(STUDY)
    (folder / "beside.py").write_text(BESIDE)
    defaults = {"grid": {"shift": [0.0, 1.0]}, "replications": 3_000_001, "figures": False}
    yield lambda **options: sj.run(f"{folder}/mine.py:trial", device="cpu", **defaults | options)
    sys.modules.pop("beside", None)


@pytest.fixture(scope="module")
def expected(run):
    return run().csv


def test_results_are_the_local_ones_though_a_worker_is_killed(
    client, workers, run, expected, monkeypatch
):
    def kill_midway(self, share):
        if share > 0.05:
            workers["doomed"].kill()

    monkeypatch.setattr(Progress, "show", kill_midway)
    results = run(scheduler=client.scheduler.address)
    assert workers["doomed"].wait(10) != 0
    assert results.csv == expected
    assert (results.record["device"], results.record["workers"]) == ("cpu", 4)


def test_a_worker_uses_all_its_devices(client, run, expected):
    def watch():
        from spade_jax.montecarlo._runner.program import Program

        real, Program.seen = Program.run, set()

        def noting(self, job, start, count, device):
            Program.seen.add(device.id)
            time.sleep(0.01)
            return real(self, job, start, count, device)

        Program.run = noting

    client.run(watch)
    assert run(scheduler=client).csv == expected
    seen = client.run(lambda: sys.modules["spade_jax.montecarlo._runner.program"].Program.seen)
    assert {0, 1} in seen.values()


def test_tasks_in_flight_stay_bounded_at_a_billion_replications(client, run, tmp_path, monkeypatch):
    known = []

    def count_tasks(self, share):
        known.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
        if len(known) == 60:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "show", count_tasks)
        with pytest.raises(KeyboardInterrupt):
            run(out=tmp_path, scheduler=client, replications=10**9)
    # The scheduler hears a moment later that a task can be forgotten.
    assert 1 < max(known) <= 2 * executors.BACKLOG * sum(client.nthreads().values()) + 2


def test_a_worker_with_other_versions_is_refused(client, run, monkeypatch):
    monkeypatch.setattr(cluster, "SOFTWARE", cluster.SOFTWARE.replace("Python 3", "Python 2"))
    with pytest.raises(ValueError, match=r"Python 3.*the run has .* on Python 2"):
        run(scheduler=client)


def test_a_workers_address_is_no_scheduler(client, run):
    with pytest.raises(ConnectionError, match="address of a worker"):
        run(scheduler=next(iter(client.nthreads())))


def test_a_study_that_cannot_travel_is_explained(client):
    with socket.socket() as unsendable, pytest.raises(ValueError, match="cannot be sent"):
        sj.run(lambda key, point: {"x": unsendable.type}, scheduler=client)


def test_a_run_that_loses_its_scheduler_resumes_anywhere(
    client, run, expected, tmp_path, monkeypatch
):
    doomed = distributed.Client(client.scheduler.address, set_as_default=False)
    with doomed, monkeypatch.context() as patch:
        patch.setattr(Progress, "show", lambda _, share: share > 0.05 and doomed.close())
        with pytest.raises(ConnectionError, match="same command resumes"):
            run(out=tmp_path, scheduler=doomed)
    resumed = run(out=tmp_path)
    assert resumed.record["resumed_from"] > 0
    assert resumed.csv == expected


@pytest.mark.parametrize("listening", [False, True])
def test_an_unreachable_scheduler_is_an_error(run, tmp_path, monkeypatch, listening):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as held:
        held.bind((LOOPBACK, 0))
        if listening:
            held.listen()
        address = f"tcp://{LOOPBACK}:{held.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=f"Cannot reach a Dask scheduler at {address}"):
            run(out=tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()


def test_a_setting_of_jax_that_only_the_client_has_reaches_the_workers(client):
    def trial(key, point):
        return {"x": jax.random.uniform(key, (3,))[1]}

    usual = sj.run(trial, replications=100).csv
    with jax.threefry_partitionable(False):
        here, there = (sj.run(trial, replications=100, scheduler=s).csv for s in (None, client))
    assert here == there != usual


def test_summaries_kept_values_and_each_studys_own_ref_reach_the_workers(client):
    def trial_of(mean):
        held = jax.new_ref(mean + jax.numpy.zeros(500))

        def trial(key, point):
            x = held[...][0] + sj.montecarlo.normal(key)
            return {"median": sj.montecarlo.quantile(x, 0.5), "sd": sj.montecarlo.sd(x)}

        return trial

    for trial in trial_of(1), trial_of(50):
        here, there = (sj.run(trial, keep=True, scheduler=s) for s in (None, client))
        assert here.csv == there.csv
        assert here.sample().equals(there.sample())


def test_a_worker_that_holds_a_module_from_before_an_edit_is_refused(client, monkeypatch):
    def install(scale):
        sys.modules["edited"] = module = type(sys)("edited")
        exec(f"def scaled(x): return {scale} * x", vars(module))

    monkeypatch.setitem(sys.modules, "edited", None)
    client.run(install, 2)
    install(3)
    scaled = sys.modules["edited"].scaled
    with pytest.raises(ValueError, match="Restart the workers"):
        sj.run(lambda key, point: {"x": scaled(jax.random.uniform(key))}, scheduler=client)


@pytest.mark.filterwarnings("ignore:Some replications failed")
def test_host_calls_and_their_errors_are_the_same_on_a_cluster(client):
    def trial(key, point):
        return {"x": sj.montecarlo.host_call(math.log, sj.montecarlo.normal(key) + point.shift)}

    options = {"grid": {"shift": [9.0, 1.0]}, "replications": 300, "device": "cpu"}
    with pytest.warns(UserWarning, match="log raised an error"):
        there, here = sj.run(trial, scheduler=client, **options), sj.run(trial, **options)
    assert (there.csv, there.record["host_errors"]) == (here.csv, here.record["host_errors"])
