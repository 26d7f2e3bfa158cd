import re
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "spade_jax"
LAYERS = [
    *("kernels", "features", "priors", "decisions", "dynamics", "nn", "montecarlo", "studies"),
    *("report", "simulate", "reproduction", "cli"),
]


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_only_from_those_above_it(layer):
    files = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    source = "\n".join(file.read_text("utf-8") for file in files)
    imports = re.findall(r"^ *from spade_jax(?:\.(\w+)\S*| import ([\w, ]+))", source, re.MULTILINE)
    used = set(re.findall(r"\w+", str(imports)))
    assert used
    assert used.isdisjoint(LAYERS[LAYERS.index(layer) + 1 :])


def test_the_kernels_load_nothing_else_and_change_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import spade_jax as sj
sj.kernels.spade, sj.Prior
assert all(jax.config.values[name] == value for name, value in before.items())
loaded = {"flax", "optax", "matplotlib", "pandas", "pydantic", "distributed"} & set(sys.modules)
assert not loaded, loaded
"""
    subprocess.run([sys.executable, "-c", script], check=True)
