"""The run folder, written atomically and by one run at a time, and the identity of its run."""

import hashlib
import json
import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from filelock import FileLock, Timeout

from spade_jax._system import has_locks
from spade_jax._text import warn
from spade_jax.kernels.internals.settings import current_settings
from spade_jax.montecarlo._runner.jobs import Job
from spade_jax.montecarlo._runner.tally import STRETCHES, Tally
from spade_jax.montecarlo._statistics.moments import Moments
from spade_jax.montecarlo._statistics.statistics import Mean
from spade_jax.montecarlo._storage.code import code_marks
from spade_jax.montecarlo._storage.kept import FILE_PATTERN, Kept
from spade_jax.montecarlo.config import Config, Scenario, checked_config, combinations, read_toml
from spade_jax.montecarlo.results import Results, is_table_of
from spade_jax.montecarlo.study import Study

# These say how far a run goes, not what it computes.
EXTENT_KEYS = ("replications", "target_se")
LONGEST_SHOWN = 80

FORMAT_VERSION = 3
HEADING = {"format_version": FORMAT_VERSION, "tool": "spade-jax"}
CONFIG, RECORD, CHECKPOINT, RESULTS = "config.toml", "run.json", "checkpoint.json", "results.csv"
LOCK, DRAFTS = ".spade-jax.lock", ".spade-jax.drafts"
START_AGAIN = (
    "Choose another folder, or start again in this one with --overwrite (overwrite=True in Python)."
)


