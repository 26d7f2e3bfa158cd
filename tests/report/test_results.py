"""``sj.plot`` draws a result of any kind."""

import numpy as np
import pytest

import spade_jax as sj

DATA = {"x": [0, 1, 2, 3], "y": [1.1, 2.9, 5.2, 6.8]}


def shifted(key, point):
    return {"x": point.shift + sj.montecarlo.uniform(key)}


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (lambda: sj.fit_table(DATA, "y", "1, x", "[x] = 2"), "Residuals of the free fit"),
        (lambda: sj.fit_estimate([1.0, 2], np.eye(2), "theta[0] = 0"), "How far the estimate"),
        (lambda: sj.run(shifted, grid={"shift": [0.0, 1.0]}, replications=9), "shift"),
        (lambda: sj.search(shifted, "shift", (0.0, 2.0), metric="x", target=1), "target"),
    ],
)
def test_each_kind_of_result_gets_its_figure(result, words, tmp_path):
    file = tmp_path / "new" / "v1.2.svg"
    assert sj.plot(result(), file) == [file]
    assert words in file.read_text()


@pytest.mark.parametrize(
    ("given", "words"),
    [((3, "a.png"), "has no figure"), ((3, "a.doc"), "must end in"), ((3,), "name of a file")],
)
def test_what_cannot_be_drawn_is_refused(given, words):
    with pytest.raises(ValueError, match=words):
        sj.plot(*given)
