"""How the engine's cost grows with the job, and what a command costs before it computes."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from timing import Options, engine, heading, show
from workers import FOUR

SIZES = {
    "p = 16, n = 80": {},
    "p = 16, n = 800": {"samples": 800},
    "p = 16, n = 80, float32": {"dtype": "float32"},
    "p = 64, n = 320": {"dimension": 8, "samples": 320},
    "p = 144, n = 720": {"dimension": 12, "samples": 720},
}


def sizes(options: Options) -> None:
    """The prototype with four methods and the ``factor`` sampler."""
    heading(["Prototype", "µs per replication", "Against the first"])
    times = options.microseconds(
        *(engine("prototype", options.device, methods=FOUR, **size) for size in SIZES.values())
    )
    for name, each in zip(SIZES, times, strict=True):
        show(name, each, each / times[0])


def commands(options: Options) -> None:
    """Whole commands, each in a new process, from an empty cache of compiled programs."""
    heading(["Command", "Seconds", "Peak memory, MB"])
    with tempfile.TemporaryDirectory() as folder:
        run = ["run", "prototype", "--no-plot", "--overwrite", f"--out={Path(folder, 'run')}"]
        run += [
            "--set",
            f"methods={FOUR}",
            *(["--device", options.device] if options.device else []),
        ]
        changed = ["--seed=1", "--set=sigma=2.0", "--set=grid.delta={start=0.0,stop=2.0,count=21}"]
        for name, arguments in {
            "`--help`": ["--help"],
            "100,000 replications, the first time": run,
            "the same, with another seed, sigma and grid": [*run, *changed],
            "10,000,000 replications": [*run, f"--replications={10**7}"],
        }.items():
            show(name, *_seconds_and_megabytes(arguments, cache=folder))


def _seconds_and_megabytes(arguments: list[str], cache: str) -> tuple[float, float]:
    command, start = [sys.executable, "-m", "spade_jax", *arguments], time.perf_counter()
    environment = os.environ | {"XDG_CACHE_HOME": cache}
    quiet = subprocess.DEVNULL
    with psutil.Popen(command, env=environment, stdout=quiet, stderr=quiet) as process:
        peak = 0
        while process.poll() is None:
            with suppress(psutil.Error):  # it has just ended
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - start, peak / 1e6
