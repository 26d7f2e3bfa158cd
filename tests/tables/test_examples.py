"""The tables that ship with the package."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spade_jax as sj
from spade_jax.tables.files import FOLDER

SCRIPT = Path(__file__).parents[2] / "docs" / "make_data.py"


@pytest.mark.parametrize("name", sorted(file.stem for file in FOLDER.glob("*.csv")))
def test_an_example_is_what_its_script_simulates(name):
    simulated = runpy.run_path(str(SCRIPT))[name](np.random.default_rng(0)).reset_index(drop=True)
    read = sj.read_table(f"example:{name}")
    pd.testing.assert_frame_equal(read, simulated, check_dtype=False, atol=2e-4)


@pytest.mark.parametrize("name", ["example:", "example:pendulm", "example:../py.typed"])
def test_an_unknown_example_lists_the_others(name):
    with pytest.raises(ValueError, match=r"no such example.*'example:costs'.*'example:pendulum'"):
        sj.read_table(name)
