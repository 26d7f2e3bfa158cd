import json
import os
import signal
import subprocess
import sys
import time

import pytest

import spade_jax as sj
from spade_jax.cli.main import main
from spade_jax.cli.options import parse_changes

STUDY = """
import jax

def trial(key, point):
    x = point.shift + point.sigma * jax.random.uniform(key)
    return {"x": x, "details": {"pair": jax.numpy.array([x, float("nan")])}}
"""
CONFIG = 'study = "mine.py:trial"\nsigma = 1.0\n[grid]\nshift = [0.0, 2.0]\n'
# The command, saving often, and reporting the devices that it used and its use of the cache.
WATCHED = """
import signal, sys, jax
from spade_jax.cli.main import main
from spade_jax.montecarlo._runner import engine, program

signal.signal(signal.SIGINT, signal.default_int_handler)
engine.SAVE_EVERY_SECONDS, engine.SAVE_SPACING = 0.05, 1
real, seen = program.Program.run, set()
program.Program.run = lambda *given: seen.add(f"device {given[-1].id}") or real(*given)
jax.monitoring.register_event_listener(lambda event, **_: seen.add(event.rpartition("/")[2]))
status = main(sys.argv[1:])
print(*seen, sep="\\n")
sys.exit(status)
"""


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(STUDY)
    (tmp_path / "a.toml").write_text(CONFIG, "utf-16")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def start():
    """Starts the command in a process of its own."""
    processes = []

    def start(*arguments, **variables):
        environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        command = [sys.executable, "-c", WATCHED, "run", "a.toml", "--no-plot", *arguments]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        processes.append(subprocess.Popen(command, env=environment | variables, **pipes))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def saved(folder):
    if not (checkpoint := folder / "checkpoint.json").exists():
        return 0
    return json.loads(checkpoint.read_text())["state"]["jobs"][0]["whole"]["replications"]


def wait_for_progress(process, folder):
    before = saved(folder)
    while saved(folder) == before:
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)


def test_help_imports_no_jax():
    code = "import sys; from spade_jax.cli.main import main; main(['--help']); main(['run', '-h'])"
    code += "; sys.exit(bool({'jax', 'matplotlib', 'pandas'} & set(sys.modules)))"
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "--target-se" in shown.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="the signals are POSIX's")
@pytest.mark.slow
def test_a_run_survives_ctrl_c_and_kill_and_reuses_its_compiled_program(start, tmp_path, capsys):
    out, command = tmp_path / "out", ["--out", "out", "--replications", "1000000000000"]
    first = start(*command)
    wait_for_progress(first, out)
    first.send_signal(signal.SIGINT)
    seen, said = first.communicate()
    assert first.returncode == 130
    assert "The same command resumes" in said
    assert "Traceback" not in said
    assert "cache_misses" in seen

    second = start(*command)
    wait_for_progress(second, out)
    second.send_signal(signal.SIGSTOP)
    assert main(["run", "a.toml", *command]) == 2
    assert "in use by another run" in capsys.readouterr().err
    second.kill()
    second.wait()

    total = saved(out) + 12_345
    third = start("--out", "out", "--replications", str(total))
    seen, said = third.communicate()
    assert f"Resuming with {total - 12_345:,} replications" in said
    assert "cache_hits" in seen
    assert len(list((tmp_path / "cache").rglob("jit__sums-*-cache"))) == 1
    assert (out / "results.csv").read_bytes() == sj.run("a.toml", replications=total).csv.encode()


@pytest.mark.slow
def test_several_devices_give_the_results_of_one(start, tmp_path):
    options = ["--replications", "2000001", "--workers", "3", "--device", "cpu"]
    seen, _ = start("--out", "out", *options, JAX_NUM_CPU_DEVICES="3").communicate()
    assert {"device 0", "device 1", "device 2"} <= set(seen.splitlines())
    alone = sj.run("a.toml", replications=2_000_001, workers=1, device="cpu")
    assert (tmp_path / "out" / "results.csv").read_text() == alone.csv


def test_run_plot_and_replay(tmp_path, capsys):
    options = ["--set", "sigma=4.0", "--set", "grid.shift=[1.0, 3.0]", "--target-se", "0.02"]
    assert main(["run", "a.toml", "--out", "out", "--seed", "7e0", *options]) == 0
    out, err = capsys.readouterr()
    assert err.startswith("mine.py:trial: up to 10,000 replications in float64 on ")
    assert out.split()[:6] == ["shift", "metric", "mean", "se", "n", "failed"]
    assert f"Figures: {os.path.join('out', 'results.png')}" in out  # noqa: PTH118
    table = sj.load("out").table
    assert (abs(table["mean"] - [3, 5]) < 4 * table["se"]).all()
    assert table["n"][0] < 10_000

    (tmp_path / "mine.py").rename(tmp_path / "moved.py")
    assert main(["replay", "out", "3", "--at", "shift=3", "--study", "moved.py:trial"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert 3 < shown["x"] < 7
    assert shown["details"] == {"pair": [shown["x"], None]}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.toml"], "There is no config file"),
        (["mine.py"], "as mine.py:name"),
        (["a.toml", "--set", "sigma"], "is not KEY=TOML_VALUE"),
        (["a.toml", "--set", "sigmaa=1.0"], "Did you mean 'sigma'"),
        (["a.toml", "--set", "sigma=nan"], "holds nan"),
        (["a.toml", "--replications", "0"], "'replications' cannot be 0"),
        (["a.toml", "--replications", "2.5"], "whole number"),
        (["a.toml", "--seed", "1e999999999"], "whole number"),
        (["a.toml", "--workers", "0"], "workers is 0"),
        (["a.toml", "--target-se", "nan"], "holds nan"),
        (["prototype", "--set", "samples=16"], "more than 16 samples"),
        (["prototype", "--set", "delta=[0.1, 0.2]"], "make it an axis: 'grid.delta'"),
    ],
)
def test_bad_input_exits_with_2_and_makes_no_folder(tmp_path, capsys, arguments, message):
    assert main(["run", *arguments, "--out", "out"]) == 2
    out, err = capsys.readouterr()
    assert (out, message in err) == ("", True)
    assert not (tmp_path / "out").exists()


def test_set_reads_toml_values_and_bare_words():
    given = ["a=1", "b = 1.0", "c=student-t", "d=False", 'e=["x"]', "grid.f=[1]", "grid.g=[2]"]
    values = {"a": 1, "b": 1.0, "c": "student-t", "d": False, "e": ["x"]}
    assert repr(parse_changes(given)) == repr(values | {"grid": {"f": [1], "g": [2]}})
