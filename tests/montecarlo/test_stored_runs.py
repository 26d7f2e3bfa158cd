"""Runs that earlier releases stored still open and go on. They are never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import spade_jax as sj
from spade_jax.montecarlo._runner import program

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore:Some replications failed")


def extends_as_one_run(stored):
    resumed = sj.run(stored / "config.toml", stored, replications=9001, figures=False)
    fresh = sj.run(stored / "config.toml").table
    assert resumed.record["resumed_from"] == 3000
    assert (resumed.table["n"] + resumed.table["failed"] == 9001).all()
    numbers = ["mean", "se", "n"]
    np.testing.assert_allclose(resumed.table[numbers], fresh[numbers], rtol=1e-9)
    return sj.load(stored)


@pytest.fixture
def first_release(tmp_path):
    return shutil.copytree(HERE / "format_1", tmp_path / "copy") / "run"


@pytest.fixture
def second_release(tmp_path):
    return shutil.copytree(HERE / "release_0_2_0", tmp_path / "copy")


def test_a_run_of_the_first_release_loads_plots_and_replays(first_release):
    first = sj.load(first_release).select("moment", "first")
    assert first["n"].tolist() == [3000, 3000]
    assert (abs(first["mean"] - first["shift"]) < 4 * first["se"]).all()
    assert sj.plot(first_release)[0].read_bytes().startswith(b"\x89PNG")
    assert set(sj.replay(first_release, 5, {"shift": 1.0})) == {"moment", "beyond"}


def test_it_extends_even_with_other_block_and_chunk_sizes(first_release, monkeypatch):
    choose = program.choose_sizes
    monkeypatch.setattr(
        program, "choose_sizes", lambda *given: choose(*given)._replace(block=48, chunk=96)
    )
    extends_as_one_run(first_release)


def test_a_run_of_0_2_0_with_a_prior_and_failures_opens_and_extends(second_release):
    stored = second_release / "slopes"
    assert (
        sj.load(stored).failures[["reason", "failed"]].to_numpy().tolist()
        == [["not recorded", 63]] * 4
    )
    assert set(sj.replay(stored, 5, {"samples": 12, "delta": 0.5})) == {"risk", "reject", "status"}
    with pytest.warns(UserWarning, match="too old to show whether .* 'Prior'"):
        results = extends_as_one_run(stored)
    assert set(results.failures["reason"]) == {"not finite", "not recorded"}
    assert results.failures["failed"].sum() == results.table["failed"].sum()


def test_a_run_of_0_2_0_extends_only_while_its_data_are_the_same(second_release, recwarn):
    file, stored = second_release / "study.py", second_release / "clock"
    source = file.read_text()
    for old, new in ("0.5 * np", "0.54 * np"), ('"rare": 6.0', '"rare": 5.9'):
        file.write_text(source.replace(old, new))
        with pytest.raises(ValueError, match="has changed"):
            sj.run(stored / "config.toml", stored, replications=9001)
    file.write_text(source)
    extends_as_one_run(stored)
    assert not recwarn


def test_a_run_of_format_2_opens_whole_and_extends(tmp_path):
    stored = shutil.copytree(HERE / "format_2", tmp_path / "copy") / "run"
    before = sj.load(stored)
    assert set(before.failures["reason"]) == {"status 7"}
    assert before.complete_cases.select("x_bias", shift=1.0)["n"].nunique() == 1
    assert len(before.sample()) == 600
    after = sj.run(stored / "config.toml", stored, replications=1001, figures=False)
    fresh = sj.run(stored / "config.toml", keep=True)
    assert after.record["resumed_from"] == 300
    assert (abs(after.table["mean"] - fresh.table["mean"]) <= 0.2 * fresh.table["se"] + 1e-12).all()
    assert after.failures.equals(fresh.failures)
    np.testing.assert_allclose(after.sample(), fresh.sample(), atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*too large")
def test_a_grown_run_of_format_3_opens_whole_and_extends(tmp_path):
    stored = shutil.copytree(HERE / "format_3", tmp_path / "copy") / "run"
    before = sj.load(stored)
    assert before.record["host_errors"][0]["message"] == "ValueError: too large"
    assert (len(before.sample()), before.table["shift"].nunique()) == (400, 2)
    after = sj.run(stored / "config.toml", stored, replications=501, figures=False)
    fresh = sj.run(stored / "config.toml", keep=True)
    assert after.record["resumed_from"] == 200
    numbers = ["mean", "se", "n"]
    np.testing.assert_allclose(after.table[numbers], fresh.table[numbers], rtol=1e-9, atol=1e-12)
    assert after.failures.equals(fresh.failures)
    np.testing.assert_allclose(after.sample(), fresh.sample(), atol=1e-12)
