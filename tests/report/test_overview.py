import itertools

import pytest

from spade_jax.montecarlo import Config, Results
from spade_jax.report.evidence import with_scales_named
from spade_jax.report.studies import overview


def panels_of(grid, methods=("",), metrics=("risk",)):
    """The default figure's panels, for results whose mean is the number of their row."""
    config = Config(study="<trial>", grid=grid)
    lines = [",".join([*config.columns().values(), "metric,method,mean,se,n,failed"])]
    for row, cells in enumerate(itertools.product(*grid.values(), metrics, methods)):
        lines.append(",".join(map(str, [*cells, row, 0.1, 100, 0])))
    return overview.figures(Results(config, "\n".join(lines), {}))["results"].axes


def texts(items):
    return [item.get_text() for item in items]


def test_the_longest_axis_runs_along_x_and_another_splits_the_curves():
    (panel,) = panels_of({"n": [80, 40], "delta": [0.5, 0.0, 1.0]})
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("delta", "risk")
    assert texts(panel.figure.legends[0].get_texts()) == ["n = 40", "n = 80"]
    assert panel.lines[0].get_xydata().tolist() == [[0, 4], [0.5, 3], [1, 5]]


def test_with_several_methods_another_axis_splits_the_panels():
    panels = panels_of({"noise": ["normal", "t"], "delta": [0.0, 1.0]}, ("free", "mine"))
    assert [panel.get_title("left") or panel.get_title() for panel in panels] == [
        "noise = normal",
        "noise = t",
    ]
    (shared,) = panels[0].figure.legends
    assert texts(shared.get_texts()) == ["free", "mine"]
    assert panels[1].lines[1].get_ydata().tolist() == [5, 7]


def test_each_metric_has_a_row_of_panels():
    panels = panels_of({"noise": ["normal", "t"], "delta": [0.0, 1.0]}, ("free", "mine"), "abc")
    rows = [(panel.get_subplotspec().rowspan.start, panel.get_ylabel()) for panel in panels]
    assert rows == [(0, "a"), (0, "a"), (1, "b"), (1, "b"), (2, "c"), (2, "c")]


@pytest.mark.parametrize(
    ("grid", "names"),
    [({}, ["free", "mine"]), ({"noise": ["t", "NA"]}, ["t", "NA"]), ({"a": [True, False]}, None)],
)
def test_categories_are_points_that_no_line_joins(grid, names):
    (panel,) = panels_of(grid, ("free", "mine"))
    assert texts(panel.get_xticklabels()) == (names or ["True", "False"])
    assert {line.get_linestyle() for line in panel.lines} == {"None"}


@pytest.mark.parametrize(("axis", "scale"), [([10, 100, 1000], "log"), ([1, 11, 21], "linear")])
def test_a_geometric_axis_is_logarithmic(axis, scale):
    (panel,) = panels_of({"n": axis})
    with_scales_named(panel.figure)
    label = "n (log scale)" if scale == "log" else "n"
    assert (panel.get_xscale(), panel.get_xlabel()) == (scale, label)


def test_many_curves_keep_a_short_legend_that_spans_them():
    (panel,) = panels_of({"x": list(range(30)), "y": list(range(20))})
    names = texts(panel.figure.legends[0].get_texts())
    assert (len(names), names[0], names[-1]) == (overview.MOST_LEGEND_ENTRIES, "y = 0", "y = 19")


def test_panels_beyond_the_limit_are_owned_up_to(monkeypatch):
    monkeypatch.setattr(overview, "MOST_PANELS", 2)
    panels = panels_of({}, metrics="abc")
    assert "the first 2 of 3 panels" in panels[0].figure.get_suptitle()


@pytest.mark.parametrize("grid", [{"x": [0.0, 1.0]}, {"noise": ["normal", "t"]}])
@pytest.mark.parametrize("further", [0, 12, 50])
def test_every_method_has_a_look_and_a_legend_entry_of_its_own(grid, further):
    methods = [
        "ols",
        "hard",
        "_ref",
        "spade",
        "spade_euclidean",
        *map("m{}".format, range(further)),
    ]
    (panel,) = panels_of(grid, methods)
    assert len({(line.get_color(), line.get_marker()) for line in panel.lines}) == len(methods)
    names = texts(panel.figure.legends[0].get_texts())
    assert (len(names), names[2]) == (len(methods), "_ref")
