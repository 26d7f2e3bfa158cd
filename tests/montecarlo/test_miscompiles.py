"""Programs that some version of XLA is known to get wrong, run through the engine."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spade_jax as sj
from spade_jax import _compile
from spade_jax import montecarlo as mc
from spade_jax._self_test.cases import TRIALS, lengths_of_many_rows
from spade_jax.montecarlo._storage.folder import _digest

# The faults are in XLA's optimisations, which the quick tests turn off.
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("either_code")]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("case", TRIALS)
def test_the_engine_gives_what_numpy_gives(case, dtype):
    def trial(key, point):
        u = mc.uniform(key)
        return {"u": u, "x": case(jnp, u, point.four.astype(int))}

    table = sj.sample(trial, settings={"four": 4.0}, replications=4, dtype=dtype)
    expected = [np.ravel(case(np, float(u), 4)) for u in table["u"]]
    tolerance = 1e-11 if dtype == "float64" else 2e-5
    assert_allclose(table.iloc[:, 2:], expected, tolerance, tolerance)


@pytest.mark.parametrize("loops", [False, True])
def test_the_compiling_behind_fit_gives_what_numpy_gives(loops):
    compiled = _compile.quick_jit(lambda u: lengths_of_many_rows(jnp, u, 4), loops=loops)
    assert_allclose(compiled(0.25), lengths_of_many_rows(np, 0.25, 4), 1e-12)


def test_importing_the_kernels_warns_on_the_faulty_jaxlib_alone(monkeypatch):
    command = [sys.executable, "-c", "import spade_jax.kernels"]
    said = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    assert ("wrong numbers" in said) == (jaxlib.__version__ == "0.10.2")
    monkeypatch.setattr(jaxlib, "__version__", "0.10.2")
    with pytest.warns(UserWarning, match="pip install"):
        _compile.warn_of_miscompiling()


def test_a_run_of_the_faulty_jax_opens_but_does_not_extend_if_its_numbers_are_wrong(tmp_path):
    stored = shutil.copytree(Path(__file__).parent / "format_2", tmp_path / "copy") / "run"
    checkpoint = json.loads((stored / "checkpoint.json").read_text())
    moments = checkpoint["state"]["jobs"][0]["first"]["states"][0]
    moments["origin"] = (1.002 * np.array(moments["origin"])).tolist()
    checkpoint["sha256"] = _digest(json.dumps(checkpoint["state"]).encode())
    (stored / "checkpoint.json").write_text(json.dumps(checkpoint))
    with pytest.raises(ValueError, match=r"wrong, as JAX 0\.10\.2 could make them"):
        sj.run(stored / "config.toml", stored, replications=1001, figures=False)
    assert sj.load(stored).record["replications"] == 300
