import numpy as np
import pytest

import spade_jax as sj
from spade_jax.report.decision import MOST_TERMS, decision_figure
from spade_jax.report.planning import plan_figure


def test_the_terms_that_the_prior_moves_most_are_drawn_at_their_values():
    rng = np.random.default_rng(0)
    Phi = rng.normal(size=(6000, 7))
    z = Phi @ np.ones((7, 2)) + rng.normal(size=(6000, 2))
    result = sj.fit(Phi, z, "z1[6] = 0")
    coefficients, residuals = decision_figure(result).subfigs
    assert len(coefficients.axes) == MOST_TERMS
    last = coefficients.axes[-1]
    assert last.get_yticklabels()[0].get_text() == "z1[6]"
    drawn = [container[0].get_xdata()[0] for container in last.containers]
    assert drawn == [result.theta_free[-1], 0, result.theta[-1]]
    assert "5,000 of 6,000 rows" in residuals.axes[0].get_title()


def test_the_plans_curves_cross_at_the_marked_violation():
    found = sj.plan(np.tile(np.eye(2), (10, 1)), sj.Prior.from_constraints([1, -1]), sigma=3.0)
    free, hard, _, marker = plan_figure(found).axes[1].lines
    at = marker.get_xdata()[0]
    assert np.interp(at, *hard.get_data()) == pytest.approx(free.get_ydata()[0], rel=1e-3)
