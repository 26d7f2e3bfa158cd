import pytest
from scipy import stats

import spade_jax as sj


@pytest.mark.slow
def test_with_little_noise_a_hill_curve_has_the_linear_level_power_and_risk():
    grid = {"model": ["hill"], "noise": [0.1], "distance": [0.0, 3.0]}
    results = sj.run("nonlinear", grid=grid, replications=4000)
    power = stats.ncf.sf(stats.f.isf(0.05, 1, 27), 1, 27, 9)
    # A fit's risk is its number of parameters, and the hard fit's adds the squared distance.
    expected = {
        ("reject", "spade"): [0.05, power],
        ("risk", "free"): [3, 3],
        ("risk", "hard"): [2, 11],
    }
    assert not results.table["failed"].any()
    for which, values in expected.items():
        rows = results.select(*which)
        assert (abs(rows["mean"] - values) < 4 * rows["se"] + 0.005 * rows["mean"]).all()


@pytest.mark.slow
def test_a_decay_of_two_counts_a_bin_holds_the_level():
    grid = {"model": ["poisson"], "noise": [6.0], "distance": [0.0]}
    (row,) = sj.run("nonlinear", grid=grid, replications=4000).select("reject").itertuples()
    assert abs(row.mean - 0.05) < 4 * row.se
    assert row.failed < 40
