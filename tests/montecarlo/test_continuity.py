"""A stored run goes on if the study is the same, on any processor, and never otherwise."""

import linecache
import os
import subprocess
import sys
import threading
import types
from collections import deque
from decimal import Decimal
from functools import cached_property, partial, wraps
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.kernels.internals import fingerprint
from spade_jax.montecarlo._storage import continuity
from spade_jax.montecarlo._storage.code import reach_of, values_reached

pytestmark = pytest.mark.filterwarnings("ignore:No result varied")
run = partial(sj.run, figures=False, replications=100)


class Setup:
    def __init__(self, cut):
        self.cut = cut

    def __call__(self):
        return self.cut


class Limits(NamedTuple):
    cut: float


def module_with(cut):
    module = types.ModuleType("helpers")
    module.__file__ = __file__
    exec(f"def threshold():\n    return {cut}", vars(module))
    return module


def compiled(source, shown):
    """The source's ``threshold``, for which Python shows other text, as after an edit."""
    name, namespace = f"<{hash((source, shown))}>", {"wraps": wraps}
    linecache.cache[name] = len(shown), None, shown.splitlines(keepends=True), name
    exec(compile(source, name, "exec"), namespace)
    return namespace["threshold"]


PLAIN = "def threshold():\n    return {}\n"
WRAPPER = "def one():\n    return 1\n@wraps(one)\ndef threshold():\n    return {} * one()\n"


def reading(read):
    """A rare event, which the opening replications do not show."""
    return lambda key, point: {"tail": mc.normal(key) > read()}


def in_a_callback(read):
    def trial(key, point):
        x = mc.normal(key)
        host = lambda x: (x > read()).astype(float)  # noqa: E731
        return {"tail": jax.pure_callback(host, x, x, vmap_method="expand_dims")}

    return trial


def in_a_helper_class(members):
    """A callback that reads ``Limits().cut`` or calls it, where the members hold the number."""

    def trial_for(cut):
        namespace = {"__name__": "helpers", "cached_property": cached_property}
        exec(compile(f"class Limits:\n{members.format(cut)}", "helpers.py", "exec"), namespace)
        read = lambda cut: cut() if callable(cut) else cut  # noqa: E731
        return in_a_callback(lambda: read(namespace["Limits"]().cut))

    return trial_for


def in_an_attribute(cut):
    def read():
        return read.cut

    read.cut = cut
    return in_a_callback(read)


def through_a_ref(cut):
    start = int(cut < 6)
    return reading(lambda: jax.new_ref(jnp.array([6.0, 5.9]))[start : start + 1].sum())


def long_array(cut, dtype):
    values = np.ones(10_000, dtype)
    values[-1] = cut
    return reading(lambda: jnp.max(values))