class RunFolder:
    """The files of one run. Any other file in the folder is left alone."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        # Every file is written here in full, then renamed into place.
        self._drafts = self.path / DRAFTS

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system frees the lock however the process ends."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file. Give a folder for the run.")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = self._lock()
        except Timeout:
            raise ValueError(
                f"{self.path} is in use by another run. Wait for it, or choose another folder."
            ) from None
        except OSError as error:
            raise OSError(
                f"Cannot write to {self.path}: {error.strerror}. Choose another folder."
            ) from error
        with lock:
            try:
                yield
            finally:
                shutil.rmtree(self._drafts, ignore_errors=True)

    def holds_a_run(self) -> bool:
        """Whether a run is here. A file of someone else's that a run would replace is refused."""
        present = [n for n in (CONFIG, RECORD, CHECKPOINT, RESULTS) if (self.path / n).exists()]
        if present and not any(map(self._looks_ours, (RECORD, CHECKPOINT))):
            raise ValueError(
                f"{self.path} holds a {present[0]} that is not from a spade-jax run, and it would "
                "be replaced. Move it, or choose another folder."
            )
        return bool(present)

    def progress(self, identity: dict[str, Any]) -> dict[str, Any]:
        """The checkpoint's state in today's format, if it is sound and has this identity.

        The identity's grid may have further points. ``state["groups"]`` has the places in that grid
        of the points that were computed together.
        """
        if not (self.path / CHECKPOINT).exists():
            raise ValueError(f"{self.path} holds a run without its {CHECKPOINT}.\n{START_AGAIN}")
        stored = self._read_json(CHECKPOINT)
        if stored.get("sha256") != _digest(json.dumps(state := stored.get("state", {})).encode()):
            raise ValueError(
                f"{self.path / CHECKPOINT} is damaged: its checksum is wrong.\n{START_AGAIN}"
            )
        state = _from_format_1(state) if stored["format_version"] == 1 else _started_jobs(state)
        there = _with_axes(state["identity"], identity["grid"])
        here = _with_axes(identity, state["identity"]["grid"])
        groups = _places_in(here, there, state["jobs"])
        if found := differences(there, here, grid_is_kept=groups is not None):
            raise ValueError(
                f"{self.path} holds a different run: {'; '.join(found)}.\n{START_AGAIN}"
            )
        return state | {"groups": groups}

    def groups(self, identity: dict[str, Any]) -> list[list[int]]:
        """The groups of ``progress``, or none if there is no such run to go on with."""
        with suppress(OSError, ValueError):  # resuming explains what is wrong
            return self.progress(identity)["groups"]
        return []

    def keeps_values(self) -> bool:
        """Whether the folder holds a run that keeps each replication's numbers."""
        with suppress(OSError, ValueError, KeyError, TypeError):  # resuming explains the damage
            return bool(self._read_json(CHECKPOINT)["state"]["kept"])
        return False

    def kept(self, described: Sequence[dict[str, Any]]) -> list[Kept]:
        """The kept values that a checkpoint or a record describes."""
        return [Kept.from_json(self.path, job, one) for job, one in enumerate(described)]

    def clear(self) -> None:
        """Remove the run's own files."""
        self._remove_figures()
        for file in self.path.glob(FILE_PATTERN.format("*")):
            file.unlink()
        # The checkpoint goes last: while it stands, the folder is still known to be ours.
        for name in (RESULTS, CONFIG, RECORD, CHECKPOINT):
            (self.path / name).unlink(missing_ok=True)

    def save_progress(
        self,
        identity: dict[str, Any],
        jobs: Sequence[Job],
        tallies: Sequence[Tally],
        kept: Sequence[Kept],
    ) -> None:
        with self.writing("the kept values"):
            for one in kept:
                one.sync()
        state = {
            "identity": identity,
            "jobs": [
                {"places": job.places} | tally.to_json()
                for job, tally in zip(jobs, tallies, strict=True)
            ],
            "kept": [one.to_json() for one in kept],
        }
        checked = {"sha256": _digest(json.dumps(state).encode()), "state": state}
        self._write(CHECKPOINT, json.dumps(HEADING | checked) + "\n")

    def save_config(self, config: Config) -> None:
        self._write(CONFIG, tomli_w.dumps(config.flat()))

    def save_record(self, record: dict[str, Any]) -> None:
        """Replace ``run.json``, keeping its list of figures unless the record has one."""
        record = HEADING | {"figures": self.earlier_record().get("figures", {})} | record
        self._write(RECORD, json.dumps(record, indent=2) + "\n")

    def save_results(self, results: Results) -> None:
        """Store finished results. Figures of other results go, since they would mislead."""
        table = self.path / RESULTS
        if not table.is_file() or table.read_bytes() != results.csv.encode():
            self._remove_figures()
            self._write(RESULTS, results.csv)
        self.save_record(results.record)

    def save_figures(self, draw: Callable[[Path], list[Path]]) -> list[Path]:
        """Store the files that ``draw`` writes into a folder, except over a file of the user's."""
        with self.writing("the figures"):
            drafts = {path.name: path for path in draw(self._drafts)}
        digests = {name: _digest(path.read_bytes()) for name, path in drafts.items()}
        self._remove_figures()
        for name in drafts:
            if (self.path / name).exists() and not self._has(name, digests[name]):
                del digests[name]
                warn(
                    f"{self.path / name} is not a figure that this run drew, so it was left alone. "
                    "Move it and run spade-jax plot to get that figure."
                )
        self.save_record(self.record() | {"figures": digests})
        return [drafts[name].replace(self.path / name) for name in digests]

    def figures(self) -> list[Path]:
        """The figures of the stored results, or none unless each is still as it was drawn."""
        drawn = self.earlier_record().get("figures", {})
        if not all(self._has(name, digest) for name, digest in drawn.items()):
            return []
        return [self.path / name for name in drawn]

    def record(self) -> dict[str, Any]:
        """The contents of ``run.json``."""
        if not (self.path / RECORD).is_file():
            raise ValueError(
                f"{self.path} is not a run folder: it has no {RECORD}. Give the folder of a run."
            )
        return self._read_json(RECORD)

    def earlier_record(self) -> dict[str, Any]:
        """``record()``, or nothing if it is absent or damaged: a run can write it anew."""
        with suppress(OSError, ValueError):
            return self.record()
        return {}

    def config(self) -> Config:
        """The config of the stored run, finished or not."""
        self.record()
        return checked_config(read_toml(self.path / CONFIG))

    def load(self) -> Results:
        """The stored results."""
        config, record, table = self.config(), self.record(), self.path / RESULTS
        if not record.get("complete"):
            message = f"The run in {self.path} has not finished. Run it again to resume."
            if table.is_file():
                message += (
                    f"\nUntil then, {table} holds the results from when it last finished, and "
                    "pandas.read_csv reads them."
                )
            raise ValueError(message)
        text = table.read_text("utf-8-sig", "replace") if table.is_file() else ""
        if not is_table_of(config, text):
            raise ValueError(
                f"{table} is missing or damaged. The same run command writes it again."
            )
        return Results(config, text, record, self.kept(record.get("kept", [])))

    @contextmanager
    def writing(self, what: str) -> Iterator[None]:
        """Explain a failure to write, such as on a full disk."""
        try:
            self._drafts.mkdir(exist_ok=True)
            yield
        except OSError as error:
            raise OSError(
                f"Cannot write {what} in {self.path}: {error.strerror or error}.\nWhat was saved "
                "before is intact. Once the folder can be written, the same command resumes."
            ) from error

    def _lock(self) -> AbstractContextManager[object]:
        if has_locks(self.path):
            return FileLock(self.path / LOCK).acquire(blocking=False)
        warn(
            f"The file system of {self.path} has no locks, so nothing keeps a second run out of "
            "that folder. Start only one there at a time."
        )
        return nullcontext()

    def _read_json(self, name: str) -> dict[str, Any]:
        try:
            stored = json.loads((self.path / name).read_bytes())
            newer = stored["format_version"] > FORMAT_VERSION
        except (ValueError, KeyError, TypeError) as error:
            remedy = "The same run command writes it again." if name == RECORD else START_AGAIN
            raise ValueError(
                f"{self.path / name} is damaged, so it cannot be trusted.\n{remedy}"
            ) from error
        if newer:
            raise ValueError(
                f"{self.path} is in format {stored['format_version']}, and this spade-jax reads up "
                f"to format {FORMAT_VERSION}. Upgrade spade-jax."
            )
        return stored

    def _looks_ours(self, name: str) -> bool:
        if not (self.path / name).is_file():
            return False
        with (self.path / name).open("rb") as file:
            return b'"tool": "spade-jax"' in file.read(1024)

    def _has(self, name: str, digest: str) -> bool:
        return (self.path / name).is_file() and _digest((self.path / name).read_bytes()) == digest

    def _remove_figures(self) -> None:
        for name, digest in self.earlier_record().get("figures", {}).items():
            if name == Path(name).name and self._has(name, digest):
                (self.path / name).unlink()

    def _write(self, name: str, text: str) -> None:
        with self.writing(name):
            with (self._drafts / name).open("wb") as file:
                file.write(text.encode())
                file.flush()
                os.fsync(file.fileno())
            (self._drafts / name).replace(self.path / name)


