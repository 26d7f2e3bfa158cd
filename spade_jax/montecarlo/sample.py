"""Every replication's numbers as a table, where a run keeps only their moments."""

from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np

from spade_jax._system import free_memory
from spade_jax.montecarlo._runner.checks import traced_programs
from spade_jax.montecarlo._runner.executors import LocalExecutor
from spade_jax.montecarlo._runner.jobs import Task, plan_jobs
from spade_jax.montecarlo._runner.program import Program
from spade_jax.montecarlo._runner.progress import Progress
from spade_jax.montecarlo.config import Config
from spade_jax.montecarlo.study import Study

if TYPE_CHECKING:
    import pandas as pd

INDEX = "replication"
# Of the free memory. Nearly anything that is done with a table copies it.
LARGEST_SHARE = 0.5
TASK_BYTES = 2**22


def sample_table(
    study: Study, config: Config, device: str | None, workers: int | None, progress: bool | None
) -> "pd.DataFrame":
    """A row per grid point and replication. A costly trial's columns end in NaN."""
    with Progress(progress) as display:
        return _table(study, config, LocalExecutor(device, workers), display)


def _table(
    study: Study, config: Config, executor: LocalExecutor, progress: Progress
) -> "pd.DataFrame":
    import pandas as pd  # slow to import, and a run can do without it

    _refuse_if_too_large(config, results=1)
    jobs, points, count = plan_jobs(study, config), config.points(), config.replications
    progress.compiling()
    programs = traced_programs(study, config, jobs, executor)
    labels = list(dict.fromkeys(label for program in programs for label in program.labels))
    names = ["_".join(filter(None, label)) for label in labels]
    axes = _axis_columns(config, names)
    _refuse_if_too_large(config, len(labels))

    numbers, done = np.full((len(labels), len(points), count), np.nan), 0
    tasks = (
        Task(index, start, min(length, job.replications - start))
        for index, (job, length) in enumerate(zip(jobs, map(_task_length, programs), strict=True))
        for start in range(0, job.replications, length)
    )
    with closing(executor.map([program.values for program in programs], jobs, tasks)) as results:
        for task, values in results:
            columns = list(map(labels.index, programs[task.job].labels))
            stretch = numbers[..., task.start : task.start + task.length]
            stretch[np.ix_(columns, jobs[task.job].places)] = values.T
            done += task.length
            progress.show(done / sum(job.replications for job in jobs))

    table = pd.DataFrame(numbers.reshape(len(labels), -1).T, columns=names, copy=False)
    table.insert(0, INDEX, np.tile(np.arange(count), len(points)))
    for place, (axis, column) in enumerate(axes.items()):
        table.insert(
            place, column, pd.Series([point[axis] for point in points]).array.repeat(count)
        )
    return table


def _task_length(program: Program) -> int:
    block, chunk = program.sizes[:2]
    blocks = TASK_BYTES // (8 * len(program.labels) * program.signature.points * block)
    return min(block * max(blocks, 1), chunk)


def _axis_columns(config: Config, results: Sequence[str]) -> dict[str, str]:
    """Each axis's column: that in a run's table, or ``grid_x`` where a result is named ``x``."""
    taken = [INDEX, *results]
    axes = {axis: f"grid_{axis}" if own in taken else own for axis, own in config.columns().items()}
    for name, uses in Counter([*axes.values(), *taken]).items():
        if uses > 1:
            raise ValueError(f"Two columns of the sample would be named {name!r}. Rename a result.")
    return axes


def _refuse_if_too_large(config: Config, results: int) -> None:
    rows, free = config.replications * len(config.points()), free_memory()
    needed = 8 * rows * (results + len(config.grid) + 1)
    if needed > LARGEST_SHARE * free:
        raise ValueError(
            f"A sample of {rows:,} rows needs at least {needed / 2**30:,.1f} GiB of memory, "
            f"and may take half of the {free / 2**30:,.1f} GiB at hand.\n"
            "Ask for fewer replications or grid points, or use sj.run, whose memory does not grow."
        )
