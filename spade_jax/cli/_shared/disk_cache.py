"""JAX's cache of compiled programs, kept on disk between commands."""

import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from spade_jax._system import has_locks

CACHE_BYTES = 2**30
BAD_ENTRY = re.compile(r"Error \w+ persistent compilation cache entry for '(.*?)'")


def use_compile_cache() -> None:
    """Turn the cache on, unless the user has set JAX's own."""
    import jax

    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "spade-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not has_locks(folder):
            raise OSError(f"{folder} cannot hold a lock. Set XDG_CACHE_HOME to a local disk.")
        _keep_mended(folder)
    except (OSError, RuntimeError) as error:
        print(f"Compiled programs will not be cached: {error}", file=sys.stderr)
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _keep_mended(folder: Path) -> None:
    """Remove what an interrupted write leaves. JAX warns of such an entry and never replaces it."""
    for entry in folder.glob("*-cache"):
        # JAX writes an entry's time of last use once the entry itself is whole.
        if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
            entry.unlink(missing_ok=True)
    show = warnings.showwarning

    def remove_or_show(message: Warning | str, *details: Any, **named: Any) -> None:
        if not (bad := BAD_ENTRY.match(str(message))):
            return show(message, *details, **named)
        with suppress(OSError):
            for file in folder.iterdir():
                if file.name.startswith(f"{bad[1]}-"):
                    file.unlink()
        return None

    warnings.showwarning = remove_or_show
