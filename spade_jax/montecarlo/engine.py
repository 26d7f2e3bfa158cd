"""One run from start to finish: check it, resume it, merge its tasks in order, and save it."""

import ast
import hashlib
import inspect
import textwrap
import time
import warnings
from collections.abc import Iterator
from contextlib import closing, nullcontext
from importlib.metadata import version
from platform import python_version
from typing import Any

import numpy as np

from spade_jax import __version__
from spade_jax.montecarlo.config import ENGINE_KEYS, Config
from spade_jax.montecarlo.executors import Executor
from spade_jax.montecarlo.folder import START_AGAIN, RunFolder, identity_of
from spade_jax.montecarlo.jobs import Task, plan_jobs
from spade_jax.montecarlo.program import program_for
from spade_jax.montecarlo.progress import progress_bar
from spade_jax.montecarlo.results import Results, tabulate
from spade_jax.montecarlo.study import Study, near_miss
from spade_jax.montecarlo.tally import Stretch, Tally

SAVE_EVERY_SECONDS = 1.0
# Saving waits this many times as long as the last save took, for large grids and slow disks.
SAVE_SPACING = 20


class Run:
    """A study, a config and somewhere to compute. Building one refuses what cannot run."""

    def __init__(self, study: Study, config: Config, executor: Executor) -> None:
        self.config, self.executor = config, executor
        self.identity = identity_of(config, _source_digest(study))
        self.jobs = plan_jobs(study, config)
        self.programs = [program_for(job.signature, executor.platform) for job in self.jobs]
        self.tallies = [Tally.empty(p.labels, p.signature.points) for p in self.programs]
        for program in self.programs:
            executor.check_memory(program)
        if study.settings is None:
            self._refuse_unused_keys(study)

    def finish(self, folder: RunFolder | None, overwrite: bool, progress: bool) -> Results:
        """Compute whatever the folder does not already hold."""
        started = time.perf_counter()
        with folder.locked() if folder else nullcontext():
            if folder:
                self._open(folder, overwrite)
            resumed = self.tallies[0].done
            self._compute(folder, progress)
            record = self._record(complete=True) | {
                "replications": max(tally.done for tally in self.tallies),
                "resumed_from": resumed,
                "seconds": round(time.perf_counter() - started, 3),
            }
            results = Results(self.config, tabulate(self.config, self.jobs, self.tallies), record)
            if folder:
                folder.save_results(results)
        self._warn_of_shortfalls()
        return results

    def _open(self, folder: RunFolder, overwrite: bool) -> None:
        if stored := folder.resume(self.identity, overwrite):
            if (done := max(tally.done for tally in stored)) > self.config.replications:
                raise ValueError(
                    f"{folder.path} already holds {done:,} replications, more than the "
                    f"{self.config.replications:,} asked for.\n{START_AGAIN}"
                )
            if not self._reproduces(stored):
                raise ValueError(
                    f"The study no longer gives the numbers stored in {folder.path}: its code or "
                    f"its data have changed.\n{START_AGAIN}"
                )
            self.tallies = stored
        folder.save_progress(self.identity, self.tallies)
        folder.save_record(self._record(complete=False))
        folder.save_config(self.config)

    def _reproduces(self, stored: list[Tally]) -> bool:
        if [tally.labels for tally in stored] != [tally.labels for tally in self.tallies]:
            return False
        probes = [Task(job, 0, t.first.replications) for job, t in enumerate(stored) if t.done]
        # Another processor or JAX version rounds differently, and that is no change of study.
        tolerance = 1e-7 if self.config.dtype == "float64" else 1e-3
        for task, moments in list(self.executor.results(self.jobs, probes)):
            before = stored[task.job].first.moments
            scale = abs(before.mean) + np.sqrt(before.squares / np.maximum(before.n, 1))
            if (abs(moments.mean - before.mean) > tolerance * scale).any():
                return False
        return True

    def _compute(self, folder: RunFolder | None, progress: bool) -> None:
        executor, next_save = self.executor, time.monotonic()
        title = f"{self.config.study} on {executor.device_kind} x{executor.workers}"
        results: Any = executor.results(self.jobs, self._tasks())
        with progress_bar(title, self._share_done(), progress) as show, closing(results):
            try:
                for task, moments in results:
                    tally, chunk = self.tallies[task.job], self.programs[task.job].sizes.chunk
                    # Tasks that were already in flight must not move the point of stopping.
                    if not tally.meets(self.config.target_se):
                        self.tallies[task.job] = tally.after(Stretch(task.count, moments), chunk)
                    show(self._share_done())
                    if folder and (now := time.monotonic()) >= next_save:
                        folder.save_progress(self.identity, self.tallies)
                        pause = SAVE_SPACING * (time.monotonic() - now)
                        next_save = now + max(SAVE_EVERY_SECONDS, pause)
            finally:
                if folder:
                    folder.save_progress(self.identity, self.tallies)

    def _tasks(self) -> Iterator[Task]:
        for index, (job, program) in enumerate(zip(self.jobs, self.programs, strict=True)):
            for start, count in self.tallies[index].missing(job.replications, program.sizes.chunk):
                if self.tallies[index].meets(self.config.target_se):
                    break
                yield Task(index, start, count)

    def _share_done(self) -> float:
        work = [program.sizes.work for program in self.programs]
        done = np.dot(work, [tally.done for tally in self.tallies])
        return float(done / np.dot(work, [job.replications for job in self.jobs]))

    def _record(self, complete: bool) -> dict[str, Any]:
        packages = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
        return {
            "complete": complete,
            "versions": {"spade-jax": __version__, "python": python_version()} | packages,
            "device": self.executor.platform,
            "device_kind": self.executor.device_kind,
            "workers": self.executor.workers,
            "block_sizes": [program.sizes.block for program in self.programs],
        }

    def _refuse_unused_keys(self, study: Study) -> None:
        used = {study.costly_replications}.union(*(program.used for program in self.programs))
        for key in (*self.config.settings, *self.config.grid):
            if key not in used:
                hint = near_miss(key, [*used, *ENGINE_KEYS, "grid"]) or " Remove it."
                raise ValueError(f"Unknown key {key!r}: the study never reads it.{hint}")

    def _warn_of_shortfalls(self) -> None:
        failed = max(int(tally.done - tally.total.moments.n.min()) for tally in self.tallies)
        if failed:
            warnings.warn(
                f"Up to {failed:,} replications failed for some results. The means leave them "
                "out, which can bias them: see the column 'failed'.",
                stacklevel=4,
            )
        target = self.config.target_se
        if target is not None and not all(tally.meets(target) for tally in self.tallies):
            warnings.warn(
                f"The replications ran out before every standard error reached {target:g}. "
                "Ask for more replications to extend the run.",
                stacklevel=4,
            )


def _source_digest(study: Study) -> str:
    """A fingerprint of a user's trial that ignores comments and layout."""
    if getattr(study.trial, "__module__", "").startswith("spade_jax."):
        return "built in"
    try:
        source = ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(study.trial))))
    except (OSError, TypeError, SyntaxError):  # typed at a prompt, or not a plain function
        return "unknown"
    return f"version {hashlib.sha256(source.encode()).hexdigest()[:8]}"
