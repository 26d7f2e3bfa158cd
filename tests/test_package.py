import subprocess
import sys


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


def test_a_flax_that_does_not_import_costs_only_the_networks_and_gets_a_remedy():
    script = """
import sys
sys.modules["flax.nnx"] = None
import spade_jax as sj
import spade_jax._self_test.running
sj.fit, sj.run, sj.dynamics
sj.nn
"""
    errors = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert 'File "<string>", line 7' in errors
    assert errors.splitlines()[-1].startswith("Upgrade Flax, or install spade-jax again")
