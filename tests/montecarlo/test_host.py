"""Functions of NumPy arrays in a trial, against the same work done in JAX."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import spade_jax as sj
from spade_jax import montecarlo as mc

pytestmark = pytest.mark.filterwarnings("ignore:Some replications failed")


def fragile(y, limit):
    if y[0] > limit:
        raise np.linalg.LinAlgError("Singular matrix")
    return y.mean(), y.std()


def both_ways(key, point):
    y = point.shift + mc.normal(key, 5)
    by_host = mc.host_call(fragile, y, 2.0, shape=2)
    return {"mean": {"host": by_host[0], "jax": y.mean()}, "first": y[0]}


@pytest.mark.usefixtures("either_code")
@pytest.mark.slow
def test_an_error_fails_one_result_and_is_reported_the_same_after_extending(tmp_path):
    run = functools.partial(sj.run, both_ways, grid={"shift": [-9.0, 0.0]}, figures=False)
    with pytest.warns(UserWarning, match="fragile raised an error"):
        run(tmp_path, replications=150, workers=3, keep=True)
    with pytest.warns(UserWarning, match="fragile raised an error") as said:
        results, fresh = run(tmp_path, replications=301), run(replications=301, workers=1)
    rows = results.sample()
    fails = rows["first"] > 2
    assert rows["mean_host"].isna().equals(fails)
    assert_allclose(rows["mean_host"][~fails], rows["mean_jax"][~fails], rtol=1e-13)
    first = int(rows["replication"][fails].min())
    counts = {"function": "fragile", "calls": 602, "failed": fails.sum(), "replication": first}
    place = {"at": {"shift": 0.0}, "message": "LinAlgError: Singular matrix"}
    assert results.record["host_errors"] == fresh.record["host_errors"] == [counts | place]
    assert results.csv == fresh.csv
    assert any(f"replication {first} at shift = 0.0" in str(one.message) for one in said)
    with pytest.warns(UserWarning, match=r"(?s)Traceback.*in fragile.*Singular matrix"):
        again = sj.replay(results, first, {"shift": 0.0}, study=both_ways)
    assert np.isnan(again["mean"]["host"])


@pytest.mark.usefixtures("either_code")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_it_is_called_only_for_replications_that_count_wherever_it_stands(dtype):
    calls = []

    def doubled(x, label):
        calls.append((label, x.dtype.name))
        return 2 * x

    @jax.jit
    def helper(x):
        return mc.host_call(doubled, x, "jit")

    def trial(key, point):
        x = mc.normal(key, 3)
        mapped = jax.vmap(lambda one: mc.host_call(doubled, one * point.a, "vmap"))(x)
        looped = lax.fori_loop(0, 2, lambda _, y: mc.host_call(doubled, y, "loop"), x[0])
        gaps = [helper(x[0]) - 2 * x[0], looped - 4 * x[0], *(mapped - 2 * (x * point.a))]
        return {"gap": abs(jnp.stack(gaps)).max()}

    table = sj.run(trial, grid={"a": [1.0, 4.0]}, replications=11, dtype=dtype).table
    assert table[["mean", "n"]].to_numpy().tolist() == [[0, 11]] * 2
    # What does not depend on the grid is called once for all its points.
    assert [calls.count((label, dtype)) for label in ("jit", "loop", "vmap")] == [11, 22, 66]


def test_a_loop_that_waits_for_the_host_ends():
    def trial(key, point):
        def step(x):
            return mc.host_call(np.add, x, 1.0)

        return {"x": lax.while_loop(lambda x: ~(x > 3), step, mc.uniform(key)) // 1}

    with pytest.warns(UserWarning, match="No result varied"):
        assert sj.run(trial, replications=101).table["mean"].tolist() == [3]


def test_a_key_seeds_numpy_and_a_replay_agrees():
    def draw(key):
        return np.random.default_rng(key).normal()

    def trial(key, point):
        return {
            "x": mc.host_call(draw, key),
            "again": jax.jit(mc.host_call, static_argnums=0)(draw, key),
        }

    results = sj.run(trial, replications=40, keep=True)
    drawn = results.sample()["x"]
    assert drawn.nunique() == 40
    assert sj.replay(results, 7, study=trial) == {"x": drawn[7], "again": drawn[7]}


def test_arguments_may_be_pytrees_and_a_stored_run_of_them_extends(tmp_path):
    options = {1: "keys that", "cannot": ["be sorted"]}

    def first_less_last(data):
        y, (head, nothing, label), given = data.values()
        assert (type(head), nothing, label, given is options) == (np.ndarray, None, "a", True)
        return y[0] - head[-1]

    def trial(key, point):
        y = mc.normal(key, 4)
        data = {"y": y, "parts": (y[:2], None, "a"), "options": options}
        return {"x": {"host": mc.host_call(first_less_last, data), "jax": y[0] - y[1]}}

    for replications in 5, 9:
        results = sj.run(trial, tmp_path, replications=replications, figures=False, keep=True)
    assert_allclose(results.sample()["x_host"], results.sample()["x_jax"])


def test_a_single_nan_fails_a_whole_result():
    def trial(key, point):
        y = mc.normal(key, 2)
        pair = mc.host_call(lambda y: np.nan if y[0] > 0 else y, y, shape=2)
        return {"pair": pair, "fails": y[0] > 0}

    results = sj.run(trial, replications=40)
    failed = round(40 * results.select("fails")["mean"].item())
    assert results.table["failed"].tolist() == [failed, failed, 0]


@pytest.mark.parametrize(
    "result",
    [
        lambda y, point: mc.host_call(lambda: y.mean()),
        lambda y, point: mc.host_call(functools.partial(np.dot, y), y),
        lambda y, point: mc.host_call(lambda data: data.y[0], SimpleNamespace(y=y)),
        lambda y, point: mc.host_call(lambda y: y[0] * point.scale, y),
        lambda y, point: mc.host_call(lambda y: y[: point.n].mean(), y),
        lambda y, point: sum(mc.host_call(lambda y: y[i], y) for i in range(2)),  # noqa: B023
        lambda y, point: sum(mc.host_call(lambda y: f(y), y) for f in (min, max)),  # noqa: B023
    ],
)
def test_a_value_that_the_function_would_read_too_late_is_refused(result):
    def trial(key, point):
        return {"x": result(mc.normal(key, 3), point)}

    with pytest.raises(ValueError, match="pass each such value as an argument"):
        sj.run(trial, settings={"n": 2, "scale": 1.0}, replications=2)


def test_an_edit_to_the_function_is_noticed(tmp_path):
    limits = [9.0]

    def trial(key, point):
        return {"x": mc.host_call(lambda x: min(x, limits[0]), mc.normal(key))}

    for _ in range(2):
        sj.run(trial, tmp_path, replications=3, figures=False)
    limits[0] = 8.0
    with pytest.raises(ValueError, match="the study has changed"):
        sj.run(trial, tmp_path, replications=6)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda key, y: mc.host_call(np.sort, y), r"sort returned the shape \(3,\).*shape=\(3,\)"),
        (lambda key, y: mc.host_call(lambda _: None, y), "returned a NoneType"),
        (lambda key, y: mc.host_call(y, np.sort), "in place of a function"),
        (lambda key, y: np.linalg.norm(y), "mc.host_call"),
        (lambda key, y: np.random.default_rng(key).normal(), "mc.host_call"),
    ],
)
def test_a_mistake_is_explained(result, message):
    with pytest.raises(ValueError, match=message):
        sj.run(lambda key, point: {"x": result(key, mc.normal(key, 3))}, replications=2)
