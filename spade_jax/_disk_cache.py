"""JAX's cache of compiled programs, kept on disk between runs."""

import os
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from spade_jax._system import has_locks

# JAX looks at every entry whenever it adds one, so a much larger cache would slow compiling down.
CACHE_BYTES = 2**27
SHORTEST_COMPILE_SECONDS = 0.02
BAD_ENTRY = re.compile(r"Error \w+ persistent compilation cache entry for '(.*?)'")

_lock, _undo = threading.Lock(), ExitStack()
_users = 0


@contextmanager
def disk_cache() -> Iterator[None]:
    """Turn the cache on meanwhile, unless the user has set JAX's own or has turned it off.

    JAX has one cache for the whole process, so the last thread to leave puts it back as it was.
    """
    global _users
    with _lock:
        if not _users and (folder := _our_folder()):
            _undo.enter_context(_cache_in(folder))
            _undo.enter_context(_removing_bad_entries(folder))
            _undo.enter_context(_without_false_alarms())
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _undo.close()


def _our_folder() -> Path | None:
    import jax

    settings = jax.config.values
    is_set = "JAX_COMPILATION_CACHE_DIR" in os.environ or settings["jax_compilation_cache_dir"]
    if is_set or not settings["jax_enable_compilation_cache"]:
        return None
    return _prepared_folder(os.environ.get("XDG_CACHE_HOME"))


@cache
def _prepared_folder(home: str | None) -> Path | None:
    try:
        folder = Path(home or Path.home() / ".cache") / "spade-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not has_locks(folder):
            raise OSError(f"{folder} cannot hold a lock. Set XDG_CACHE_HOME to a local disk.")
        for entry in folder.glob("*-cache"):
            # JAX writes an entry's time of last use once the entry itself is whole.
            if not entry.with_name(entry.name.removesuffix("cache") + "atime").exists():
                entry.unlink(missing_ok=True)
    except (OSError, RuntimeError) as error:
        print(f"Compiled programs will not be cached: {error}", file=sys.stderr)
        return None
    return folder


@contextmanager
def _cache_in(folder: Path) -> Iterator[None]:
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    ours = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": CACHE_BYTES,
        "jax_persistent_cache_min_compile_time_secs": SHORTEST_COMPILE_SECONDS,
    }
    before = {name: getattr(jax.config, name) for name in ours}

    def switch_to(settings: dict[str, Any]) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()  # or JAX would go on with the cache that it opened first

    switch_to(ours)
    try:
        yield
    finally:
        switch_to(before)


@contextmanager
def _removing_bad_entries(folder: Path) -> Iterator[None]:
    """JAX warns of an entry that an interrupted write has left, and never replaces it."""
    show = warnings.showwarning

    def remove_or_show(message: Warning | str, *details: Any, **named: Any) -> None:
        if not (bad := BAD_ENTRY.match(str(message))):
            return show(message, *details, **named)
        with suppress(OSError):
            for file in folder.glob(f"{bad[1]}-*"):
                file.unlink()
        return None

    warnings.showwarning = remove_or_show
    try:
        yield
    finally:
        warnings.showwarning = show


@contextmanager
def _without_false_alarms() -> Iterator[None]:
    """With each program that it loads, jaxlib 0.10 logs a page on features of the processor.

    It takes two of LLVM's preferences for instructions that the processor lacks.
    """
    import jaxlib
    import jaxlib.utils

    is_chosen = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") != "1"  # JAX sets it to 1
    if is_chosen or not jaxlib.__version__.startswith("0.10."):
        yield
        return
    jaxlib.utils.absl_set_min_log_level(3)
    try:
        yield
    finally:
        jaxlib.utils.absl_set_min_log_level(1)
