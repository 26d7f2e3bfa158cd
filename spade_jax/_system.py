"""What the operating system offers this process: memory, and locks on files."""

import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

MEMBERSHIPS = Path("/proc/self/cgroup")
CONTROL_GROUPS = Path("/sys/fs/cgroup")


def free_memory() -> int:
    """The bytes at hand, within any limit that a container, a batch system or a shell has set."""
    limits = [psutil.virtual_memory().available]
    with suppress(OSError):
        for file in _memory_limit_files():
            with suppress(OSError, ValueError):  # no limit at this level
                limits.append(int(file.read_text()))
    with suppress(AttributeError):  # only some systems limit a process's address space
        process = psutil.Process()
        if (cap := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(max(cap - process.memory_info().vms, 0))
    return min(limits)


def has_locks(folder: Path) -> bool:
    """Whether files in the folder can be locked, which some network mounts do not allow."""
    try:
        import fcntl
    except ImportError:  # Windows locks in another way
        return True
    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _memory_limit_files() -> Iterator[Path]:
    """Those of each control group that holds this process, in versions 2 and 1 of cgroups."""
    for line in MEMBERSHIPS.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:
                yield CONTROL_GROUPS / level / "memory.max"
            elif "memory" in controllers.split(","):
                yield CONTROL_GROUPS / "memory" / level / "memory.limit_in_bytes"
