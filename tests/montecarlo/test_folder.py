import errno
import itertools
import json
import os
import tomllib

import pytest

import spade_jax as sj
from spade_jax.montecarlo._runner import engine
from spade_jax.montecarlo._storage.folder import RunFolder
from spade_jax.report import studies as drawing


@pytest.fixture
def quick_figure(monkeypatch):
    """A stand-in for Matplotlib, whose file follows the results."""

    def draw(results, folder):
        (folder / "results.png").write_text(results.csv)
        return [folder / "results.png"]

    monkeypatch.setattr(drawing, "draw", draw)


def test_a_folder_holds_the_documented_files_in_plain_text(run, tmp_path, contents):
    results, files = run(tmp_path), contents(tmp_path)
    assert set(files) == {"config.toml", "run.json", "checkpoint.json", "results.csv"}
    assert files["results.csv"].startswith(b"shift,metric,method,mean,se,n,failed\n0.0,moment,")
    assert tomllib.loads(files["config.toml"].decode())["grid"] == {"shift": [0.0, 2.0]}
    assert json.loads(files["run.json"])["format_version"] == 3
    assert json.loads(files["checkpoint.json"])["format_version"] == 3
    assert (sj.load(tmp_path).csv, sj.load(tmp_path).config) == (results.csv, results.config)


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_an_interrupted_run_resumes_to_the_same_bytes(run, interrupted, tmp_path, share):
    interrupted(tmp_path, share)
    with pytest.raises(ValueError, match="has not finished"):
        sj.load(tmp_path)
    assert run(tmp_path, workers=3).record["resumed_from"] >= share * 5003
    assert (tmp_path / "results.csv").read_bytes() == run().csv.encode()


def test_a_disk_that_fills_at_any_write_loses_nothing(run, tmp_path, monkeypatch, contents):
    monkeypatch.setattr(engine, "SAVE_EVERY_SECONDS", 0)
    monkeypatch.setattr(engine, "SAVE_SPACING", 0)
    expected, resumed = run().csv, []
    for room in itertools.count():
        writes, folder = itertools.count(), tmp_path / str(room)

        def sync(descriptor, writes=writes, room=room):
            if next(writes) >= room:
                os.ftruncate(descriptor, 10)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        monkeypatch.setattr(os, "fsync", sync)
        try:
            run(folder)
            break
        except OSError as error:
            message = str(error)
        assert "No space left" in message
        assert "same command resumes" in message
        monkeypatch.setattr(os, "fsync", lambda descriptor: None)
        resumed.append(run(folder).record["resumed_from"])
        assert contents(folder)["results.csv"] == expected.encode()
    assert resumed == sorted(resumed)
    assert (resumed[0], resumed[-1]) == (0, 5003)


def test_extending_gives_the_bytes_of_one_long_run(run, tmp_path):
    for before, after in itertools.pairwise([0, 1, 7, 1000, 1000, 1024, 70_001]):
        results = run(tmp_path, replications=after)
        assert results.record["resumed_from"] == before
        assert results.csv == run(replications=after).csv
    assert [start["resumed_from"] for start in results.record["earlier"]] == [0, 1, 7, 1000]


def test_an_interrupted_extension_can_be_settled_where_it_stopped(run, interrupted, tmp_path):
    run(tmp_path)
    interrupted(tmp_path, replications=50_000)
    with pytest.raises(ValueError, match="has not finished"):
        sj.load(tmp_path)
    with pytest.raises(ValueError, match=r"more than the 5,003 asked for") as refusal:
        run(tmp_path)
    stored = int(refusal.value.args[0].split("at least ")[1].split(".")[0])
    assert run(tmp_path, replications=stored).csv == run(replications=stored).csv


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"settings": {"width": 2.0}}, "width is 1.0 there and 2.0 here"),
        ({"grid": {"shift": [0.0, 3.0]}}, r"grid.shift is \[0.0, 2.0\] there and \[0.0, 3.0\]"),
        ({"dtype": "float32"}, "dtype is 'float64' there and 'float32' here"),
    ],
)
def test_other_settings_are_refused_by_name(run, tmp_path, contents, change, message):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"{message}.*\n.*--overwrite"):
        run(tmp_path, **change)
    assert contents(tmp_path) == before


def test_a_folder_in_use_is_refused(run, tmp_path):
    run(tmp_path)
    with RunFolder(tmp_path).locked():
        for attempt in (lambda: run(tmp_path, overwrite=True), lambda: sj.plot(tmp_path)):
            with pytest.raises(ValueError, match="in use by another run"):
                attempt()
    assert run(tmp_path).record["resumed_from"] == 5003


