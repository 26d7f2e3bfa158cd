"""Compute every replication's numbers, where a run reports only their summaries."""

from contextlib import closing
from typing import TYPE_CHECKING

from spade_jax.montecarlo._runner.checks import traced_programs
from spade_jax.montecarlo._runner.executors import LocalExecutor, compiling_tasks
from spade_jax.montecarlo._runner.jobs import Task, plan_jobs
from spade_jax.montecarlo._runner.progress import Progress
from spade_jax.montecarlo._runner.tally import Tally
from spade_jax.montecarlo.config import Config
from spade_jax.montecarlo.sample_table import Extent, SampleTable, require_memory_for
from spade_jax.montecarlo.study import Study

if TYPE_CHECKING:
    import pandas as pd


def sample_study(
    study: Study, config: Config, device: str | None, workers: int | None, progress: bool | None
) -> "pd.DataFrame":
    """``sj.sample`` for a study that is found and a config that is checked."""
    require_memory_for(config, config.replications * len(config.points()), results=1)
    jobs = plan_jobs(study, config, keeps=True)
    executor = LocalExecutor(device, workers).suited_to(jobs)
    with Progress(progress) as display:
        display.compiling()
        programs = traced_programs(study, config, jobs, executor)
        pairs = list(zip(jobs, programs, strict=True))
        table = SampleTable(
            config, [Extent(p.layout.numbers, j.places, j.replications) for j, p in pairs]
        )
        opening = [Task(index, 0, 0) for index in range(len(jobs))]
        later = compiling_tasks(jobs, programs, [0] * len(jobs))
        list(executor.results(jobs, programs, opening + later))
        tasks = (
            Task(index, *chunk)
            for index, (job, program) in enumerate(pairs)
            for chunk in Tally.empty(program.layout).missing(job.replications, program.sizes)
        )
        done, total = 0, sum(job.replications for job in jobs)
        with closing(executor.results(jobs, programs, tasks)) as results:
            for task, chunk in results:
                table.put(task.job, task.start, chunk.kept)
                display.show((done := done + task.length) / total)
    return table.frame()
