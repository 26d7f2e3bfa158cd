"""Summaries against NumPy on the same numbers, and their errors against many seeds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.montecarlo._statistics.quantiles import Sketch
from spade_jax.montecarlo._statistics.statistics import Mean

pytestmark = [
    pytest.mark.filterwarnings("ignore:Some replications failed"),
    pytest.mark.usefixtures("either_code"),
]


def every_summary(key, point):
    x, y, u = mc.normal(key, 3)
    skewed = jnp.where(u > 2, jnp.nan, point.unit * (point.offset + jnp.exp(x / 2)))
    return {
        "mean": skewed,
        "sd": mc.sd(skewed),
        "rmse": mc.rmse(skewed),
        "ratio": mc.ratio(skewed * (1 + point.gap * jnp.exp(y / 2)), skewed),
        "q": mc.quantile(skewed, [0.05, 0.5]),
    }


def by_numpy(rows, unit):
    """Each summary of the kept numbers, with its delta-method error, in long double."""
    x, y = (
        rows[name].dropna().to_numpy(np.longdouble) / unit for name in ("mean", "ratio_numerator")
    )
    n, sd, rmse, ratio = len(x), x.std(ddof=1), np.sqrt(np.mean(x * x)), y.mean() / x.mean()
    influences = {
        "mean": (x.mean() * unit, x * unit),
        "sd": (sd * unit, (x - x.mean()) ** 2 / (2 * sd) * unit),
        "rmse": (rmse * unit, (x - rmse) * (x + rmse) / (2 * rmse) * unit),
        "ratio": (ratio, (y - ratio * x) / x.mean()),
    }
    return {k: (float(v), float(i.std(ddof=1) / np.sqrt(n))) for k, (v, i) in influences.items()}


@pytest.mark.parametrize(
    ("dtype", "units", "offset"),
    [("float64", (1e-300, 1e300), 1e9), ("float32", (1e-36, 4e-21, 1e37), 1e4)],
)
def test_summaries_are_right_in_any_unit_and_beside_any_offset(dtype, units, offset):
    usual = {"unit": 1.0, "offset": 0.0, "gap": 1.0}
    grid = [usual, usual | {"offset": offset}, usual | {"gap": 1e-4}]
    grid += [usual | {"unit": unit / 20} for unit in units if unit > 1]
    grid += [usual | {"unit": unit} for unit in units if unit < 1]
    results = sj.run(every_summary, grid=grid, replications=5000, dtype=dtype, keep=True)
    for point, (_, rows) in zip(
        grid, results.sample().groupby(list(usual), sort=False), strict=True
    ):
        for name, (value, se) in by_numpy(rows, point["unit"]).items():
            row = results.select(name, **point).iloc[0]
            assert row["n"] == rows["mean"].count() < 5000
            assert abs(row["mean"] - value) < 0.1 * se, (name, point)
            assert row["se"] == pytest.approx(se, rel=0.01, abs=0), (name, point)
        for level in 0.05, 0.5:
            row = results.select(f"q_{level}", **point).iloc[0]
            assert abs(row["mean"] - rows["q"].quantile(level)) < 0.2 * row["se"]


def test_moments_skip_failures_and_follow_a_late_jump_in_size(x64):
    @jax.jit
    def added(state, block):
        quick, is_enough = Mean().quickly_extended(state, [block], 0.0)
        return jax.lax.cond(is_enough, lambda: quick, lambda: Mean().extended(state, [block]))

    values = 1e9 + np.random.default_rng(0).standard_normal((40, 64))
    values[0], values[1, 3], values[30] = np.nan, np.inf, np.nan
    for late in 1e9, 1e200:
        values[35, 0], state = late, Mean().empty(1)
        for block in values:
            state = added(state, block[:, None])
        found, kept = Mean().estimates(jax.device_get(state)), values[np.isfinite(values)] - 1e9
        assert found.n == len(kept)
        assert_allclose(found.value - 1e9, kept.mean(), atol=1e-6)
        assert_allclose(found.se, stats.sem(kept / late) * late, rtol=1e-6)


def test_a_target_is_met_at_the_same_count_in_any_unit():
    def trial(key, point):
        return {"x": point.unit * (1 + mc.normal(key))}

    options = {"dtype": "float32", "replications": 10**7, "target_se": 4e-23}
    (n,) = sj.run(trial, settings={"unit": 4e-21}, **options).table["n"]
    assert 10_000 * 0.9 < n < 10_000 * 1.6


@pytest.mark.parametrize("level", [0.001, 0.3, 0.5, 0.99])
@pytest.mark.parametrize("law", [stats.cauchy(), stats.poisson(3), stats.norm(1e9)])
def test_merged_sketches_give_the_quantile_of_the_whole_sample(law, level):
    values = law.rvs(200_000, random_state=1).astype(float)
    pieces = (Sketch.of(piece, level) for piece in np.split(values, range(64, len(values), 997)))
    sketch = functools.reduce(lambda a, b: a.merged(b, level), pieces)
    value, se = sketch.quantile(level)
    reach = 1.96 * np.sqrt(level * (1 - level) / len(values))
    low, exact, high = np.quantile(values, [level - reach, level, level + reach])
    assert (sketch.n, len(sketch.knots) <= 130) == (len(values), True)
    assert abs(value - exact) <= 0.2 * se
    assert se == pytest.approx((high - low) / 3.92, rel=0.1)


def test_a_small_sample_has_numpys_quantile_and_no_error_beyond_its_reach():
    values = np.random.default_rng(0).normal(size=100)
    for level in 0.25, 0.99:
        value, se = Sketch.of(values, level).quantile(level)
        assert value == pytest.approx(np.quantile(values, level))
        assert np.isnan(se) == (level == 0.99)


def t_interval(key, point):
    y, luck = mc.normal(key, (2, 5))
    estimate, se = 3 + y.mean(), y.std(ddof=1) / 5**0.5
    lost = jnp.where(luck[0] > 0, jnp.nan, se), jnp.where(luck[0] > 0, -se, se)
    return {
        "x": {
            "t": mc.performance(estimate, 3.0, se, df=4),
            "normal": mc.performance(estimate, 2.5, se, level=0.9),
            "no se": mc.performance(jnp.where(luck[0] > 0, jnp.inf, estimate), 3),
            "nan": mc.performance(estimate, 3.0, lost[0], df=4),
            "negative": mc.performance(estimate, 3.0, lost[1], df=4),
        }
    }


def test_performance_has_its_closed_forms_and_a_failure_is_no_miss():
    results = sj.run(t_interval, replications=40_000)
    shifted, z = stats.nct(4, 0.5 * 5**0.5), stats.norm.ppf(0.95)
    usual = {"bias": 0, "empirical_se": 0.2**0.5, "model_se": 0.2**0.5, "rmse": 0.2**0.5}
    usual["coverage"] = 0.95
    biased = usual | {"bias": 0.5, "rmse": 0.45**0.5, "coverage": shifted.cdf(z) - shifted.cdf(-z)}
    assert len(results.table) == 4 * 5 + 3
    for row in results.table.itertuples():
        exact = (biased if row.method == "normal" else usual)[row.metric.removeprefix("x_")]
        assert abs(row.mean - exact) < 4 * row.se, row
        assert abs(row.failed - 20_000 * (row.method not in ("t", "normal"))) < 400, row
    shown = sj.replay(results, 3, study=t_interval)["x"]["t"]
    assert shown["error"] == pytest.approx(shown["estimate"] - 3)


@pytest.mark.slow
def test_standard_errors_match_the_scatter_of_independent_runs():
    runs = 400

    def trial(key, point):
        """Each entry of an array has its own numbers, and so is a run of its own."""
        keys = mc.split(key)
        laws = {"normal": 1e6 + mc.normal(keys[0], runs), "t": mc.student_t(keys[1], 9.0, runs)}
        laws["skewed"] = -jnp.log(mc.uniform(keys[0], runs))
        summaries = {"sd": mc.sd, "rmse": mc.rmse, "tail": lambda x: mc.quantile(x, 0.95)}
        summaries["ratio"] = lambda x: mc.ratio(abs(x) + 0.3 * laws["t"], abs(x))
        found = {name: {law: of(x) for law, x in laws.items()} for name, of in summaries.items()}
        return found | {"median": {"cauchy": mc.quantile(mc.student_t(keys[1], 1.0, runs), 0.5)}}

    table = sj.run(trial, replications=4000).table
    table["metric"] = table["metric"].str.partition("[")[0]
    for label, rows in table.groupby(["metric", "method"]):
        ratio = rows["mean"].std() / np.sqrt(np.mean(rows["se"] ** 2))
        assert abs(ratio - 1) < 4 / np.sqrt(2 * runs), label


def test_summaries_are_the_same_bytes_for_any_workers_and_after_extending(tmp_path):
    settings = {"unit": 1.0, "offset": 0.0, "gap": 1.0}
    run = functools.partial(sj.run, every_summary, settings=settings, figures=False)
    run(tmp_path, replications=1501, workers=3)
    extended, fresh = run(tmp_path, replications=30_001), run(replications=30_001, workers=1)
    assert (extended.csv, extended.record["resumed_from"]) == (fresh.csv, 1501)
    assert extended.failures.equals(fresh.failures)


def test_an_array_gives_a_row_for_each_entry_even_under_strict_promotion():
    @jax.jit
    def helper(x):
        return mc.performance(x, jnp.zeros(2), jnp.ones(()))

    def trial(key, point):
        x = jnp.arange(1.0, 3.0) * mc.normal(key, 2)
        return {"beta": {"ols": helper(x)}, "cov": jnp.outer(x, x), "status": x > 99}

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        table = sj.run(trial, keep=True).table.set_index("metric")
    exact = {"beta_rmse[1]": 2, "beta_coverage[0]": 0.95, "cov[0,1]": 0, "cov[1,1]": 4}
    rows = table.loc[list(exact)]
    assert (abs(rows["mean"] - list(exact.values())) < 4 * rows["se"]).all()
    assert len(table) == 5 * 2 + 4


def test_a_mean_that_does_not_exist_is_warned_of_and_a_rare_event_is_not(recwarn):
    def trial(key, point):
        x = mc.student_t(key, point.df)
        return {"x": 1e6 + x, "rare": mc.uniform(key) < 2e-4, "median": mc.quantile(1 / x, 0.5)}

    results = sj.run(trial, settings={"df": 30.0})
    assert 0 < results.select("rare")["mean"][0] < 5e-4
    assert not recwarn
    with pytest.warns(UserWarning, match="carry the result for x at df = 1.0"):
        sj.run(trial, grid={"df": [30.0, 1.0]})


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (lambda x: {"x": mc.quantile(x, 95)}, "level is 95.*between 0 and 1"),
        (lambda x: {"x": mc.quantile(x, x)}, "must be a Python number"),
        (lambda x: {"x": mc.sd(mc.sd(x))}, "The x of sd is not a real number"),
        (lambda x: {"x": mc.performance(x, 0), "x_bias": x}, "would be named 'x_bias'"),
        (lambda x: {"x": x * jnp.ones(0)}, r"has shape \(0,\)"),
        (lambda x: {"x": {"ml": x}, "status": {"mle": 0}}, "Did you mean 'ml'"),
    ],
)
def test_a_bad_summary_is_explained(outputs, message):
    with pytest.raises(ValueError, match=message):
        sj.run(lambda key, point: outputs(mc.normal(key)))


def test_a_constant_has_no_error():
    with pytest.warns(UserWarning, match="No result varied"):
        table = sj.run(lambda *_: {"a": 0.1, "b": mc.sd(0.1), "c": mc.quantile(0.1, 0.5)}).table
    assert_allclose(table[["mean", "se"]], [[0.1, 0], [0, 0], [0.1, 0]], rtol=0)


@pytest.mark.filterwarnings("ignore:Some replications failed")
def test_an_interval_with_infinite_df_is_normal_and_one_with_no_df_fails():
    def trial(key, point):
        z, coin = mc.normal(key, 2)
        chosen = {"fixed": np.inf, "varying": jnp.where(coin < 0, np.inf, 1e6)}
        chosen["half NaN"] = jnp.where(coin < 0, np.inf, np.nan)
        return {"x": {name: mc.performance(z, 0.0, 1.0, df=df) for name, df in chosen.items()}}

    rows = sj.run(trial).select("x_coverage")
    assert (abs(rows["mean"] - 0.95) < 4 * rows["se"]).all()
    assert rows["failed"].tolist() == [0, 0, pytest.approx(5000, abs=4 * 50)]
