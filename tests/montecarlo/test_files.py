"""Modules beside a study file."""

import importlib
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import spade_jax as sj

pytestmark = pytest.mark.filterwarnings("ignore:No result varied")


def scale_in(folder, scale, module="beside", **options):
    """The result of a study that reads ``scale`` from a module, or from one inside a package."""
    file = (folder / module.replace(".", "/")).with_suffix(".py")
    file.parent.mkdir(parents=True, exist_ok=True)
    if scale is not None:
        file.write_text(f"SCALE = {scale}\n")
    (folder / "study.py").write_text(
        f"import {module}\n"
        f"def trial(key, point):\n    from {module} import SCALE\n    return {{'x': SCALE}}\n"
    )
    return sj.run(f"{folder}/study.py:trial", replications=2, **options).table["mean"][0]


@pytest.mark.parametrize("module", ["beside", "nested.beside"])
def test_an_edited_module_is_read_again_and_stays_in_its_folder(module, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    assert [scale_in(tmp_path / "a", scale, module) for scale in (1, 2)] == [1, 2]
    assert scale_in(tmp_path / "b", 3, module) == 3
    with pytest.raises(ValueError, match="No module named"):
        scale_in(tmp_path / "c", None, module)


def test_the_callers_module_of_that_name_is_neither_used_nor_replaced(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text("SCALE = 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    mine = importlib.import_module("mine")
    monkeypatch.setitem(sys.modules, "mine", mine)
    assert scale_in(tmp_path / "other", 2, "mine") == 2
    assert sys.modules["mine"] is mine


def test_study_files_in_two_threads_each_get_their_own_modules(tmp_path):
    def slow_scale(number):
        """Its import leaves time for the other thread to load a module of the same name."""
        return scale_in(tmp_path / str(number), f"__import__('time').sleep(0.2) or {number}")

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(slow_scale, [1, 2])) == [1, 2]
    assert "beside" not in sys.modules
