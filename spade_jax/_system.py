"""What the operating system offers this process: cores, memory, and locks on files."""

import os
import platform
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

MEMBERSHIPS = Path("/proc/self/cgroup")
CONTROL_GROUPS = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """The cores that this process may use, which a batch system may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def processor_model() -> str:
    """The processor's name. A container can keep its host name and move to another."""
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return next(line for line in lines if line.startswith(("model name", "CPU part")))
    return platform.processor()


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
