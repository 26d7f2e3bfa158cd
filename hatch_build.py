"""Compile the CPU routines while a wheel is built. If that fails, the wheel is pure Python."""

import os
import platform
import runpy
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FOLDER = "spade_jax/kernels/internals/_cpu"


def platform_tag() -> str:
    """The systems on which the compiled routines load, as pip names them."""
    system = sysconfig.get_platform()
    if system.startswith("macosx"):
        # The compiler builds for one processor, even under a universal Python. From macOS 11 on,
        # pip knows only whole versions.
        target = os.environ.get("MACOSX_DEPLOYMENT_TARGET") or platform.mac_ver()[0]
        major, minor = [*target.split("."), "0"][:2]
        system = f"macosx-{major}.{minor if major == '10' else 0}-{platform.machine()}"
    return system.replace("-", "_").replace(".", "_")


class CompiledRoutines(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        sources, self._scratch = Path(self.root, FOLDER), tempfile.TemporaryDirectory()
        script = runpy.run_path(str(sources / "build.py"))
        build, wanted = script["build"], script["instruction_sets_of"](platform.machine())
        # A library's name holds a digest of its sources, so one that is there is current.
        if version == "editable" and all(script["library_path"](name).exists() for name in wanted):
            return
        try:
            libraries = build(folder=sources if version == "editable" else Path(self._scratch.name))
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"No compiled routines, so all runs in pure JAX: {error}")
            return
        if version != "editable":
            build_data.update(pure_python=False, tag=f"py3-none-{platform_tag()}")
            build_data["force_include"] |= {str(p): f"{FOLDER}/{p.name}" for p in libraries}

    def finalize(self, *_: Any) -> None:
        self._scratch.cleanup()
