"""What to refuse once a study is traced, and what to warn of once it has run."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from spade_jax._system import free_memory
from spade_jax._text import suggestion
from spade_jax.montecarlo._runner.executors import Executor
from spade_jax.montecarlo._runner.jobs import Job
from spade_jax.montecarlo._runner.program import Program, program_for
from spade_jax.montecarlo._runner.tally import Tally
from spade_jax.montecarlo.config import Config, unknown_key_hint
from spade_jax.montecarlo.host import HostErrors, joined_errors
from spade_jax.montecarlo.study import Study, is_built_in

# Among so many replications, one supplies this share of the variance in about 97 of 100 runs of a
# Cauchy variable, and in none of a normal or an exponential one: benchmarks/summaries.py.
FEWEST_TO_JUDGE, DOMINANT_SHARE = 1000, 0.2
# A tally's state is held for three stretches, in each task in flight, and as a checkpoint's text.
# Each result is also a line of Python objects while the table is written.
COPIES_HELD, BYTES_PER_LINE = 12, 400


def traced_programs(
    study: Study, config: Config, jobs: Sequence[Job], executor: Executor
) -> list[Program]:
    """Each job's program, once it is seen that the study can run."""
    programs = []
    for job in jobs:
        programs.append(program_for(job.signature, executor.hardware))
        _refuse_too_many_results(jobs, programs)
        _refuse_if_too_large(programs[-1], job, executor.bytes_per_worker)
    _refuse_unused_keys(study, config, programs)
    _refuse_repeated_results(jobs, programs)
    _refuse_unknown_targets(config, programs)
    return programs


def host_errors(
    config: Config, jobs: Sequence[Job], errors: Sequence[Mapping[str, HostErrors]]
) -> list[dict[str, Any]]:
    """As ``run.json`` holds them: the errors of each function that raised any, over all jobs."""
    total: dict[str, HostErrors] = {}
    for job, by_function in zip(jobs, errors, strict=True):
        for name, found in by_function.items():
            first = None
            if found.first:
                replication, column, message = found.first
                first = replication, job.places[column], message
            total = joined_errors(total, {name: found._replace(first=first)})
    described = []
    for name, (calls, failed, first) in sorted(total.items()):
        if first:
            replication, place, message = first
            where = {"replication": replication, "at": config.points()[place], "message": message}
            described.append({"function": name, "calls": calls, "failed": failed} | where)
    return described


def host_caution(error: Mapping[str, Any]) -> str:
    """The warning for one entry of ``host_errors``."""
    place = ", ".join(f"{axis} = {value!r}" for axis, value in error["at"].items())
    replication = f"{error['replication']} at {place}" if place else error["replication"]
    return (
        f"{error['function']} raised an error in {error['failed']:,} of {error['calls']:,} calls, "
        f"and host_call gave NaN there. The first was {error['message']!r}, in replication "
        f"{replication}. Replay that to see its traceback."
    )


def cautions(config: Config, jobs: Sequence[Job], tallies: Sequence[Tally]) -> Iterator[str]:
    """Each warning, as a paragraph."""
    errors = host_errors(config, jobs, [tally.total.errors for tally in tallies])
    yield from map(host_caution, errors)
    found = [tally.estimates() for tally in tallies]
    rounding = 10 * np.finfo(config.dtype).eps

    def largest(values: Sequence[np.ndarray]) -> tuple[float, Tally, float, str]:
        """The largest value of any row in the results, with its tally, error and name."""
        shown = [[[not row.complete_cases] for row in tally.layout.rows] for tally in tallies]
        values = list(map(np.multiply, values, shown))
        job = int(np.argmax([array.max() for array in values]))
        row, column = np.unravel_index(values[job].argmax(), values[job].shape)
        point = config.points()[jobs[job].places[column]]
        place = ", ".join(f"{axis} = {value}" for axis, value in point.items())
        name = tallies[job].layout.rows[row].name + (place and f" at {place}")
        return values[job][row, column], tallies[job], found[job].se[row, column], name

    failed, tally, _, name = largest([t.done - e.n for t, e in zip(tallies, found, strict=True)])
    if failed:
        yield (
            f"Some replications failed: most often for {name}, {failed:,.0f} of {tally.done:,}. "
            "The results leave them out, which can bias them. The column 'failed' counts them, and "
            "results.failures gives the reasons."
        )
    judged = [e.dominance * (e.n >= FEWEST_TO_JUDGE) * (e.spread > 100 * rounding) for e in found]
    share, _, _, name = largest(judged)
    # The built-in studies' means all exist, though a regret can be zero nearly always.
    if share > DOMINANT_SHARE and not is_built_in(jobs[0].signature.trial):
        yield (
            f"A few replications carry the result for {name}: a single one gives {share:.0%} of "
            "the variance, so its standard error cannot be trusted. If they are rare events, ask "
            "for more replications. If the tails are heavy, the mean may not exist: report a "
            "median instead, with quantile(x, 0.5)."
        )
    if config.target_se is not None:
        excesses = [t.excess(config.target_se, e.se) for t, e in zip(tallies, found, strict=True)]
        excess, tally, error, name = largest(excesses)
        if not excess <= 1:
            needed = float(f"{tally.done * excess * excess:.2g}") if excess < 1e100 else 0
            caution = (
                "The replications ran out before every standard error reached its target: that of "
                f"{name} is {error:.3g}."
            )
            if needed > 0:
                caution += f" Ask for about {needed:,.0f} to extend the run."
            yield caution
    if tallies[0].done >= 100 and all(((e.spread <= rounding) & (e.n > 1)).all() for e in found):
        yield (
            "No result varied between replications. If some should, draw from the trial's key: "
            "the trial is compiled, so numpy.random would be called only once."
        )


def _refuse_too_many_results(jobs: Sequence[Job], programs: Sequence[Program]) -> None:
    """Raise if this machine cannot hold the tallies of the jobs that are traced so far."""
    results = needed = 0
    for job, program in zip(jobs, programs, strict=False):
        for statistic in program.layout.groups:
            columns = program.layout.columns(statistic)
            results += columns
            held = 8 * COPIES_HELD * statistic.numbers_held(job.replications)
            needed += columns * (held + BYTES_PER_LINE)
    if needed > (free := free_memory()):
        raise ValueError(
            f"The study has at least {results:,} results over its grid. They need about "
            f"{needed / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB is at hand.\n"
            "Use fewer grid points or smaller arrays. A quantile takes far more than a mean."
        )


def _refuse_if_too_large(program: Program, job: Job, free_bytes: float) -> None:
    """Raise if one worker's share of the memory cannot hold a task."""
    needed = program.bytes_for(job)
    if needed > free_bytes:
        sizes = ", ".join(f"{k} = {v}" for k, v in program.signature.static if type(v) is int)
        smaller = f"smaller sizes than {sizes}" if sizes else "smaller sizes"
        raise ValueError(
            f"The study needs about {needed / 2**30:,.1f} GiB of memory per worker, and "
            f"{free_bytes / 2**30:,.1f} GiB is at hand.\n"
            f"Use {smaller}, fewer grid points or fewer workers."
        )


def _refuse_unused_keys(study: Study, config: Config, programs: Sequence[Program]) -> None:
    """A study that declares no settings knows just those that it reads."""
    used = {study.costly_replications}.union(*(program.used for program in programs)) - {""}
    if study.settings is not None:
        return
    for key in (*config.settings, *config.grid):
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