def identity_of(study: Study, config: Config) -> dict[str, Any]:
    """The config's keys and the marks of a user's code, as JSON holds them."""
    keys = {key: value for key, value in config.flat().items() if key not in (*EXTENT_KEYS, "grid")}
    keys["study"] = Path(config.study).name  # its file may move
    design = {"keys": keys, "grid": config.grid, "scenarios": config.scenarios}
    return json.loads(
        json.dumps({**design, "code": code_marks(study), "version": str(study.version)})
    )


def jax_inputs() -> dict[str, str]:
    """The settings of JAX that a replay must share with its run."""
    return {f"JAX setting {name}": str(value) for name, value in current_settings()}


def differences(
    stored: Mapping[str, Any], wanted: Mapping[str, Any], grid_is_kept: bool
) -> list[str]:
    """How two identities differ, a phrase for each difference."""
    there, here = stored["keys"], wanted["keys"]
    if there["study"] != here["study"]:
        return [_phrase("study", there["study"], here["study"])]
    if freed := [key for key in there if key in wanted["grid"]]:
        return [
            f"{freed[0]} is a setting there and an axis here, and only an integer or a text can "
            f"become an axis. Run the other values of {freed[0]} in a new folder, where the same "
            "seed gives the same draws, and join the two tables"
        ]
    found = [
        _phrase(key, there.get(key), here.get(key))
        for key in there | here
        if there.get(key) != here.get(key)
    ]
    if not grid_is_kept:
        found += _grid_differences(stored, wanted)
    # A study may gain a version later, but not lose the one that it has.
    if (version := stored.get("version")) and version != wanted["version"]:
        found.append(_phrase("the study's version", version, wanted["version"] or None))
    return found + code_changes(stored["code"], wanted["code"])


def code_changes(stored: Mapping[str, str], wanted: Mapping[str, str]) -> list[str]:
    """A phrase for each mark that differs. Source that only one side can see proves nothing."""
    return [
        f"the study's {name} has changed"
        for name, mark in stored.items()
        if wanted.get(name, mark) != mark
    ]


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """The state in today's format. Format 1 held only means, and no reasons for failures."""

    def stretch(old: dict[str, Any]) -> dict[str, Any]:
        moments = Moments.from_squares(*(np.ravel(old[key]) for key in ("n", "mean", "squares")))
        states = [Mean().to_json(moments)]
        return {"replications": old["replications"], "states": states, "failures": {}}

    jobs = [
        {"rows": [[*label, repr(Mean()), False] for label in job["labels"]]}
        | {name: stretch(job[name]) for name in STRETCHES}
        for job in state["jobs"]
    ]
    return {"identity": state["identity"], "jobs": jobs, "kept": []}


