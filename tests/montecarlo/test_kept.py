"""Each replication's numbers, kept with a run."""

import errno
import json
import os

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import spade_jax as sj
from spade_jax import montecarlo as mc
from spade_jax.montecarlo._storage.kept import Kept

FILE = "spade-jax-kept-0.bin"


@pytest.fixture
def sample(run):
    keys = {name: value for name, value in run.keywords.items() if name != "figures"}
    return lambda **changes: sj.sample(*run.args, **keys | changes)


def test_kept_values_are_those_of_a_sample_and_change_no_result(run, sample, tmp_path):
    for results in run(keep=True), run(tmp_path, keep=True), sj.load(tmp_path):
        assert_frame_equal(results.sample(), sample())
        assert results.csv == run().csv
    (described,) = json.loads((tmp_path / "run.json").read_text())["kept"]
    assert described["labels"] == [["moment", "first"], ["moment", "second"]]
    stored = np.fromfile(tmp_path / FILE, "<f8").reshape(5003, 2, 2)
    assert stored[:, 1, 0].tolist() == sample().query("shift == 0")["moment_second"].tolist()


def test_kept_values_outlast_a_kill_and_go_on_without_being_asked(
    run, interrupted, sample, tmp_path
):
    interrupted(tmp_path, keep=True)
    with (tmp_path / FILE).open("ab") as file:
        file.write(b"what a killed run wrote after its last checkpoint")
    assert run(tmp_path).record["resumed_from"] > 0
    assert_frame_equal(run(tmp_path, replications=9001).sample(), sample(replications=9001))


def test_a_disk_that_fills_under_the_kept_values_loses_nothing(run, sample, tmp_path, monkeypatch):
    def append(self, start, values, real=Kept.append):
        if start > 1000:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(self, start, values)

    with monkeypatch.context() as patch:
        patch.setattr(Kept, "append", append)
        with pytest.raises(OSError, match=r"kept values.*No space left.*\n.*same command resumes"):
            run(tmp_path, keep=True)
    assert_frame_equal(run(tmp_path).sample(), sample())


def test_damaged_values_are_never_read_or_extended(run, tmp_path):
    run(tmp_path, keep=True)
    whole = (tmp_path / FILE).read_bytes()
    (tmp_path / FILE).write_bytes(bytes(8) + whole[8:])
    with pytest.raises(ValueError, match="is damaged"):
        sj.load(tmp_path).sample()
    (tmp_path / FILE).write_bytes(whole[:-1])
    with pytest.raises(ValueError, match="cut short"):
        run(tmp_path, replications=6000)
    run(tmp_path, overwrite=True)
    assert not (tmp_path / FILE).exists()


def test_what_cannot_be_kept_is_refused_before_any_work(run, tmp_path, contents):
    for folder, place in (None, "half the memory"), (tmp_path, "the disk"):
        with pytest.raises(ValueError, match=f"needs 298,023.2 GiB, and {place}"):
            run(folder, keep=True, replications=10**13)
    assert not contents(tmp_path)
    with pytest.raises(ValueError, match="keep=True"):
        run(tmp_path).sample()
    with pytest.raises(ValueError, match="did not keep its values"):
        run(tmp_path, keep=True, replications=6000)


def test_each_grid_point_keeps_the_replications_that_it_ran():
    def trial(key, point):
        return {"x": point.scale * mc.normal(key)}

    options = {"replications": 10**5, "target_se": 0.03, "dtype": "float32", "keep": True}
    results = sj.run(trial, grid={"scale": [1, 3]}, **options)
    groups = results.sample().groupby("scale")["x"]
    assert groups.size().tolist() == results.table["n"].tolist() == sorted(set(groups.count()))
    assert groups.mean().tolist() == pytest.approx(results.table["mean"].tolist(), abs=1e-6)
