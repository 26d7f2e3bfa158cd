"""Designs in which some combinations of levels never occur."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spade_jax as sj

CELLS = ["".join(cell) for cell in product("pqr", "uvw")]


def f_test(data, small):
    """The means of the cells against a smaller model, by NumPy's least squares."""

    def fitted(columns):
        design = pd.get_dummies(data[columns]).to_numpy(float)
        theta, _, rank, _ = np.linalg.lstsq(design, data.y)
        return np.sum((data.y - design @ theta) ** 2), len(data) - rank

    (rss, df), (larger, more) = fitted(["cell"]), fitted(small)
    return more - df, stats.f.sf((larger - rss) / (more - df) / (rss / df), more - df, df)


@pytest.mark.parametrize("empty", ["pu", "pw", "ru", "rw", "pu qv", "pu pv"])
@pytest.mark.parametrize("main", [["a", "b"], ["a"]])
def test_an_interaction_keeps_the_cells_that_it_can(empty, main):
    cells = pd.Series(np.repeat([cell for cell in CELLS if cell not in empty], 4))
    data = pd.DataFrame({"cell": cells, "a": cells.str[0], "b": cells.str[1]})
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    terms = ["1", *(f"C({name})" for name in main), "C(a)*C(b)"]
    result = sj.fit_table(data, "y", terms, "[C(a)*C(b)] = 0")
    assert (result.df_num, result.p_value) == pytest.approx(f_test(data, main))
    np.testing.assert_allclose(
        result.predict(data, "free"), data.groupby("cell").y.transform("mean")
    )
