"""Nearly equal studies, run one after the other in one process, never get each other's numbers."""

import functools
import os
import subprocess
import sys
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.kernels.internals.fingerprint import fingerprint
from spade_jax.lookup import resolve
from spade_jax.montecarlo._runner.jobs import plan_jobs
from spade_jax.montecarlo._runner.program import Program
from spade_jax.montecarlo._runner.sizing import Hardware
from spade_jax.studies import pendulum

SHORT, LONG = 150, 300


def in_a_numpy_array(data):
    return lambda x: jnp.asarray(data) + x


def in_a_jax_array(data):
    held = jnp.asarray(data)
    return lambda x: held + x


def in_a_ref(data):
    held = jax.new_ref(jnp.asarray(data))
    return lambda x: held[...] + x


def in_a_jitted_helper(data):
    return jax.jit(lambda x: data + x)


def in_a_loop_and_a_branch(data):
    def step(x, _):
        return x, jax.lax.cond(x > 0, lambda: data + x, lambda: data - x)

    return lambda x: jax.lax.scan(step, x, length=2)[1][-1]


def in_a_scalar(data):
    total = float(data.sum())
    return lambda x: jnp.zeros(2).at[0].set(total + x)


def in_a_prior(data):
    prior = sj.Prior.from_constraints(np.resize(data - data.mean(), (10, 20)) + np.eye(10, 20))
    Phi = np.vstack([np.eye(20), np.eye(20)])
    return lambda x: sj.kernels.spade(Phi, x + jnp.cos(jnp.arange(40.0)), prior).theta_hard


def in_a_callback(data):
    def host(x):
        return (np.asarray(x, np.float32)[..., None] + data - data.min()).astype(np.float32)

    shape = jax.ShapeDtypeStruct(data.shape, np.float32)
    return lambda x: jax.pure_callback(host, shape, x.astype("float32"), vmap_method="expand_dims")


def trial_of(read):
    def trial(key, point):
        values = read(mc.normal(key)).astype(float)
        return {"x": point.scale * jnp.sum(jnp.diff(values) ** 2) + mc.uniform(key)}

    return trial


def plainly(trial, seed, scales):
    """The numbers of each grid point and replication, from JAX alone."""
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), LONG)
        batch = jax.jit(jax.vmap(lambda key, x: trial(key, mc.Point({"scale": x})), (0, None)))
        return np.array([batch(keys, scale)["x"] for scale in scales])


HOLDERS = [
    in_a_numpy_array,
    in_a_ref,
    *(
        pytest.param(holder, marks=pytest.mark.slow)
        for holder in (
            in_a_jax_array,
            in_a_jitted_helper,
            in_a_loop_and_a_branch,
            in_a_scalar,
            in_a_prior,
            in_a_callback,
        )
    ),
]


@pytest.mark.usefixtures("users_cache")
@pytest.mark.parametrize("holder", HOLDERS)
def test_each_of_two_nearly_equal_studies_gets_its_own_numbers(holder, tmp_path, quick_compile):
    tmp_path /= "run"
    random = np.random.default_rng(zlib.crc32(holder.__name__.encode()))
    # Long enough that the newest JAX passes it beside the program's text.
    data = random.choice([0, 1.7e9]) + random.uniform(size=random.integers(150, 200))
    edited = data + 0.5 * (np.arange(len(data)) == random.integers(len(data)))
    with jax.enable_x64(True):
        first, second = (trial_of(holder(values)) for values in (data, edited))
    seed, scales = int(random.integers(2**31)), [1.0, 2.0]
    keys = {"grid": {"scale": scales}, "seed": seed, "workers": 2}
    run = functools.partial(sj.run, **keys, figures=False)
    expected = {trial: plainly(trial, seed, scales) for trial in (first, second)}
    gap = abs(expected[first] - expected[second]).mean()
    assert gap > 1e-5
    close = functools.partial(assert_allclose, rtol=0, atol=gap / 100)

    run(first, tmp_path, replications=SHORT)
    with pytest.raises(ValueError, match="different run"):
        run(second, tmp_path, replications=LONG)
    for trial, folder in (second, None), (first, tmp_path):
        results = run(trial, folder, replications=LONG)
        assert results.record["resumed_from"] == (SHORT if folder else 0)
        close(results.table["mean"], expected[trial].mean(axis=1))
        assert_allclose(results.table["se"], stats.sem(expected[trial], axis=1), rtol=1e-4)
        close(sj.sample(trial, **keys, replications=LONG)["x"], expected[trial].ravel())
        close(sj.replay(results, 7, {"scale": 2.0}, study=trial)["x"], expected[trial][1, 7])