HOLDERS = {
    "dict": lambda cut: (lambda setup: reading(lambda: setup["a"][0]))({"a": [cut]}),
    "array": lambda cut: long_array(cut, np.float64),
    "float32 array": lambda cut: long_array(cut, np.float32),
    "beside a huge entry": lambda cut: (lambda a: reading(lambda: jnp.min(a)))(
        np.array([1e30, cut])
    ),
    "default": lambda cut: reading(lambda cut=cut: cut),
    "partial": lambda cut: reading(partial(abs, cut)),
    "object": lambda cut: reading(Setup(cut)),
    "jitted helper": lambda cut: reading(jax.jit(lambda: cut)),
    "module": lambda cut: (lambda module: reading(lambda: module.threshold()))(module_with(cut)),
    "stale source": lambda cut: reading(compiled(PLAIN.format(cut), PLAIN.format(6.0))),
    "wrapper": lambda cut: reading(compiled(WRAPPER.format(cut), WRAPPER.format(cut))),
    "beside a huge float32": lambda cut: (lambda a: reading(lambda: jnp.min(a)))(
        np.array([1e9, cut], np.float32)
    ),
    "index of a ref": through_a_ref,
    "callback": lambda cut: in_a_callback(partial({"cut": cut}.get, "cut")),
    "__init__": in_a_helper_class(" def __init__(self): self.cut = {}"),
    "property": in_a_helper_class(" @property\n def cut(self): return {}"),
    "cached property": in_a_helper_class(" @cached_property\n def cut(self): return {}"),
    "static method": in_a_helper_class(" @staticmethod\n def cut(): return {}"),
    "spline": lambda cut: in_a_callback(partial(CubicSpline([0, 1], [cut, cut]), 0)),
    "decimal": lambda cut: in_a_callback(partial(float, Decimal(cut))),
    "deque": lambda cut: in_a_callback(partial(max, deque([cut]))),
    "function's attribute": in_an_attribute,
    "mask": lambda cut: in_a_callback(np.ma.array([6.0, 5.9], mask=[cut < 6, cut == 6]).max),
    "nesting": lambda cut: (lambda groups: in_a_callback(lambda: groups[1][0]))(
        [[1], [6.0, 5.9]] if cut == 6 else [[1, 6.0], [5.9]]
    ),
    "closure of a package": lambda cut: in_a_callback(
        partial(optax.linear_schedule(cut, cut, 0), 0)
    ),
    "named tuple": lambda cut: (lambda held: in_a_callback(lambda: held.cut))(Limits(cut)),
    "labels": lambda cut: in_a_callback(
        partial(pd.Series([6, 5.9], [cut == 6, cut < 6]).get, True)
    ),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("upgraded", [False, True], ids=["same JAX", "another JAX"])
def test_an_edit_stops_a_resume_wherever_it_is_held(
    holder, upgraded, tmp_path, monkeypatch, contents
):
    run(HOLDERS[holder](6.0), tmp_path)
    before = contents(tmp_path)
    if upgraded:
        monkeypatch.setattr(continuity, "VERSIONS", "others")
    with pytest.raises(ValueError, match=r"(?s)has changed.*--overwrite"):
        run(HOLDERS[holder](5.9), tmp_path, replications=200)
    assert contents(tmp_path) == before
    assert run(HOLDERS[holder](6.0), tmp_path, replications=200).record["resumed_from"] == 100


def test_a_function_keeps_its_stored_mark_whatever_its_comments_and_the_version_of_python():
    remarked = 'def threshold():\n    """The cut."""\n    # rare\n    return (6.0)\n'
    marks = {reach_of(compiled(text, text))["flat"] for text in (PLAIN.format(6.0), remarked)}
    assert marks == {"a0cdd6af6d1b2938"}


def test_an_edited_module_that_a_callback_imports_stops_a_resume(tmp_path, monkeypatch):
    def read():
        import late_helper

        return late_helper.CUT

    (tmp_path / "late_helper.py").write_text("CUT = 6.0")
    monkeypatch.syspath_prepend(tmp_path)
    run(in_a_callback(read), tmp_path / "out")
    sys.modules["late_helper"].CUT = 5.9
    with pytest.raises(ValueError, match="has changed"):
        run(in_a_callback(read), tmp_path / "out", replications=200)
    del sys.modules["late_helper"]


def test_a_package_is_not_the_users_code_wherever_it_is_installed(tmp_path):
    """Reading all of JAX as the user's own, because it was on PYTHONPATH, stalled every run."""
    (tmp_path / "tool-1.dist-info").mkdir()
    (tmp_path / "tool-1.dist-info" / "RECORD").write_text("tool/cuts.py,sha256=0,9\n")

    def is_read(file):
        module = types.ModuleType("cuts")
        module.__file__, module.CUT = str(tmp_path / file), np.ones(3)
        return any(type(x) is np.ndarray for x in values_reached(lambda: module.CUT))

    assert not is_read("tool/cuts.py")
    assert is_read("cuts.py")


def test_an_edit_that_the_marks_miss_still_shows_in_the_first_replications(tmp_path, monkeypatch):
    monkeypatch.setattr(
        continuity, "compare", lambda *_: continuity.Finding(continuity.Change.NONE)
    )
    run(reading(lambda: -2.0), tmp_path)
    with pytest.raises(ValueError, match="no longer gives the numbers"):
        run(reading(lambda: 2.0), tmp_path, replications=200)


def clock(step, rare):
    """Unix times, whose step shows in every replication or in almost none."""
    times = 1.7e9 + step * np.arange(20)
    if rare:
        return reading(lambda: 12 * jnp.diff(times).mean())
    return lambda key, point: {"end": jnp.max(times) + 0.01 * mc.normal(key)}


@pytest.mark.parametrize("rare", [False, True])
@pytest.mark.parametrize("elsewhere", [None, "machine", "VERSIONS"])
def test_an_edit_beneath_a_large_offset_never_passes_in_silence(
    rare, elsewhere, tmp_path, monkeypatch
):
    run(clock(0.5, rare), tmp_path)
    if elsewhere == "machine":
        monkeypatch.setattr(fingerprint, "machine", lambda: "another")
    elif elsewhere:
        monkeypatch.setattr(continuity, "VERSIONS", "others")
    outcome = pytest.raises(ValueError, match="has changed")
    with pytest.warns(UserWarning, match="last digits") if rare and elsewhere else outcome:
        run(clock(0.504, rare), tmp_path, replications=200)


def test_an_object_that_cannot_be_read_needs_a_version_of_the_study(tmp_path):
    held = threading.local()
    trial = in_a_callback(lambda: getattr(held, "cut", 6.0))
    run(trial, tmp_path)
    with pytest.raises(ValueError, match=r"'_local', which cannot be checked.*\n.*version="):
        run(trial, tmp_path, replications=200)
    with pytest.warns(UserWarning, match="cannot be checked"):
        sj.replay(tmp_path, 0, study=trial)
    results = run(mc.Study(trial, version="1"), tmp_path, replications=200)
    assert results.record["resumed_from"] == 100
    for other in mc.Study(trial, version="2"), trial:
        with pytest.raises(ValueError, match="version is '1' there"):
            run(other, tmp_path, replications=300)


def test_a_version_hides_no_edit_of_code_or_plain_data(tmp_path):
    def study(cut, queue):
        return mc.Study(in_a_callback(lambda: cut + 0 * queue[0]), version="1")

    run(study(6.0, deque([1])), tmp_path)
    with pytest.raises(ValueError, match="holds a different run"):
        run(study(5.9, deque([1])), tmp_path, replications=200)
    with pytest.warns(UserWarning, match="'deque', and what they hold has changed"):
        run(study(6.0, deque([2])), tmp_path, replications=200)


@pytest.mark.parametrize(
    "make",
    [
        lambda: stats.t(5),
        lambda: stats.norm.cdf,
        lambda: pd.DataFrame({"a": [1.0], "b": ["x"]}),
        lambda: sj.Prior.from_constraints([1, -1]),
        lambda: (jnp.sum, np.exp, jax.random.normal, mc.normal, sj.kernels.spade),
    ],
)
def test_common_objects_can_be_read_and_look_the_same_each_time(make):
    before = reach_of(make())
    np.random.random()  # noqa: NPY002
    assert (reach_of(make()), before["unreadable"]) == (before, [])


def test_the_order_of_the_settings_does_not_stop_a_resume(tmp_path):
    def trial(key, point):
        return {"x": point.a + point.b * mc.uniform(key)}

    run(trial, tmp_path, settings={"a": 10.0, "b": 1.0})
    results = run(trial, tmp_path, settings={"b": 1.0, "a": 10.0}, replications=200)
    assert results.record["resumed_from"] == 100
    assert 10 < results.table["mean"][0] < 11


def test_a_replay_warns_of_an_edited_array_and_of_a_setting_of_jax(tmp_path):
    cut = np.zeros(1)
    trial = reading(lambda: cut[0])
    results = run(trial, tmp_path)
    with jax.threefry_partitionable(False), pytest.warns(UserWarning, match="threefry"):
        sj.replay(results, 0, study=trial)
    cut += 1
    with pytest.warns(UserWarning, match="a value, a file or a module that it reads"):
        sj.replay(results, 0, study=trial)


def test_an_edited_data_file_stops_a_resume(tmp_path):
    file = tmp_path / "cut.txt"
    trial = reading(lambda: float(file.read_text()))
    file.write_text("6")
    run(trial, tmp_path / "out")
    file.write_text("7")
    with pytest.raises(ValueError, match="has changed"):
        run(trial, tmp_path / "out", replications=200)


def test_rounding_and_values_that_are_not_read_do_not_stop_a_resume(tmp_path, monkeypatch):
    weights = np.random.default_rng(0).standard_normal(1000)
    setup = {"wide": weights, "narrow": weights.astype(np.float32), "title": "first"}

    def trial(key, point):
        return {"x": mc.normal(key, (1000,)) @ (jnp.asarray(setup["wide"]) + setup["narrow"])}

    run(trial, tmp_path)
    monkeypatch.setattr(fingerprint, "machine", lambda: "another")
    setup |= {name: np.nextafter(setup[name], 9) for name in ("wide", "narrow")} | {"title": "next"}
    with pytest.warns(UserWarning, match="differ in their last digits"):
        assert run(trial, tmp_path, replications=200).record["resumed_from"] == 100


def test_a_setting_of_jax_reaches_every_thread_and_stops_a_resume(tmp_path):
    def trial(key, point):
        return {"x": jax.random.uniform(key, (3,))[1]}

    with jax.threefry_partitionable(False):
        results = run(trial, tmp_path, replications=1)
        assert results.table["mean"][0] == sj.replay(results, 0, study=trial)["x"]
    with pytest.raises(ValueError, match="changed"):
        run(trial, tmp_path)


CHAOS = """
import jax, jax.numpy as jnp, sys, spade_jax as sj
from spade_jax.montecarlo._runner import program

# Only optimised code fuses a product with a sum, which is what the older processor cannot do.
program.Program.code_for = lambda *_: program.Code.OPTIMISED

def trial(key, point):
    start = sj.montecarlo.uniform(key).astype(sys.argv[2])
    return {"x": jax.lax.fori_loop(0, 200, lambda _, x: 3.9 * x - 3.9 * x * x, start)}

results = sj.run(trial, sys.argv[1] or None, replications=int(sys.argv[3]), figures=False)
print(results.record["resumed_from"], results.table["mean"][0])
"""


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="the other processor is an older x86")
@pytest.mark.parametrize(("dtype", "marked"), [("float64", True), ("float32", False)])
@pytest.mark.slow
def test_a_trial_that_grows_its_rounding_resumes_on_another_processor(dtype, marked, tmp_path):
    # Unmarked is how the first release stored a run.
    unmarked = (
        "from spade_jax.montecarlo._storage import continuity\n"
        "continuity.marks_of = lambda *_: [{}]"
    )

    def start(folder, replications, flags="", prelude=""):
        command = [sys.executable, "-c", prelude + CHAOS, folder, dtype, str(replications)]
        output = subprocess.check_output(command, env=os.environ | {"XLA_FLAGS": flags}, text=True)
        return tuple(map(float, output.split()))

    _, mean = start(tmp_path, 100, "--xla_cpu_max_isa=AVX", "" if marked else unmarked)
    assert start("", 100)[1] != pytest.approx(mean, rel=1e-3)
    assert start(tmp_path, 200)[0] == 100


def test_a_folder_without_marks_is_still_held_to_its_first_replications(tmp_path, monkeypatch):
    setup = {"cut": 0.0}
    with monkeypatch.context() as patch:
        patch.setattr(continuity, "marks_of", lambda *_: [{}])
        run(reading(lambda: setup["cut"]), tmp_path)
    setup["cut"] = 0.1
    with pytest.raises(ValueError, match="no longer gives the numbers"):
        run(reading(lambda: setup["cut"]), tmp_path, replications=200)
