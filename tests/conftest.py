import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest
from filelock import FileLock
from hypothesis import settings
from jax.experimental.compilation_cache.compilation_cache import reset_cache

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# Tracing makes many objects, and by default a tenth of the time goes on looking for cycles in them.
gc.set_threshold(100_000, 20, 100)

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True, scope="session")
def no_compile_cache():
    """Commands that run in this process must not turn on the cache in the user's home."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", "")
        yield


@pytest.fixture
def users_cache(tmp_path, monkeypatch):
    """JAX with no cache of its own, as most users have it. Gives the folder of ours."""
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr("spade_jax._disk_cache.SHORTEST_COMPILE_SECONDS", 0)
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    yield tmp_path / "cache" / "spade-jax"
    jax.config.update("jax_compilation_cache_dir", before)
    reset_cache()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def quick_compile():
    """Skip XLA's optimisations, for tests of logic that would otherwise spend their time there."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="session")
def public_data():
    """The folder of published data sets, which state no licence and so are not in the project."""
    folder = Path(os.environ.get("SPADE_JAX_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the published data sets are absent: set SPADE_JAX_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def reproduction(request, tmp_path_factory):
    """The folder of a small ``spade-jax reproduce``, which all workers share and only read."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if hasattr(request.config, "workerinput") else base) / "reproduction"
    sizes = ["--replications", "10000", "--mlp-replications", "2"]
    command = [sys.executable, "-m", "spade_jax", "reproduce", "--out", folder, *sizes]
    # Compiling takes most of the time, so the programs are kept for the next run of the tests.
    cache = request.config.cache.mkdir("compiled") if hasattr(request.config, "cache") else base
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    with FileLock(folder.with_suffix(".lock")):
        if not (folder / "linear_priors.pdf").exists():
            subprocess.run(command, check=True, env=environment)
    return folder


def pytest_addoption(parser):
    parser.addoption(
        "--old-emitters", action="store_true", help="compile sooner, with XLA's older CPU emitters"
    )


def pytest_configure(config):
    """Most tests spend their time compiling, so it is made as cheap as each kind allows."""
    is_quick = config.option.markexpr == "not slow"
    if is_quick:
        jax.config.update("jax_disable_most_optimizations", True)
    # Every core already has tests of its own, so compiling a program in parts only adds work.
    flags = "--xla_cpu_parallel_codegen_split_count=1"
    # Later versions of JAX have no such emitters.
    if (is_quick or config.getoption("old_emitters")) and jax.__version_info__ < (0, 11):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # Each run compiles its study anew. Writes are not atomic, so workers do not share a cache.
    if not jax.config.jax_compilation_cache_dir:
        cache = tempfile.TemporaryDirectory(prefix="compiled-")
        config.add_cleanup(cache.cleanup)
        jax.config.update("jax_compilation_cache_dir", cache.name)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.03)


def pytest_sessionfinish():
    gc.freeze()  # or a worker spends seconds on collecting garbage just before it ends


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "reproduction" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.slow)
            item.add_marker(pytest.mark.timeout(1200))
