import numpy as np
import pytest
from scipy import stats

import spade_jax as sj
from spade_jax.report.decision import MOST_TERMS, decision_figure, plan_figure


def test_the_terms_that_the_prior_moves_most_are_drawn_at_their_values():
    rng = np.random.default_rng(0)
    Phi = rng.normal(size=(6000, 7))
    z = Phi @ np.ones((7, 2)) + rng.normal(size=(6000, 2))
    result = sj.fit(Phi, z, "z1[6] = 0")
    above, residuals = decision_figure(result).subfigs
    coefficients = above.subfigs[1]
    assert len(coefficients.axes) == MOST_TERMS
    last = coefficients.axes[-1]
    assert last.get_yticklabels()[0].get_text() == "z1[6]"
    drawn = [container[0].get_xdata()[0] for container in last.containers]
    assert drawn == [result.theta_free[-1], 0, result.theta[-1]]
    assert "5,000 of 6,000 rows" in residuals.axes[0].get_title()


def line(slope):
    x = np.linspace(-1, 1, 12)
    z = 1e6 + slope * x + np.random.default_rng(0).normal(0, 0.01, 12)
    return x, z, sj.fit(np.column_stack([x**0, x]), z, "[x] = 0", names=["1", "x"])


@pytest.mark.parametrize("slope", [0, 0.05])
def test_the_free_fit_leaves_the_band_by_the_ratio_of_t_to_its_critical_value(slope):
    x, z, result = line(slope)
    reference = stats.linregress(x, z)
    panel = decision_figure(result).axes[0]
    np.testing.assert_allclose(panel.containers[0][0].get_ydata(), z - z.mean(), atol=1e-8)
    band = panel.collections[0].get_paths()[0].vertices
    ratio = band[:, 0].max() / band[:, 1].max()
    assert ratio == pytest.approx(
        abs(reference.slope) / reference.stderr / stats.t.isf(0.025, 10), 1e-5
    )
    assert (ratio > 1) == result.rejected == bool(slope)


def test_coefficients_have_students_intervals_and_ticks_in_full():
    x, z, result = line(0.05)
    figure = decision_figure(result)
    figure.draw_without_rendering()
    constant = figure.axes[1]
    (((low, _), (high, _)),) = constant.containers[0][2][0].get_segments()
    se = stats.linregress(x, z).intercept_stderr
    assert (high - low) / 2 == pytest.approx(stats.t.isf(0.025, 10) * se, 1e-5)
    ticks = [float(label.get_text()) for label in constant.get_xticklabels()]
    assert ticks == pytest.approx(constant.get_xticks(), abs=1e-5)
    assert not any(panel.yaxis.get_offset_text().get_text() for panel in figure.axes)


def test_the_plans_curves_cross_at_the_marked_violation():
    found = sj.plan(np.tile(np.eye(2), (10, 1)), sj.Prior.from_constraints([1, -1]), sigma=3.0)
    free, hard, _, marker = plan_figure(found).axes[1].lines
    at = marker.get_xdata()[0]
    assert np.interp(at, *hard.get_data()) == pytest.approx(free.get_ydata()[0], rel=1e-3)
