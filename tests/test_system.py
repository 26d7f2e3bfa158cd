"""What the project assumes of the system, of JAX and of its installer."""

import errno
import os
import platform
import runpy
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest
from packaging import tags
from packaging.requirements import Requirement

import spade_jax as sj
from spade_jax import _system
from spade_jax._disk_cache import disk_cache
from spade_jax.kernels.internals import settings

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("memberships", "file", "no_limit"),
    [
        ("0::/jobs/mine\n", "jobs/memory.max", "max"),
        ("0::/\n", "memory.max", "max"),
        ("5:cpu:/\n4:blkio,memory:/slurm/7\n", "memory/slurm/memory.limit_in_bytes", 2**63 - 4096),
        ("4:memory:/docker/f00\n0::/docker/f00\n", "memory/memory.limit_in_bytes", 2**63 - 4096),
    ],
)
def test_a_control_groups_limit_counts_as_the_memory_at_hand(
    memberships, file, no_limit, tmp_path, monkeypatch
):
    monkeypatch.setattr(_system, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(_system, "MEMBERSHIPS", tmp_path / "memberships")
    (tmp_path / "memberships").write_text(memberships)
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text(f"{no_limit}\n")
    assert _system.free_memory() > 12345
    (tmp_path / file).write_text("12345\n")
    assert _system.free_memory() == 12345


def uniform(key, point):
    return {"x": jax.random.uniform(key, (3,))[1]}


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
@pytest.mark.usefixtures("users_cache")
def test_a_mount_without_locks_holds_a_run_but_no_cache(code, tmp_path, monkeypatch, capsys):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with pytest.warns(UserWarning, match="has no locks"):
        sj.run(uniform, tmp_path / "run", replications=10, figures=False)
    assert sj.load(tmp_path / "run").table["n"].tolist() == [10]
    with disk_cache():
        assert not jax.config.jax_compilation_cache_dir
    assert "will not be cached" in capsys.readouterr().err


def test_a_run_needs_no_private_table_of_jax(monkeypatch):
    class PublicJax:
        config = type("Config", (), {"values": property(lambda _: jax.config.values)})()

        def __getattr__(self, name):
            return getattr(jax, name)

    with jax.threefry_partitionable(False):
        expected = sj.run(uniform, replications=10).csv
        monkeypatch.setattr(settings, "jax", PublicJax())
        assert sj.run(uniform, replications=10).csv == expected
    unswitchable = (("jax_random_seed_offset", 1),)
    with pytest.raises(ValueError, match="JAX_RANDOM_SEED_OFFSET"):
        settings.precision("float64", unswitchable).__enter__()


CACHED = """
import jax, sys
from spade_jax._disk_cache import disk_cache

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
with disk_cache():
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    for function in jax.numpy.sin, jax.numpy.cos:
        function(1.0)
print(sum("cache_hits" in event for event in events))
"""


@pytest.mark.slow
def test_the_disk_cache_mends_itself_after_interrupted_writes(tmp_path):
    def hits():
        variables = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        variables["XDG_CACHE_HOME"] = str(tmp_path)
        command = [sys.executable, "-c", CACHED]
        done = subprocess.run(command, env=variables, capture_output=True, text=True, check=True)
        assert "cache entry" not in done.stderr
        return int(done.stdout)

    assert hits() == 0
    for entry in tmp_path.rglob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:100])
    next(tmp_path.rglob("jit_sin-*-atime")).unlink()
    assert [hits(), hits()] == [0, 2]


@pytest.mark.parametrize(
    ("python_says", "system", "target"),
    [
        ("macosx-15.5-arm64", "15.5", ""),
        ("macosx-10.9-universal2", "14.7.1", ""),
        ("macosx-15.5-arm64", "15.5", "12.3"),
    ],
)
def test_pip_accepts_the_tag_of_a_macos_wheel(python_says, system, target, monkeypatch):
    platform_tag = runpy.run_path(str(ROOT / "hatch_build.py"))["platform_tag"]
    monkeypatch.setattr(sysconfig, "get_platform", lambda: python_says)
    monkeypatch.setattr(platform, "mac_ver", lambda: (system, (), "arm64"))
    monkeypatch.setattr(platform, "machine", lambda: "arm64")
    monkeypatch.setenv("MACOSX_DEPLOYMENT_TARGET", target)
    version = tuple(map(int, (target or system).split(".")[:2]))
    assert platform_tag() == next(tags.mac_platforms(version, "arm64"))


@pytest.mark.parametrize("python", ["3.12", "3.14"])
def test_no_python_that_can_install_the_newest_jax_gets_a_flax_that_fails_with_it(python):
    project = SimpleNamespace(**tomllib.loads((ROOT / "pyproject.toml").read_text())["project"])
    (flax,) = (
        need
        for need in map(Requirement, project.dependencies)
        if need.name == "flax" and need.marker.evaluate({"python_version": python})
    )
    assert "0.12.9" not in flax.specifier
