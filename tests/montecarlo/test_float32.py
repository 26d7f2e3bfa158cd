import numpy as np
import pytest
from numpy.testing import assert_allclose

import spade_jax as sj
from spade_jax import montecarlo as mc

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("either_code")]


def test_float32_agrees_with_float64():
    settings = {"methods": ["free", "hard", "spade"]}
    single, double = (
        sj.run("prototype", settings=settings, replications=500_000, dtype=dtype).table
        for dtype in ("float32", "float64")
    )
    assert single["failed"].sum() == 0
    gaps = abs(single["mean"] - double["mean"])
    assert (gaps <= 4.5 * np.hypot(single["se"], double["se"])).all()


def test_sums_stay_accurate_past_what_float32_can_count():
    def trial(key, point):
        return {"constant": 0.1, "offset": 1000 + mc.uniform(key)}

    count = 2**25 + 1
    constant, offset = sj.run(trial, replications=count, dtype="float32").table.to_dict("records")
    assert constant["n"] == count
    assert_allclose(constant["mean"], 0.1, rtol=1e-6)  # the rounding of one block's sum
    assert_allclose(offset["se"], np.sqrt(1 / 12 / count), rtol=1e-3)
    assert abs(offset["mean"] - 1000.5) < 4 * offset["se"]
