"""What to refuse once a study is traced."""

from collections.abc import Mapping, Sequence

from spade_jax._text import suggestion
from spade_jax.montecarlo._runner.executors import Executor
from spade_jax.montecarlo._runner.jobs import Job
from spade_jax.montecarlo._runner.program import Program, program_for
from spade_jax.montecarlo.config import Config, unknown_key_hint
from spade_jax.montecarlo.study import Study


def traced_programs(
    study: Study, config: Config, jobs: Sequence[Job], executor: Executor
) -> list[Program]:
    """Each job's program, once it is seen that the study can run."""
    programs = []
    for job in jobs:
        programs.append(program_for(job.signature, executor.hardware))
        _refuse_if_too_large(programs[-1], job, executor.bytes_per_worker)
    _refuse_unused_keys(study, config, programs)
    _refuse_repeated_results(jobs, programs)
    _refuse_unknown_targets(config, programs)
    return programs


def _refuse_if_too_large(program: Program, job: Job, free_bytes: float) -> None:
    """Raise if one worker's share of the memory cannot hold a block."""
    needed = program.block_for(job) * program.sizes.memory
    if needed > free_bytes:
        sizes = ", ".join(f"{k} = {v}" for k, v in program.signature.static if type(v) is int)
        raise ValueError(
            f"The study needs about {needed / 2**30:,.1f} GiB of memory per worker, and "
            f"{free_bytes / 2**30:,.1f} GiB is at hand.\n"
            f"Use smaller sizes{sizes and f' than {sizes}'}, fewer grid points or fewer workers."
        )


def _refuse_unused_keys(study: Study, config: Config, programs: Sequence[Program]) -> None:
    """A study that declares no settings knows just those that it reads."""
    used = {study.costly_replications}.union(*(program.used for program in programs)) - {""}
    for key in (*config.settings, *config.grid) if study.settings is None else ():
        if key not in used:
            hint = unknown_key_hint(key, sorted(used))
            raise ValueError(f"Unknown key {key!r}: the study never reads it.{hint}")


def _refuse_repeated_results(jobs: Sequence[Job], programs: Sequence[Program]) -> None:
    """A trial and its costly partner must not both report one result."""
    seen = set()
    for job, program in zip(jobs, programs, strict=True):
        for row in program.layout.rows:
            if (place := (job.places[0], row.metric, row.method, row.complete_cases)) in seen:
                raise ValueError(f"Both trials of the study return {row.name!r}. Rename one.")
            seen.add(place)


def _refuse_unknown_targets(config: Config, programs: Sequence[Program]) -> None:
    rows = (row for program in programs for row in program.layout.rows)
    known = dict.fromkeys(name for row in rows for name in reversed(row.names))
    for name in config.target_se if isinstance(config.target_se, Mapping) else ():
        if name not in known:
            raise ValueError(
                f"target_se names {name!r}, which is no metric of the study. "
                + suggestion(name, known)
            )
