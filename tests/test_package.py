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
