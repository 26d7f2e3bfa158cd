import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from spade_jax.kernels.distributions.theory import noncentrality_for

pytestmark = pytest.mark.usefixtures("x64")


def test_the_noncentrality_gives_the_chance_that_was_asked_for():
    grid = np.meshgrid([0.025, 0.8, 0.975], [0.3, 2.0, 40.0, 3e3], [1.0, 7, 100], [1.0, 5, 1e6])
    chance, statistic, m, df = (axis.ravel() for axis in grid)
    found = np.asarray(jax.jit(jax.vmap(noncentrality_for))(chance, statistic, m, df))
    central = stats.f.sf(statistic, m, df) >= chance
    assert_allclose(found[central], 0, atol=1e-6)
    assert_allclose(stats.ncf.sf(statistic, m, df, found)[~central], chance[~central], rtol=1e-6)


@pytest.mark.parametrize("statistic", [1e9, 1e15, 1e28])
def test_a_huge_statistic_leaves_only_the_denominators_doubt(statistic):
    found = jax.jit(noncentrality_for)(0.025, statistic, 3.0, 20.0)
    assert found / (3 * statistic) == pytest.approx(stats.chi2.ppf(0.025, 20) / 20, rel=1e-6)