def test_the_programs_of_one_run_keep_their_own_arrays():
    data = {"a": np.linspace(0, 2, 1000), "b": np.linspace(49, 51, 1000)}

    def trial(key, point):
        return {"x": jnp.asarray(data[point.name])[mc.integers(key, (), 0, 1000)]}

    table = sj.run(trial, grid={"name": ["a", "b"]}, replications=500, workers=1).table
    assert (abs(table["mean"] - [1, 50]) < 4 * table["se"]).all()


def reading_the_last_digits(data):
    return lambda key, point: {"x": (jnp.asarray(data)[0] - 1) * 1e10 + mc.uniform(key)}


def test_an_array_is_read_as_it_is_now_and_in_the_precision_of_the_run():
    data = np.full(500, 1 + 5e-10)
    run = functools.partial(sj.run, reading_the_last_digits(data), replications=4)
    assert run(dtype="float32").table["mean"][0] < 1
    assert 5 < run().table["mean"][0] < 6
    assert jax.jit(lambda x: x + data)(1.0).dtype == np.float32
    data[0] = 2
    assert run(dtype="float32").table["mean"][0] == pytest.approx(1e10)


@pytest.mark.slow  # it empties the caches that the quick tests share
def test_a_users_own_float32_trace_never_rounds_a_studys_data():
    data = np.full(500, 1 + 5e-10)
    trial, own = reading_the_last_digits(data), jax.jit(lambda x: x + data)
    own(1.0)
    assert 5 < sj.run(trial, replications=4).table["mean"][0] < 6
    held = jax.make_jaxpr(lambda x: x + data)(1.0)
    with pytest.raises(ValueError, match="Give the study a copy of its own"):
        sj.run(trial, replications=4)
    del held


def test_a_wrapper_of_a_built_in_trial_is_traced_anew():
    setup = {}

    @functools.wraps(pendulum.trial)
    def wrapper(key, point):
        return {"x": setup["mean"] + mc.uniform(key)}

    for setup["mean"] in 1, 50:
        assert 0 < sj.run(wrapper, replications=9).table["mean"][0] - setup["mean"] < 1


THROUGH_THE_DISK_CACHE = """
import jax, jax.numpy as jnp, numpy as np, spade_jax as sj

hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append("cache_hits" in event))
for mean in 1, 50, 1:
    data, held = np.full(1000, float(mean)), jax.new_ref(jnp.full(1000, 100.0 * mean))
    def trial(key, point):
        return {"x": (data + held[...])[sj.montecarlo.integers(key, (), 0, 1000)]}
    hits.clear()
    print(sj.run(trial, replications=10).table["mean"][0])
print(any(hits))
"""


@pytest.mark.slow
def test_programs_from_the_disk_cache_get_their_own_arrays(tmp_path):
    variables = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-c", THROUGH_THE_DISK_CACHE]
    printed = subprocess.check_output(command, env=variables, text=True)
    assert printed.split() == ["101.0", "5050.0", "101.0", "True"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["prototype", "reservoir", "duffing", "selection", "curved"])
def test_a_built_in_study_holds_no_float32_array_from_an_earlier_run(name):
    jobs = (plan_jobs(*resolve(name, {"dtype": dtype}))[0] for dtype in ("float32", "float64"))
    _, wide = (Program(job.signature, Hardware("cpu")) for job in jobs)
    with jax.enable_x64(True):
        assert fingerprint(wide.replication)["sums"] == []


ON_ANOTHER_DEVICE = """
import jax, numpy as np, spade_jax as sj

given = np.arange(1e5, dtype="float32"), jax.random.split(jax.random.key(0), 1000)
for data, keys in given, jax.device_put(given, jax.devices()[1]):
    def trial(key, point):
        index = sj.montecarlo.integers(key, (), 0, 1000)
        within = jax.jit(lambda: jax.jit(lambda i: jax.numpy.take(data, i))(index))()
        return {"x": within + jax.numpy.take(data, -index) + jax.random.normal(keys[index])}
    print(sj.run(trial, replications=1000, workers=2).table["mean"][0])
"""


@pytest.mark.slow
def test_a_study_may_read_arrays_that_are_committed_to_one_device_of_two():
    variables = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, "-c", ON_ANOTHER_DEVICE]
    free, committed = subprocess.check_output(command, env=variables, text=True).split()
    assert free == committed