@pytest.mark.usefixtures("quick_figure")
def test_overwrite_replaces_only_our_files(run, tmp_path, contents):
    run(tmp_path, figures=True)
    theirs = {"notes.txt": b"mine", "results.pdf": b"mine too"}
    for name, text in theirs.items():
        (tmp_path / name).write_bytes(text)
    assert run(tmp_path, seed=1, overwrite=True).csv == run(seed=1).csv
    assert theirs.items() <= contents(tmp_path).items()
    assert "results.png" not in contents(tmp_path)


@pytest.mark.usefixtures("quick_figure")
@pytest.mark.parametrize("drawn_before", [False, True])
def test_a_users_file_with_the_name_of_a_figure_is_kept(run, tmp_path, drawn_before):
    run(tmp_path, figures=drawn_before)
    (tmp_path / "results.png").write_bytes(b"retouched")
    for _ in range(2):
        with pytest.warns(UserWarning, match=r"results\.png is not a figure that this run drew"):
            run(tmp_path, seed=1, overwrite=True, figures=True)
    assert (tmp_path / "results.png").read_bytes() == b"retouched"


@pytest.mark.usefixtures("quick_figure")
def test_figures_never_show_other_results(run, tmp_path):
    figure = tmp_path / "results.png"
    run(tmp_path, figures=True)
    assert run(tmp_path).csv == figure.read_text()
    assert run(tmp_path, replications=6000, figures=True).csv == figure.read_text()
    run(tmp_path, replications=7000)
    assert not figure.exists()


def test_a_disk_that_fills_while_drawing_leaves_no_part_of_a_figure(run, tmp_path, monkeypatch):
    def draw(results, folder):
        (folder / "results.png").write_text("half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(drawing, "draw", draw)
    with pytest.raises(OSError, match="Cannot write the figures"):
        run(tmp_path, figures=True)
    assert not list(tmp_path.rglob("*.png"))
    assert sj.load(tmp_path).csv == run().csv


@pytest.mark.parametrize("name", ["results.csv", "config.toml", "run.json", "checkpoint.json"])
def test_someone_elses_file_is_never_replaced(run, tmp_path, contents, name):
    (tmp_path / name).write_bytes(b"{}")
    with pytest.raises(ValueError, match=f"{name} that is not from a spade-jax run"):
        run(tmp_path, overwrite=True)
    assert contents(tmp_path) == {name: b"{}"}


def test_overwrite_keeps_the_old_run_if_the_new_one_cannot_start(run, tmp_path, contents):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="'width'"):
        run(tmp_path, settings={}, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: b"",
        lambda text: text[: len(text) // 2],
        lambda text: bytes(len(text)),
        lambda text: b"\xff" + text,
        lambda text: b"[]",
        lambda text: text.replace(b'"origin": [[0.', b'"origin": [[1.'),
        lambda text: text.replace(b'"state"', b'"stale"'),
    ],
)
def test_a_damaged_checkpoint_is_never_trusted(run, interrupted, tmp_path, damage):
    interrupted(tmp_path)
    checkpoint = tmp_path / "checkpoint.json"
    checkpoint.write_bytes(damage(checkpoint.read_bytes()))
    with pytest.raises(ValueError, match=r"checkpoint\.json is damaged.*\n.*--overwrite"):
        run(tmp_path)
    assert run(tmp_path, overwrite=True).csv == run().csv


@pytest.mark.parametrize("name", ["results.csv", "run.json"])
def test_other_damaged_files_are_written_again(run, tmp_path, name):
    expected = run(tmp_path).csv
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:50])
    with pytest.raises(ValueError, match=r"damaged(.|\n)*writes it again"):
        sj.load(tmp_path)
    assert run(tmp_path).record["resumed_from"] == 5003
    assert sj.load(tmp_path).csv == expected


def test_a_later_format_is_refused(run, tmp_path):
    run(tmp_path)
    for path in tmp_path.glob("*.json"):
        path.write_text(path.read_text().replace('"format_version": 3', '"format_version": 4'))
    for attempt in (run, sj.load):
        with pytest.raises(ValueError, match=r"in format 4.*Upgrade"):
            attempt(tmp_path)


def test_other_paths_are_refused_and_left_alone(run, tmp_path):
    with pytest.raises(ValueError, match="not a run folder"):
        sj.plot(tmp_path)
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="is a file"):
        run(tmp_path / "file")
    with pytest.raises(OSError, match="Cannot write to"):
        run(tmp_path / "file" / "below")
