import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spade_jax as sj
from spade_jax import montecarlo as mc


def test_the_f_statistic_has_its_distribution():
    prior = sj.Prior.from_constraints(np.eye(4)[:2])

    def trial(key, point):
        return {"f": sj.kernels.spade(*mc.gaussian_rows(key, point.n, 4), prior).f_statistic}

    table = sj.sample(trial, grid={"n": [8, 30]}, replications=20_000)
    assert table.columns.tolist() == ["grid_n", "replication", "f"]
    for rows, group in table.groupby("grid_n"):
        assert group["replication"].tolist() == list(range(20_000))
        assert stats.kstest(group["f"], stats.f(2, rows - 4).cdf).pvalue > 1e-4


def test_a_sample_holds_what_a_run_averages_and_a_replay_shows():
    def cheap(key, point):
        return {"x": {point.kind: point.shift + mc.normal(key)}}

    def costly(key, point):
        return {"x": {"costly": mc.uniform(key) * point.shift}}

    study = mc.Study(cheap, costly_trial=costly, costly_replications="few")
    keys = {"settings": {"few": 7}, "grid": {"shift": [1.0, 5.0], "kind": ["a", "b"]}}
    keys |= {"replications": 1003, "seed": 9}
    table, results = sj.sample(study, **keys, workers=3), sj.run(study, **keys)
    for row in results.table.itertuples():
        own = table.query("shift == @row.shift and kind == @row.kind")[f"x_{row.method}"]
        assert own.count() == row.n
        assert_allclose([own.mean(), own.sem()], [row.mean, row.se], rtol=1e-12)
    replayed = sj.replay(results, 1002, {"shift": 5.0, "kind": "b"}, study=study)
    assert table["x_b"].iloc[-1] == pytest.approx(replayed["x"]["b"])


@pytest.mark.parametrize(
    ("name", "replications", "message"),
    [("x", 10**13, r"GiB of memory.*\n.*sj\.run"), ("replication", 5, "Two columns")],
)
def test_an_impossible_sample_is_refused(name, replications, message):
    with pytest.raises(ValueError, match=message):
        sj.sample(lambda key, point: {name: mc.normal(key)}, replications=replications)
