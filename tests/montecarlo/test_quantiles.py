"""Quantiles of many columns and of awkward samples, against NumPy."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.montecarlo._runner import checks
from spade_jax.montecarlo._statistics.statistics import Quantile


def in_chunks(values, level, length):
    how = Quantile(level)
    state = empty = how.empty(len(values))
    for start in range(0, values.shape[1], length):
        state = how.merged(state, how.extended(empty, [values[:, start : start + length]]))
    return how.estimates(how.from_json(json.loads(json.dumps(how.to_json(state), allow_nan=False))))


@pytest.mark.filterwarnings("ignore:All-NaN")
@pytest.mark.parametrize("level", [0.001, 0.5, 0.95])
@pytest.mark.parametrize(("n", "length"), [(1, 1), (300, 1), (100_000, 997)])
def test_a_quantile_is_numpys_however_the_sample_is_divided(level, n, length):
    random = np.random.default_rng(0)
    normal, luck = random.normal(size=n), random.random(n)
    failing = [np.where(luck < share, np.nan, normal) for share in (0.3, 0.999, 1)]
    values = np.stack([normal, random.poisson(3, n), normal + 1e6 * (luck < level), *failing])
    found = in_chunks(values, level, length)
    assert_allclose(found.value, np.nanquantile(values, level, axis=1), rtol=1e-9)
    assert found.n.tolist() == np.isfinite(values).sum(axis=1).tolist()


@pytest.mark.parametrize(("clusters", "level"), [(2, 0.5), (10, 0.9), (1000, 0.3)])
def test_a_long_runs_quantile_stays_out_of_the_gaps(clusters, level):
    random, shape = np.random.default_rng(0), (12, 400_001)
    values = random.normal(size=shape) + 1e6 * random.integers(clusters, size=shape)
    found = in_chunks(values, level, 20_000)
    assert (abs(values - found.value[:, None]).min(axis=1) < 1).all()
    ranks = (values < found.value[:, None]).mean(axis=1)
    assert (abs(ranks - level) < 0.2 * (level * (1 - level) / shape[1]) ** 0.5).all()


def test_the_memory_check_counts_what_quantiles_hold(monkeypatch):
    def trial(key, point):
        x = point.a + mc.normal(key, 100)
        return {"x": mc.quantile(x, 0.5) if point.median else x}

    monkeypatch.setattr(checks, "free_memory", lambda: 2 * 10**6)
    options = {"grid": {"a": [0.0, 1.0]}, "replications": 1000}
    assert len(sj.run(trial, settings={"median": False}, **options).table) == 200
    with pytest.raises(ValueError, match="200 results over its grid"):
        sj.run(trial, settings={"median": True}, **options)
