"""One run from start to finish: check it, resume it, merge its tasks in order, and save it."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing, nullcontext
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from platform import python_version
from typing import Any

from spade_jax import __version__
from spade_jax._text import warn
from spade_jax.montecarlo._runner.checks import cautions, host_errors, traced_programs
from spade_jax.montecarlo._runner.executors import Executor, LocalExecutor, compiling_tasks
from spade_jax.montecarlo._runner.jobs import Task, plan_jobs
from spade_jax.montecarlo._runner.program import Program
from spade_jax.montecarlo._runner.progress import Progress, describe_device, whole_percent
from spade_jax.montecarlo._runner.tally import Stretch, Tally
from spade_jax.montecarlo._storage import continuity
from spade_jax.montecarlo._storage.continuity import resumed_tallies
from spade_jax.montecarlo._storage.folder import START_AGAIN, RunFolder, identity_of, jax_inputs
from spade_jax.montecarlo._storage.kept import Kept, file_of, require_room
from spade_jax.montecarlo.config import Config
from spade_jax.montecarlo.results import Results, failures_text, results_text
from spade_jax.montecarlo.study import Study

SAVE_EVERY_SECONDS = 1.0
# Saving waits this many times as long as the last save took, for large grids and slow disks.
SAVE_SPACING = 20
RECORDED_PACKAGES = ("jax", "jaxlib", "numpy", "scipy")
KEPT_OF_EARLIER_STARTS = ("versions", "device", "device_kind", "workers", "resumed_from", "seconds")


class Run:
    """A study, a config and somewhere to compute. Building one refuses what cannot run."""

    def __init__(
        self,
        study: Study,
        config: Config,
        executor: Executor,
        progress: Progress,
        keep: bool = False,
        token: str = "",
        resumed: RunFolder | None = None,
    ) -> None:
        self._started = time.perf_counter()
        self.config, self.progress = config, progress
        self.study, self.identity, self.keep = study, identity_of(study, config), keep
        self._groups = resumed.groups(self.identity) if resumed else []
        self.jobs = plan_jobs(study, config, keep, token, self._groups)
        self.executor = executor = executor.suited_to(self.jobs)
        device = describe_device(
            executor.hardware.platform, executor.device_kind, executor.workers, executor.routines
        )
        extent = f"{config.replications:,} replications"
        if config.target_se:
            extent = f"up to {extent}"
        progress.say(f"{Path(config.study).name}: {extent} in {config.dtype} on {device}.")
        progress.compiling()
        self.programs = traced_programs(study, config, self.jobs, executor)
        self.tallies = [Tally.empty(program.layout) for program in self.programs]
        self.kept: list[Kept] = []

    def finish(self, folder: RunFolder | None, overwrite: bool) -> Results:
        """Compute whatever the folder does not already hold."""
        with folder.locked() if folder else nullcontext():
            if folder:
                here = (
                    isinstance(self.executor, LocalExecutor)
                    and self.executor.hardware.platform == "cpu"
                )
                self.identity["trials"] = continuity.marks_of(self.programs, here)
            if folder and folder.holds_a_run() and not overwrite:
                self._resume(folder)
            else:
                self._begin(folder)
            record = self._opening_record(folder)
            if folder:
                # Only now is the new run known to work.
                if overwrite:
                    folder.clear()
                self._save(folder)
                folder.save_record(record)
                folder.save_config(self.config)
            self._compute(folder)
            results = self._results(record)
            if folder:
                folder.save_results(results)
        return results

    def warn(self) -> None:
        """Say what the reader of the results should know."""
        for caution in cautions(self.config, self.jobs, self.tallies):
            warn(caution)

    def _begin(self, folder: RunFolder | None) -> None:
        if self.keep:
            self._keep_the_other_jobs(folder)
        self._require_room(folder)
        self._recompute(dict(enumerate(self.tallies)))

    def _keep_the_other_jobs(self, folder: RunFolder | None) -> None:
        for index in range(len(self.kept), len(self.jobs)):
            path = file_of(folder.path, index) if folder else None
            labels, places = self.programs[index].layout.numbers, self.jobs[index].places
            self.kept.append(Kept(path, labels, places, self.config.dtype))

    def _resume(self, folder: RunFolder) -> None:
        state = folder.progress(self.identity)
        if state["groups"] != self._groups:
            raise ValueError(
                f"Another run changed {folder.path} while this one was starting. Try again."
            )
        done = max(map(Tally.done_in, state["jobs"]))
        if done > self.config.replications:
            raise ValueError(
                f"{folder.path} already holds {done:,} replications, more than the "
                f"{self.config.replications:,} asked for. Ask for at least {done}.\n{START_AGAIN}"
            )
        if self.keep and not state["kept"]:
            raise ValueError(
                f"The run in {folder.path} did not keep its values, so it cannot start to.\n"
                f"sj.sample computes the same numbers again. {START_AGAIN}"
            )
        if state["kept"]:
            stored = zip(folder.kept(state["kept"]), self.jobs, strict=False)
            self.kept = [replace(kept, places=job.places) for kept, job in stored]
            self._keep_the_other_jobs(folder)
        self._require_room(folder)
        self.tallies = resumed_tallies(
            folder, state, self.identity, self.programs, self._recompute, self._is_finished
        )
        self.progress.say(f"Resuming with {self._stored()} already stored.")

    def _require_room(self, folder: RunFolder | None) -> None:
        for kept in self.kept:
            kept.require_whole()
        if self.kept:
            counts = [job.replications for job in self.jobs]
            require_room(self.kept, counts, folder.path if folder else None)

    def _recompute(self, tallies: Mapping[int, Tally]) -> dict[int, Stretch]:
        """Compile these jobs, and compute again the first replications of each tally, if any."""
        if not tallies:
            return {}
        tasks = [Task(job, 0, tally.first.replications) for job, tally in tallies.items()]
        if self.config.target_se is None:  # or the run may stop before its later stages
            done = {job: tally.done for job, tally in tallies.items()}
            tasks += compiling_tasks(self.jobs, self.programs, done)
        results = self.executor.results(self.jobs, self.programs, tasks)
        return dict(zip(tallies, [chunk.stretch for _, chunk in results], strict=False))

    def _is_finished(self, job: int, tally: Tally) -> bool:
        return tally.done == self.jobs[job].replications or tally.meets(self.config.target_se)

    def _compute(self, folder: RunFolder | None) -> None:
        next_save = time.monotonic() + SAVE_EVERY_SECONDS
        self.progress.show(self._share_done())
        with closing(self.executor.results(self.jobs, self.programs, self._tasks())) as results:
            try:
                for task, chunk in results:
                    tally, sizes = self.tallies[task.job], self.programs[task.job].sizes
                    # Tasks that were already in flight must not move the point of stopping.
                    if tally.meets(self.config.target_se):
                        continue
                    if self.kept:
                        with folder.writing("the kept values") if folder else nullcontext():
                            self.kept[task.job].append(task.start, chunk.kept)
                    self.tallies[task.job] = tally.after(chunk.stretch, sizes)
                    self.progress.show(self._share_done())
                    if folder and (now := time.monotonic()) >= next_save:
                        self._save(folder)
                        pause = SAVE_SPACING * (time.monotonic() - now)
                        next_save = now + max(SAVE_EVERY_SECONDS, pause)
            finally:
                if folder:
                    self._save(folder)

    def _save(self, folder: RunFolder) -> None:
        folder.save_progress(self.identity, self.jobs, self.tallies, self.kept)

    def _results(self, record: dict[str, Any]) -> Results:
        run = self.config, self.jobs, self.tallies
        record |= {"complete": True, "replications": self._done(), "seconds": self._seconds()}
        record |= {"failures": failures_text(*run), "kept": [kept.to_json() for kept in self.kept]}
        errors = [tally.total.errors for tally in self.tallies]
        record["host_errors"] = host_errors(self.config, self.jobs, errors)
        if any(row.complete_cases for tally in self.tallies for row in tally.layout.rows):
            record["complete_cases"] = results_text(*run, complete_cases=True)
        return Results(self.config, results_text(*run), record, self.kept)

    def _tasks(self) -> Iterator[Task]:
        for index, (job, program) in enumerate(zip(self.jobs, self.programs, strict=True)):
            for start, count in self.tallies[index].missing(job.replications, program.sizes):
                if self.tallies[index].meets(self.config.target_se):
                    break
                yield Task(index, start, count)

    def _done(self) -> int:
        return max(tally.done for tally in self.tallies)

    def _stored(self) -> str:
        """The replications that are done, or their share if the jobs have not come equally far."""
        done = self._done()
        if all(
            tally.done == done or self._is_finished(job, tally)
            for job, tally in enumerate(self.tallies)
        ):
            return f"{done:,} replications"
        return f"{whole_percent(self._share_done())} of the work"

    def _share_done(self) -> float:
        done = total = 0.0
        for job, program, tally in zip(self.jobs, self.programs, self.tallies, strict=True):
            done += program.sizes.work * tally.done
            total += program.sizes.work * tally.expected(job.replications, self.config.target_se)
        return done / total

    def _seconds(self) -> float:
        return round(time.perf_counter() - self._started, 3)

    def _opening_record(self, folder: RunFolder | None) -> dict[str, Any]:
        packages = {name: import_module(name).__version__ for name in RECORDED_PACKAGES}
        last = folder.earlier_record() if folder and self._done() else {}
        earlier = last.get("earlier", [])
        if last.get("resumed_from", self._done()) < self._done():
            earlier.append({key: last.get(key) for key in KEPT_OF_EARLIER_STARTS})
        return {
            "complete": False,
            "versions": {"spade-jax": __version__, "python": python_version()} | packages,
            "device": self.executor.hardware.platform,
            "device_kind": self.executor.device_kind,
            "routines": self.executor.routines,
            "workers": self.executor.workers,
            "block_sizes": list(map(Program.block_for, self.programs, self.jobs)),
            "code": self.identity["code"],
            "inputs": jax_inputs(),
            "study_version": self.identity["version"],
            # Reading all of a study's data takes time, which only a stored run is worth.
            "reach": continuity.marks_for_replay(self.study, self.config.dtype) if folder else {},
            "resumed_from": self._done(),
            "resumed_with": self._stored(),
            "earlier": earlier,
            "compile_seconds": self._seconds(),
        }
