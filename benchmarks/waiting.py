"""The whole wait for an answer, compiling included, in new processes on one core."""

import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import jax
import numpy as np
import short_studies
from timing import Options, clock, heading, one_core, show
from workers import COMPILED, ROOT, last_release

from spade_jax.kernels.internals.jaxprs import every_equation
from spade_jax.lookup import resolve
from spade_jax.montecarlo._runner.jobs import plan_jobs
from spade_jax.montecarlo._runner.program import Program
from spade_jax.montecarlo._runner.sizing import Code, Hardware
from spade_jax.report import style

COMMANDS = {
    "`dynamics`": """dynamics example:pendulum --time t --trial run --states theta --order 2
        --terms "1, sin(theta), theta_t" --prior hamiltonian""",
    "`fit --start`, with its plot": """fit example:enzyme --response rate --by batch
        --terms "Vm * conc / (K + conc)" --start "Vm=200, K=0.05" --prior "shared(K)"
        --plot enzyme.png""",
}
TWENTY_FITS = """
import time, numpy as np, spade_jax as sj
fit, rng, start = sj.fit_model, np.random.default_rng(0), time.process_time()
for rows in np.linspace(40, 120, 20).astype(int):
    t = np.linspace(0, 5, rows)
    y = 2 * np.exp(-0.7 * t) + rng.normal(0, 0.03, rows)
    fit("a * exp(-k * t) + c", t, y, {"a": 1, "k": 1, "c": 0}, "c = 0")
    print(time.process_time() - start)
"""
PLOTTED, LENGTHS = "Weak instruments", [100, 1000, 10_000, 100_000]
Python = Callable[..., str]


@contextmanager
def new_user(environment: Mapping[str, str]) -> Iterator[Python]:
    """Gives a way to run Python in an empty folder, with a cache that starts empty."""
    with tempfile.TemporaryDirectory() as folder, one_core():
        variables = {k: v for k, v in environment.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        variables |= {"XDG_CACHE_HOME": folder, "OMP_NUM_THREADS": "1"}
        variables["MPLCONFIGDIR"] = str(Path(tempfile.gettempdir(), "spade-jax-fonts"))

        def python(*arguments: object) -> str:
            command = [sys.executable, *map(str, arguments)]
            options = {"cwd": folder, "env": variables, "text": True, "capture_output": True}
            return subprocess.run(command, check=True, **options).stdout

        yield python


def answers(options: Options) -> None:
    """Short studies, from the call to the results."""

    def times(title: str, environment: Mapping[str, str], *places: str) -> list[float]:
        with new_user(environment) as python:
            return [float(python(short_studies.__file__, title, place)) for place in places]

    ours = ["Empty cache", "New process", "Finished folder"]
    heading(["Seconds", *ours, "NumPy", "Last release", *(f"Ratio, {x.lower()}" for x in ours)])
    old = last_release()
    for title in short_studies.STUDIES:
        # The last release has no cache in Python, and takes as long on a finished folder.
        rounds = [
            times(title, COMPILED, "a", "b", "b", "numpy") + times(title, old, "a")
            for _ in range(1 if options.quick else 3)
        ]
        best = np.min(rounds, axis=0)
        show(title, *best, *best[-1] / best[:3])


def curves(_options: Options) -> None:
    """Twenty curve fits of one formula, each with another number of rows."""
    heading(["Curve fits", "The first, s", "All twenty, s", "In units of the first"])
    old = last_release()
    for name, environment in {"Ours": COMPILED, "Last release": old}.items():
        with new_user(environment) as python:
            first, *_, last = map(float, python("-c", TWENTY_FITS).split())
        show(name, first, last, last / first)


def verdicts(options: Options) -> None:
    """The commands of the README and of the manual, in processor time with starting Python."""

    def cold_and_warm(command: str, environment: Mapping[str, str]) -> np.ndarray:
        with new_user(environment) as python:
            marks = [sum(os.times()[2:4])]
            for _ in range(2):
                python("-m", "spade_jax", *shlex.split(command))
                marks.append(sum(os.times()[2:4]))
        return np.diff(marks)

    heading(["Command", "Cold, s", "Warm, s", "Ratio to the last release, cold", "Warm"])
    old = last_release()
    for name, command in COMMANDS.items():
        rounds = [
            [cold_and_warm(command, environment) for environment in (COMPILED, old)]
            for _ in range(2 if options.quick else 5)
        ]
        ours, before = np.min(rounds, axis=0)
        show(name, *ours, *before / ours)


def lengths(_options: Options) -> None:
    """The time of one study against its replications, and the README's plot of it."""
    places = {"spade-jax": "folder", "NumPy": "numpy", "plain jit(vmap)": "plain"}
    heading(["Replications", *places])
    rows = []
    for count in LENGTHS:
        with new_user(COMPILED) as python:
            script = partial(python, short_studies.__file__, PLOTTED)
            rows.append([float(script(place, count)) for place in places.values()])
        show(f"{count:,}", *rows[-1])

    def draw() -> style.Figure:
        figure, (axes,) = style.panels(1)
        for name, seconds, marker in zip(places, np.transpose(rows), "os^", strict=True):
            axes.loglog(LENGTHS, seconds, marker=marker, label=name)
        axes.set(
            xlabel="replications at each of six sample sizes", ylabel="seconds, with compiling"
        )
        axes.yaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.legend()
        return figure

    style.write(draw, ROOT / "docs" / "pictures" / "waiting.png")


def stages(_options: Options) -> None:
    """What each kind of code costs, for the constants by which a run moves on."""
    names = [code.name.capitalize() for code in Code]
    compiling = [f"{name}: compiling, s" for name in names]
    heading(["Study", "Equations", "Elements", *compiling, *(f"{name}, µs" for name in names)])
    jax.config.update("jax_enable_compilation_cache", False)
    for title, study in short_studies.STUDIES.items():
        job = plan_jobs(*resolve(study.trial, {"grid": study.grid}))[3]
        program, seconds = Program(job.signature, Hardware("cpu")), []
        count = min(program.sizes.chunk, 8192)
        with one_core():
            for code in Code:
                program.code_for = lambda *_, code=code: code
                marks = [clock()]
                for length in 0, count, count:
                    program.run(job, 0, length, jax.devices("cpu")[0])
                    marks.append(clock())
                compiled, *runs = np.diff(marks)
                seconds.append((compiled, 1e6 * min(runs) / count))
        equations = sum(1 for _ in every_equation(program.replication.jaxpr))
        show(title, equations, program.sizes.work, *np.transpose(seconds).ravel())
