"""One run from start to finish: check it, resume it, merge its tasks in order, and save it."""

import time
from collections.abc import Iterator
from contextlib import closing, nullcontext
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any

from spade_jax import __version__
from spade_jax._text import warn
from spade_jax.montecarlo._runner import checks
from spade_jax.montecarlo._runner.executors import Executor
from spade_jax.montecarlo._runner.jobs import Task, plan_jobs
from spade_jax.montecarlo._runner.moments import Moments
from spade_jax.montecarlo._runner.program import Program
from spade_jax.montecarlo._runner.progress import Progress, describe_device
from spade_jax.montecarlo._runner.tally import Stretch, Tally
from spade_jax.montecarlo._storage import continuity
from spade_jax.montecarlo._storage.folder import START_AGAIN, RunFolder
from spade_jax.montecarlo._storage.identity import identity_of, inputs_of
from spade_jax.montecarlo.config import Config
from spade_jax.montecarlo.results import Results, tabulate
from spade_jax.montecarlo.study import Study

SAVE_EVERY_SECONDS = 1.0
# Saving waits this many times as long as the last save took, for large grids and slow disks.
SAVE_SPACING = 20
KEPT_OF_EARLIER_STARTS = ("versions", "device", "device_kind", "workers", "resumed_from", "seconds")


class Run:
    """A study, a config and somewhere to compute. Building one refuses what cannot run."""

    def __init__(
        self, study: Study, config: Config, executor: Executor, progress: Progress
    ) -> None:
        self._started = time.perf_counter()
        self.config, self.executor, self.progress = config, executor, progress
        self.study, self.identity = study, identity_of(study, config)
        self.jobs = plan_jobs(study, config)
        device = describe_device(
            executor.hardware.platform, executor.device_kind, executor.workers, executor.routines
        )
        extent = f"{'up to ' * bool(config.target_se)}{config.replications:,} replications"
        progress.say(f"{Path(config.study).name}: {extent} in {config.dtype} on {device}.")
        progress.compiling()
        self.programs = checks.traced_programs(study, config, self.jobs, executor)
        self.tallies = [Tally.empty(p.labels, p.signature.points) for p in self.programs]

    def finish(self, folder: RunFolder | None, overwrite: bool) -> Results:
        """Compute whatever the folder does not already hold."""
        with folder.locked() if folder else nullcontext():
            if folder:
                self.identity["trials"] = list(map(continuity.marks_of, self.programs))
            if folder and folder.holds_a_run() and not overwrite:
                self._resume(folder)
            else:
                self._compile(self.tallies)
            record = self._opening_record(folder)
            if folder:
                # Only now is the new run known to work.
                if overwrite:
                    folder.clear()
                folder.save_progress(self.identity, self.tallies)
                folder.save_record(record)
                folder.save_config(self.config)
            self._compute(folder)
            record |= {"complete": True, "replications": self._done(), "seconds": self._seconds()}
            results = Results(self.config, tabulate(self.config, self.jobs, self.tallies), record)
            if folder:
                folder.save_results(results)
        for caution in checks.cautions(self.config, self.jobs, self.tallies):
            warn(caution)
        return results

    def _resume(self, folder: RunFolder) -> None:
        identity, stored = folder.progress(self.identity)
        if (done := max(tally.done for tally in stored)) > self.config.replications:
            raise ValueError(
                f"{folder.path} already holds {done:,} replications, more than the "
                f"{self.config.replications:,} asked for. Ask for at least {done}.\n{START_AGAIN}"
            )
        wanted = self.identity["trials"]
        marks = identity.get("trials", [{}] * len(stored))
        if any(map(continuity.is_edited, marks, wanted)):
            raise ValueError(
                f"{folder.path} holds a different run: the study has changed, in its code or in "
                f"a value, a file or a module that it reads.\n{START_AGAIN}"
            )
        same_results = [t.labels for t in stored] == [t.labels for t in self.tallies]
        first = [tally.first.moments for tally in stored]
        if not same_results or not all(
            map(continuity.agrees, first, self._compile(stored), marks, wanted, self.programs)
        ):
            raise ValueError(
                f"The study no longer gives the numbers stored in {folder.path}: its code, its "
                f"data, a package that it uses or a setting of JAX has changed.\n{START_AGAIN}"
            )
        self.tallies = stored
        self.progress.say(f"Resuming with {done:,} replications already stored.")

    def _compile(self, tallies: list[Tally]) -> list[Moments]:
        """Compile every job, by computing again the first replications of its tally, if any."""
        tasks = [Task(job, 0, tally.first.replications) for job, tally in enumerate(tallies)]
        return [moments for _, moments in self.executor.results(self.jobs, self.programs, tasks)]

    def _compute(self, folder: RunFolder | None) -> None:
        next_save = time.monotonic() + SAVE_EVERY_SECONDS
        self.progress.show(self._share_done())
        with closing(self.executor.results(self.jobs, self.programs, self._tasks())) as results:
            try:
                for task, moments in results:
                    tally, sizes = self.tallies[task.job], self.programs[task.job].sizes
                    # Tasks that were already in flight must not move the point of stopping.
                    if tally.meets(self.config.target_se):
                        continue
                    self.tallies[task.job] = tally.after(Stretch(task.length, moments), sizes)
                    self.progress.show(self._share_done())
                    if folder and (now := time.monotonic()) >= next_save:
                        folder.save_progress(self.identity, self.tallies)
                        pause = SAVE_SPACING * (time.monotonic() - now)
                        next_save = now + max(SAVE_EVERY_SECONDS, pause)
            finally:
                if folder:
                    folder.save_progress(self.identity, self.tallies)

    def _tasks(self) -> Iterator[Task]:
        for index, (job, program) in enumerate(zip(self.jobs, self.programs, strict=True)):
            for start, count in self.tallies[index].missing(job.replications, program.sizes):
                if self.tallies[index].meets(self.config.target_se):
                    break
                yield Task(index, start, count)

    def _done(self) -> int:
        return max(tally.done for tally in self.tallies)

    def _share_done(self) -> float:
        done = total = 0.0
        for job, program, tally in zip(self.jobs, self.programs, self.tallies, strict=True):
            done += program.sizes.work * tally.done
            total += program.sizes.work * tally.expected(job.replications, self.config.target_se)
        return done / total

    def _seconds(self) -> float:
        return round(time.perf_counter() - self._started, 3)

    def _opening_record(self, folder: RunFolder | None) -> dict[str, Any]:
        packages = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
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
            # Reading all of a study's data takes time, which only a stored run is worth.
            "inputs": inputs_of(self.study, with_data=folder is not None),
            "resumed_from": self._done(),
            "earlier": earlier,
            "compile_seconds": self._seconds(),
        }
