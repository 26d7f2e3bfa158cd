"""What to refuse once a study is traced, and what to warn of once it has run."""

from collections.abc import Iterator, Sequence

import numpy as np

from spade_jax.montecarlo._runner.executors import Executor
from spade_jax.montecarlo._runner.jobs import Job
from spade_jax.montecarlo._runner.program import Program, program_for
from spade_jax.montecarlo._runner.tally import Tally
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
        for label in program.labels:
            if (job.places[0], label) in seen:
                name = " ".join(label).strip()
                raise ValueError(f"Both trials of the study return {name!r}. Rename one.")
            seen.add((job.places[0], label))


def cautions(config: Config, jobs: Sequence[Job], tallies: Sequence[Tally]) -> Iterator[str]:
    """What the reader of these results should know."""
    totals = [tally.total for tally in tallies]

    def largest(values: list[np.ndarray]) -> tuple[float, int, str]:
        job = int(np.argmax([array.max() for array in values]))
        row, column = np.unravel_index(values[job].argmax(), values[job].shape)
        point = config.points()[jobs[job].places[column]]
        place = ", ".join(f"{axis} = {value}" for axis, value in point.items())
        name = " ".join(tallies[job].labels[row]).strip() + (place and f" at {place}")
        return values[job][row, column], job, name

    failed, job, name = largest([count - moments.n for count, moments in totals])
    if failed:
        yield (
            f"Some replications failed: most often for {name}, {failed:,.0f} of "
            f"{tallies[job].done:,}. The means leave them out, which can bias them: see the column "
            "'failed'."
        )
    errors = [moments.standard_error() for _, moments in totals]
    error, job, name = largest(errors)
    if config.target_se is not None and not error <= config.target_se:
        needed = tallies[job].done * (error / config.target_se) ** 2 if error < np.inf else 0
        yield (
            f"The replications ran out before every standard error reached {config.target_se:g}: "
            f"that of {name} is {error:.3g}."
            + (f" Ask for about {float(f'{needed:.2g}'):,.0f} to extend the run." if needed else "")
        )
    rounding = 10 * np.finfo(config.dtype).eps
    if tallies[0].done >= 100 and all(
        (errors_of_job * np.sqrt(moments.n) <= rounding * abs(moments.mean)).all()
        for errors_of_job, (_, moments) in zip(errors, totals, strict=True)
    ):
        yield (
            "No result varied between replications. If some should, draw from the trial's key: "
            "the trial is compiled, so numpy.random would be called only once."
        )
