"""A program written against any release still works. The JSON files here are never regenerated."""

import json
import pickle
import runpy
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest
from numpy.testing import assert_allclose

import spade_jax as sj
from spade_jax._moved import HOMES

HERE = Path(__file__).parent
today = SimpleNamespace(**runpy.run_path(str(HERE / "record.py")))


@pytest.fixture(params=sorted(HERE.glob("*.json")), ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text())


def accepts(now, then):
    """Whether every call that the arguments ``then`` allowed means the same with ``now``."""
    by_place = [argument for argument in then if " positional" in argument]
    added = set(now) - set(then)
    return (
        now[: len(by_place)] == by_place
        and set(then) <= set(now)
        and all(" var_" in new or not new.endswith(today.REQUIRED) for new in added)
    )


def test_the_comparison_of_arguments_tells_a_break_from_an_addition():
    x, y = "x positional_or_keyword required", "y positional_or_keyword 1"
    assert accepts([x, y, "rule keyword_only None"], [x, y])
    for broken in [y, x], [x], [x, y.replace("1", "2")], [x, y, "rule keyword_only required"]:
        assert not accepts(broken, [x, y])


def test_every_name_takes_the_arguments_that_it_took(release):
    names = today.names()
    assert release["names"].keys() - names.keys() == set()
    called = {name: then for name, then in release["names"].items() if then is not None}
    assert [name for name, then in called.items() if not accepts(names[name], then)] == []


def test_every_flag_and_config_key_has_the_default_that_it_had(release):
    assert release["flags"].items() - today.flags().items() == set()
    assert release["config keys"].items() - today.config_keys().items() == set()


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-5), ("float64", 1e-13)])
def test_a_key_draws_the_numbers_that_it_drew(release, dtype, tolerance):
    drawn = today.draws(dtype)
    assert drawn["split"] == release["draws"][dtype]["split"]
    for name, numbers in release["draws"][dtype].items():
        assert_allclose(drawn[name], numbers, tolerance, tolerance, err_msg=name)


def test_a_seed_gives_the_means_that_it_gave(release, reproduction):
    for study, means in release["means"].items():
        now = today.means(sj.load(reproduction / study))
        assert {name: now[name] for name in means} == pytest.approx(means, rel=1e-7), study


def test_a_result_that_the_last_release_pickled_still_reports_and_predicts():
    result = pickle.loads((Path(__file__).parent / "0.3.0.pickle").read_bytes())
    data = {"x": [0, 1, 2, 3, 4, 5], "y": [1.1, 2.9, 5.2, 6.8, 9.3, 10.7]}
    today = sj.fit_table(data, "y", "1, x", "[x] = 2")
    assert str(result).split("\n\n")[1:] == str(today).split("\n\n")[1:]
    assert result.predict({"x": [10]}) == pytest.approx(today.predict({"x": [10]}))


def test_every_module_that_was_joined_to_another_still_imports():
    for old, new in HOMES.items():
        assert import_module(old) is import_module(new)
