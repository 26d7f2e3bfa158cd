"""The run folder: written atomically, by one run at a time, in plain text."""

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomli_w
from filelock import FileLock, Timeout

from spade_jax.montecarlo.config import Config, checked_config, read_toml
from spade_jax.montecarlo.results import Results
from spade_jax.montecarlo.tally import Tally

FORMAT_VERSION = 1
CONFIG, RECORD, CHECKPOINT, RESULTS = "config.toml", "run.json", "checkpoint.json", "results.csv"
LOCK = ".spade-jax.lock"
# These say how far a run goes, not what it computes.
EXTENT_KEYS = ("replications", "target_se")
START_AGAIN = "Choose another folder, or pass --overwrite to start again in this one."


class RunFolder:
    """The files of one run. Any other file in the folder is left alone."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system frees the lock however the process ends."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file. Give a folder for the run.")
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.path / LOCK).acquire(blocking=False)
        except Timeout:
            raise ValueError(
                f"{self.path} is in use by another run. Wait for it, or choose another folder."
            ) from None
        with lock:
            yield

    def resume(self, identity: dict[str, Any], overwrite: bool) -> list[Tally] | None:
        """The stored progress of a run with this identity, or None to start from nothing."""
        present = [n for n in (CONFIG, RECORD, CHECKPOINT, RESULTS) if (self.path / n).exists()]
        if not present:
            return None
        if not any(self._looks_ours(name) for name in (RECORD, CHECKPOINT)):
            raise ValueError(
                f"{self.path} holds a {present[0]} that is not from a spade-jax run, and it would "
                "be replaced. Choose another folder."
            )
        if overwrite:
            self._clear()
            return None
        if CHECKPOINT not in present:
            raise ValueError(f"{self.path} holds a run without its {CHECKPOINT}.\n{START_AGAIN}")
        state = self._checkpoint()
        if differences := _differences(state["identity"], identity):
            raise ValueError(
                f"{self.path} holds a run with other settings: {differences}.\n{START_AGAIN}"
            )
        return [Tally.from_json(stored) for stored in state["jobs"]]

    def save_progress(self, identity: dict[str, Any], tallies: Sequence[Tally]) -> None:
        state = {"identity": identity, "jobs": [tally.to_json() for tally in tallies]}
        stored = {"format_version": FORMAT_VERSION, "tool": "spade-jax", "sha256": _digest(state)}
        self._write(CHECKPOINT, json.dumps(stored | {"state": state}) + "\n")

    def save_config(self, config: Config) -> None:
        self._write(CONFIG, tomli_w.dumps(config.flat()))

    def save_record(self, record: dict[str, Any]) -> None:
        """Update ``run.json``, keeping its list of figures."""
        heading = {
            "format_version": FORMAT_VERSION,
            "tool": "spade-jax",
            "figures": self._figures(),
        }
        self._write(RECORD, json.dumps(heading | record, indent=2) + "\n")

    def save_results(self, results: Results) -> None:
        self._write(RESULTS, results.csv)
        self.save_record(results.record)

    def note_figures(self, paths: Sequence[Path]) -> None:
        """List these files as the run's own, so that overwriting it removes them."""
        names = sorted({*self._figures(), *(path.name for path in paths)})
        self.save_record(self._read_json(RECORD) | {"figures": names})

    def config(self) -> Config:
        """The config of the stored run, finished or not."""
        if not (self.path / RECORD).is_file():
            raise ValueError(f"{self.path} is not a run folder: it has no {RECORD}.")
        self._read_json(RECORD)
        return checked_config(read_toml(self.path / CONFIG))

    def load(self) -> Results:
        """The stored results."""
        config = self.config()
        if not (self.path / RESULTS).exists():
            raise ValueError(f"The run in {self.path} has not finished. Run it again to resume.")
        text, record = (self.path / RESULTS).read_text("utf-8-sig"), self._read_json(RECORD)
        return Results(config, text, record)

    def _checkpoint(self) -> dict[str, Any]:
        stored = self._read_json(CHECKPOINT)
        if stored.get("sha256") != _digest(stored.get("state")):
            raise self._damaged(CHECKPOINT)
        return stored["state"]

    def _read_json(self, name: str) -> dict[str, Any]:
        try:
            stored = json.loads((self.path / name).read_bytes())
            newer = stored["format_version"] > FORMAT_VERSION
        except (ValueError, KeyError, TypeError) as error:
            raise self._damaged(name) from error
        if newer:
            raise ValueError(
                f"{self.path} is in format {stored['format_version']}, and this spade-jax reads up "
                f"to format {FORMAT_VERSION}. Upgrade spade-jax."
            )
        return stored

    def _damaged(self, name: str) -> ValueError:
        return ValueError(f"{self.path / name} is damaged, so it cannot be trusted.\n{START_AGAIN}")

    def _looks_ours(self, name: str) -> bool:
        return (self.path / name).is_file() and b'"tool": "spade-jax"' in (
            self.path / name
        ).read_bytes()

    def _figures(self) -> list[str]:
        try:
            return [name for name in self._read_json(RECORD)["figures"] if name == Path(name).name]
        except (OSError, ValueError, KeyError, TypeError):
            return []

    def _clear(self) -> None:
        # The checkpoint goes last: while it stands, the folder is still known to be ours.
        for name in (*self._figures(), RESULTS, CONFIG, RECORD, CHECKPOINT):
            (self.path / name).unlink(missing_ok=True)

    def _write(self, name: str, text: str) -> None:
        partial = self.path / f".{name}.partial"
        try:
            with partial.open("wb") as file:
                file.write(text.encode())
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path / name)
        except OSError as error:
            partial.unlink(missing_ok=True)
            raise OSError(
                f"Cannot write {self.path / name}: {error.strerror}.\nWhat was saved before is "
                "intact. Once there is room to write, the same command resumes."
            ) from error


def identity_of(config: Config, source_digest: str) -> dict[str, Any]:
    """What must be the same for a stored run to be continued."""
    keys = {key: value for key, value in config.flat().items() if key not in (*EXTENT_KEYS, "grid")}
    # A study's file may move; its code is compared below.
    keys["study"] = Path(config.study).name
    axes = {f"grid.{name}": values for name, values in config.grid.items()}
    return keys | axes | {"the grid's axes": list(config.grid), "the study's code": source_digest}


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> str:
    return "; ".join(
        f"{key} is {stored.get(key, 'not set')} there and {wanted.get(key, 'not set')} here"
        for key in stored | wanted
        if stored.get(key) != wanted.get(key)
    )


def _digest(state: Any) -> str:
    return hashlib.sha256(json.dumps(state).encode()).hexdigest()
