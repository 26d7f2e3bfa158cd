import math

import numpy as np
import pytest

from spade_jax.lookup import resolve
from spade_jax.montecarlo._runner.jobs import plan_jobs
from spade_jax.montecarlo._storage.folder import differences
from spade_jax.montecarlo.config import read_toml

CONFIG = '# δ is the violation\nstudy = "prototype"\nsigma = 2\n[grid]\ndelta = [0, 0.5]\n'


def bare(key, point):
    return {}


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, mark, encoding, newline):
    (path := tmp_path / "a.toml").write_bytes(
        (mark + CONFIG.replace("\n", newline)).encode(encoding)
    )
    assert read_toml(path) == {"study": "prototype", "sigma": 2, "grid": {"delta": [0, 0.5]}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sigmaa = 1.0", "Unknown key 'sigmaa'. Did you mean 'sigma'"),
        ("replicatons = 5", "Did you mean 'replications'"),
        ("workers = 2", "pass --workers"),
        ('sigma = "one"', "'sigma' cannot be 'one'"),
        ("sigma = true", "'sigma' cannot be True"),
        ("sigma = nan", "'sigma' holds nan"),
        ("sigma = 2026-01-01", "'sigma' is datetime"),
        ('sampler = "row"', "Did you mean 'rows'"),
        ('methods = ["fre"]', "Did you mean 'free'"),
        ("samples = 16", "more than 16 samples"),
        ("dimension = 1000", "'dimension' cannot be 1000"),
        ("replications = 0", "'replications' cannot be 0"),
        ("replications = 1e6", "Write 1_000_000"),
        ("replications = 100_000_000_000_000", "less than or equal to 10000000000000"),
        ("seed = -1", "'seed' cannot be -1"),
        ("target_se = 0", "'target_se' cannot be 0"),
        ('dtype = "half"', "'float64' or 'float32'"),
        ("grid = 5", "'grid' must be a table"),
        ("[grid]", "at least one axis"),
        ("[grid]\ndelta = []", "'grid.delta' is empty"),
        ("[grid]\ndelta = [0.0, inf]", "'grid.delta' holds inf"),
        ("[grid]\ndelta = [0, 0.0]", "repeats a value"),
        ('[grid]\ndelta = [0.0, "a"]', "only numbers"),
        ("[grid]\ndelta = [-1.0]", "'delta' cannot be -1.0"),
        ("[grid]\ndelta = {start = 0, stop = 1, num = 3}", "A range has start, stop, count"),
        ("[grid]\ndelta = {start = 0, stop = 1, count = 10001}", "'grid.delta.count'"),
        ("[grid]\nsigma = {start = 1, stop = 2, count = 9999}", "the limit is 10,000"),
        ("[grid]\nseed = 1", r"move it above \[grid\]"),
        ("[grid]\nsigma = 2.0", r"move it above \[grid\]"),
        ("delta = 0.0\n[grid]\ndelta = [1.0]", "both a setting and a grid axis"),
        ("sigma = 1,5", "not valid TOML.*line 2"),
    ],
)
def test_a_bad_config_is_refused_with_its_key(tmp_path, text, message):
    (path := tmp_path / "a.toml").write_text(f'study = "prototype"\n{text}\n')
    with pytest.raises(ValueError, match=message):
        resolve(path, {})


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (b"", "does not name its study"),
        (b'study = "prototyp"', "Did you mean 'prototype'"),
        (b'study = "absent.py:trial"', "There is no file"),
        (b'study = "mine.py"', r"as mine\.py:name"),
        (b'study = "mine.py:trial"\ngrid = 5', "'grid' must be a table"),
        (b'study = "<trial>"', "Pass that function again"),
        (b'study = "prototype"\n# caf\xe9', "line 2, is not UTF-8"),
        pytest.param(b"#" * 2**21, "over 1 MiB", id="large"),
    ],
)
def test_a_file_that_is_no_config_is_refused(tmp_path, contents, message):
    (path := tmp_path / "a.toml").write_bytes(contents)
    with pytest.raises(ValueError, match=message):
        resolve(path, {})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sigma": 1e300, "dtype": "float32"}, "'sigma' is too large for float32"),
        ({"noise": {"df": 3}}, "'noise' is a table"),
        ({"grid": {"n": range(10**12)}}, "over 10,000 values"),
        ({"grid": {"n": range(300)}}, "300 compiled programs"),
        ({"grid": {"x": [math.nan]}}, "holds nan"),
        ({"grid": {"kind": ["=1+1"]}}, "cannot label a result"),
    ],
)
def test_bad_settings_from_python_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        plan_jobs(*resolve(bare, changes))


@pytest.mark.parametrize(
    ("axis", "values"),
    [
        ({"start": -0.1, "stop": 0.2, "count": 4}, [-0.1, 0.0, 0.1, 0.2]),
        ({"start": 20, "stop": 60, "count": 3}, [20, 40, 60]),
        ({"start": 0, "stop": 1, "count": 3}, [0.0, 0.5, 1.0]),
        ({"start": 2.0, "stop": 5.0, "count": 1}, [2.0]),
        ([0, 0.5], [0.0, 0.5]),
        (np.arange(2), [0, 1]),
    ],
)
def test_an_axis_has_the_values_and_types_that_were_meant(axis, values):
    assert repr(resolve(bare, {"grid": {"x": axis}})[1].grid["x"]) == repr(values)


def test_a_setting_can_become_an_axis_and_an_axis_a_setting():
    config = resolve("prototype", {"delta": 1, "grid": {"samples": [40, 80]}})[1]
    assert config.grid == {"samples": [40, 80]}
    assert repr(config.settings["delta"]) == "1.0"
    assert "samples" not in config.settings


def test_a_difference_in_a_long_axis_is_named_briefly():
    def identity(**grid):
        return {"keys": {"study": "s"}, "grid": grid, "code": {}}

    long = list(range(50))
    assert differences(identity(x=long), identity(x=[*long[:-1], 99]), False) == [
        "grid.x[49] is 49 there and 99 here",
        "a grid may gain points, but this one lacks x = 49",
    ]
    shortened = differences(identity(x=long), identity(x=[1]), False)
    assert shortened[0] == "grid.x has 50 values there and 1 here"
    assert len(shortened[1]) < 100
    reordered = differences(identity(x=[1.0], y=[1.0]), identity(y=[1.0], x=[1.0]), False)
    assert reordered == ["the order of the axes is ['x', 'y'] there and ['y', 'x'] here"]