def _grid_differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    there, here = stored["grid"], wanted["grid"]
    found = [
        _phrase(f"grid.{name}", there.get(name), here.get(name))
        for name in there | here
        if repr(there.get(name)) != repr(here.get(name))
    ]
    if there.keys() != here.keys():
        return found
    points, stored_points = _points(wanted), _points(stored)
    before, now = _float_axes(stored_points[0]), _float_axes(points[0])
    if before != now and set(before) == set(now):
        return [_phrase("the order of the axes", before, now)]
    present = set(map(_as_text, points))
    lost = next(point for point in stored_points if _as_text(point) not in present)
    place = ", ".join(f"{axis} = {value!r}" for axis, value in lost.items())
    return [*found, f"a grid may gain points, but this one lacks {place}{_rounding(lost, here)}"]


def _rounding(lost: Scenario, grid: Mapping[str, Sequence[Any]]) -> str:
    """A hint, if a point is lost because the grid has one of its values only to rounding."""
    for axis, value in lost.items():
        if not isinstance(value, float) or value in grid[axis]:
            continue
        for other in grid[axis]:
            if isinstance(other, float) and math.isclose(other, value):
                return (
                    f". Its {other!r} differs only by rounding, so write {value!r} in its place. "
                    "numpy.round(values, 12) clears such digits from a computed grid"
                )
    return ""


def _points(identity: Mapping[str, Any]) -> list[Scenario]:
    scenarios = identity.get("scenarios") or combinations(identity["grid"])
    return [{axis: point[axis] for axis in identity["grid"]} for point in scenarios]


def _with_axes(identity: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """The identity with any of these settings that are integers or texts as axes of one value.

    A trial is traced alike whether they are settings or axes. With a float, it is not.
    """
    keys = identity["keys"]
    moved = {name: keys[name] for name in names if isinstance(keys.get(name), int | str)}
    return {
        **identity,
        "keys": {key: value for key, value in keys.items() if key not in moved},
        "grid": identity["grid"] | {name: [value] for name, value in moved.items()},
        "scenarios": [point | moved for point in _points(identity)],
    }


def _float_axes(point: Scenario) -> list[str]:
    return [axis for axis, value in point.items() if isinstance(value, float)]


def _as_text(point: Scenario) -> str:
    """What a trace depends on: 2 is not 2.0, and the order of the float axes counts."""
    return repr((sorted(point.items()), _float_axes(point)))


def _places_in(
    wanted: Mapping[str, Any], stored: Mapping[str, Any], jobs: Sequence[Mapping[str, Any]]
) -> list[list[int]] | None:
    """Where each group of stored points stands in another grid, unless that grid lacks any."""
    places = {_as_text(point): place for place, point in enumerate(_points(wanted))}
    points = list(map(_as_text, _points(stored)))
    # Before format 3 a run could not grow, so its points were all planned together.
    groups = dict.fromkeys(tuple(job.get("places", range(len(points)))) for job in jobs)
    if any(points[place] not in places for group in groups for place in group):
        return None
    return [[places[points[place]] for place in group] for group in groups]


def _started_jobs(state: dict[str, Any]) -> dict[str, Any]:
    """The state without any last jobs that hold nothing, so a bad addition can be undone."""
    jobs, identity = list(state["jobs"]), state["identity"]
    while len(jobs) > 1 and "places" in jobs[-1] and not Tally.done_in(jobs[-1]):
        jobs.pop()
    if "trials" in identity:
        identity = identity | {"trials": identity["trials"][: len(jobs)]}
    return {"identity": identity, "jobs": jobs, "kept": state["kept"][: len(jobs)]}


def _phrase(key: str, there: Any, here: Any) -> str:
    if (
        isinstance(there, list)
        and isinstance(here, list)
        and len(str(there + here)) > LONGEST_SHOWN
    ):
        if len(there) != len(here):
            return f"{key} has {len(there)} values there and {len(here)} here"
        place = next(i for i, value in enumerate(there) if value != here[i])
        return _phrase(f"{key}[{place}]", there[place], here[place])
    there, here = ("not set" if value is None else repr(value) for value in (there, here))
    return f"{key} is {there} there and {here} here"


def _digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()
