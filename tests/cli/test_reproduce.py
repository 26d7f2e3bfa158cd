import shutil

import pytest

from spade_jax.cli.main import main
from spade_jax.montecarlo._runner.program import Program
from spade_jax.reproduction import report


@pytest.fixture(autouse=True)
def no_simulation(monkeypatch):
    monkeypatch.delattr(Program, "run")


@pytest.fixture
def folder(reproduction, tmp_path):
    return shutil.copytree(reproduction, tmp_path / "copy")


@pytest.fixture
def refusal(capsys):
    def message(*arguments):
        assert main(list(map(str, arguments))) == 2
        return capsys.readouterr().err

    return message


def test_plot_restores_every_file_without_simulating(reproduction, folder):
    files = [*folder.glob("*.p??"), *folder.glob("tables/*"), *folder.glob("*/*.p??")]
    for path in files:
        path.unlink()
    assert main(["plot", str(folder)]) == 0
    for path in [*files, folder / "README.md"]:
        assert path.read_bytes() == (reproduction / path.relative_to(folder)).read_bytes(), path


def test_plot_asks_for_the_runs_where_only_the_report_was_kept(reproduction, tmp_path, refusal):
    shutil.copy(reproduction / "README.md", tmp_path)
    assert f"Run spade-jax reproduce --out {tmp_path}" in refusal("plot", tmp_path)


def test_the_report_does_not_depend_on_the_timings(folder, reproduction):
    (folder / "cost.json").unlink()
    report(folder)
    assert (folder / "README.md").read_bytes() == (reproduction / "README.md").read_bytes()


def test_another_protocol_is_not_compared_with_the_paper(folder, refusal):
    shutil.rmtree(folder / "pendulum")
    shutil.copytree(folder / "reservoir", folder / "pendulum")
    assert "cannot be compared with the paper" in refusal("plot", folder)


def test_a_users_readme_is_never_replaced(tmp_path, refusal):
    (tmp_path / "README.md").write_text("mine")
    assert "Choose another folder" in refusal("reproduce", "--out", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    "option", ["--replications=1", "--replications=2.5", "--mlp-replications=-1"]
)
def test_bad_sizes_are_refused_before_any_work(tmp_path, refusal, option):
    assert "replications" in refusal("reproduce", "--out", tmp_path, option)
    assert not any(tmp_path.iterdir())
