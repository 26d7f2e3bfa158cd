"""A run starts on code that is quick to compile, moves on, and compiles nothing twice."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.montecarlo._runner import program
from spade_jax.montecarlo._runner.sizing import CodeStages, choose_stages
from spade_jax.montecarlo._runner.tally import RECHECKED

pytestmark = pytest.mark.filterwarnings("ignore:Some replications failed")


def with_every_kind_of_result(key, point):
    x = point.scale * mc.normal(key, (20,))
    statuses = {"plain": 3 * (x[0] > 2), "robust": 2 * (x[1] > 2)}
    return {
        "mean": {"plain": jnp.exp(x).mean(), "robust": jnp.log(x[2] + 2)},
        "spread": mc.sd(x[3]),
        "ratio": mc.ratio(x[4] ** 2, 1 + x[5] ** 2),
        "median": mc.quantile(x[6], 0.5),
        "status": statuses,
    }


@pytest.fixture
def staged(monkeypatch):
    """``sj.run``, with the replications from which it moves on."""

    def run(stages, *folder, replications=6000, **options):
        monkeypatch.setattr(program, "choose_stages", lambda *_: CodeStages(*stages))
        keys = {"grid": {"scale": [1.0, 2.0]}, "replications": replications, "figures": False}
        return sj.run(with_every_kind_of_result, *folder, **keys, **options)

    return run


def test_every_stage_gives_the_same_results_to_rounding(staged, compilations):
    never = 10**9
    quick = staged((never, never), keep=True)
    for stages in (0, never), (0, 0), (1500, 3000):
        other = staged(stages, keep=True)
        assert other.failures.equals(quick.failures)
        assert other.table["n"].equals(quick.table["n"])
        assert_allclose(other.table[["mean", "se"]], quick.table[["mean", "se"]], rtol=1e-10)
        assert_allclose(other.sample(), quick.sample(), rtol=1e-12)
    assert len(quick.failures) > 4
    assert compilations.count("jit(_sums)") == 2


def test_stages_leave_the_bytes_alone_across_workers_and_extensions(staged, tmp_path):
    run = functools.partial(staged, (1500, 3000))
    for count in 700, 1600, 3001:
        run(tmp_path, replications=count, workers=2)
    assert run(tmp_path, workers=3).csv == run(workers=1).csv


@pytest.mark.parametrize("size", [1, 10**3, 10**5, 10**9])
def test_the_replications_that_resuming_checks_lie_in_one_stage(size):
    traced = jax.make_jaxpr(lambda: jnp.ones(size).cumsum())()
    stages = choose_stages(traced.jaxpr, block=1, results=size)
    assert stages.code_at(0) is stages.code_at(RECHECKED)
    assert stages.optimised <= stages.tuned


def uniform(key, point):
    return {"x": mc.uniform(key) * point.n}


def test_a_short_run_compiles_its_trial_alone_and_a_finished_one_nothing(tmp_path, compilations):
    run = functools.partial(sj.run, uniform, tmp_path, grid={"n": [1, 2]}, replications=2000)
    first = run()
    assert compilations == ["jit(_numbers)"] * 2
    drawn = [path.stat().st_mtime_ns for path in tmp_path.glob("*.png")]
    assert run().csv == first.csv
    assert len(compilations) == 2
    assert [path.stat().st_mtime_ns for path in tmp_path.glob("*.png")] == drawn != []
    next(tmp_path.glob("*.pdf")).unlink()
    run()
    assert len(list(tmp_path.glob("*.pdf"))) == 1


def test_a_finished_run_is_computed_again_if_its_trace_cannot_vouch_for_it(tmp_path):
    hidden = tmp_path / "shift.txt"

    def shifted(x):
        return np.asarray(x) + float(hidden.read_text())

    def trial(key, _):
        x = mc.uniform(key)
        return {"x": jax.pure_callback(shifted, x, x, vmap_method="expand_dims")}

    run = functools.partial(sj.run, trial, tmp_path / "run", replications=50, figures=False)
    hidden.write_text("0")
    run()
    hidden.write_text("1")
    with pytest.raises(ValueError, match="no longer gives the numbers"):
        run()


@pytest.fixture
def hits():
    seen = []

    def listen(event, **_):
        if "cache_hits" in event:
            seen.append(event)

    jax.monitoring.register_event_listener(listen)
    yield seen
    jax.monitoring.unregister_event_listener(listen)


def test_python_uses_the_disk_cache_and_leaves_jax_as_it_was(users_cache, hits):
    settings = dict(jax.config.values)
    keys = {"settings": {"n": 1.0}, "replications": 100}
    sj.run(uniform, **keys)
    assert len(list(users_cache.glob("jit__numbers-*-cache"))) == 1
    hits.clear()
    sj.sample(uniform, **keys)
    sj.search(uniform, "n", (0.5, 3.0), metric="x", target=1, replications=100)
    assert len(hits) >= 2
    assert len(list(users_cache.glob("jit__numbers-*-cache"))) == 1
    assert jax.config.values == settings
    stored = set(users_cache.iterdir())
    jax.jit(lambda x: jnp.sin(x) * 0.123)(1.0)
    assert set(users_cache.iterdir()) == stored


def test_the_disk_cache_can_be_turned_off(users_cache, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    sj.run(uniform, settings={"n": 1.0}, replications=100)
    assert not users_cache.exists()
