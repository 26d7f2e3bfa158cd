"""Each replication's numbers, in a file that only grows or, without a folder, in memory."""

import io
import os
import shutil
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np
from jaxtyping import Float

from spade_jax._system import free_memory
from spade_jax.montecarlo.study import Label

FILE_PATTERN = "spade-jax-kept-{}.bin"
# Of the free memory. Nearly anything that is done with the numbers copies them.
LARGEST_SHARE = 0.5
BYTES_PER_READ = 2**22


@dataclass
class Kept:
    """One job's numbers, as a little-endian array of shape (replications, labels, places)."""

    path: Path | None
    labels: Sequence[Label]
    places: Sequence[int]  # of the job's points in the grid
    dtype: str
    #: The replications that are stored, and their CRC-32. Any bytes past them mean nothing.
    stored: tuple[int, int] = (0, 0)
    _memory: io.BytesIO = field(default_factory=io.BytesIO)

    @property
    def width(self) -> int:
        """The bytes of one replication."""
        return len(self.labels) * len(self.places) * np.dtype(self.dtype).itemsize

    def append(self, start: int, values: Float[np.ndarray, "labels places replications"]) -> None:
        """Add those replications that are new. What a checkpoint has counted is never rewritten."""
        count, checksum = self.stored
        new = np.ascontiguousarray(np.moveaxis(values[..., count - start :], -1, 0), self._type)
        with self._opened("r+b" if count else "wb") as file:
            file.seek(count * self.width)
            file.write(new.data)
            file.truncate()
        self.stored = count + len(new), zlib.crc32(new.data, checksum)

    def sync(self) -> None:
        """Wait until the disk has all that was appended, so that a checkpoint may count it."""
        if self.path and self.stored[0]:
            with self._opened("r+b") as file:
                os.fsync(file.fileno())

    def pieces(self) -> Iterator[tuple[int, Float[np.ndarray, "labels places replications"]]]:
        """The numbers from each start on. It raises if they are not those that were stored."""
        (count, expected), checksum = self.stored, 0
        step = max(BYTES_PER_READ // self.width, 1)
        self.require_whole()
        with self._opened("rb") as file:
            file.seek(0)
            for start in range(0, count, step):
                data = file.read(min(step, count - start) * self.width)
                checksum = zlib.crc32(data, checksum)
                values = np.frombuffer(data, self._type).reshape(
                    -1, len(self.labels), len(self.places)
                )
                yield start, np.moveaxis(values, 0, -1)
        if checksum != expected:
            raise self._damage("is damaged, or is from another run")

    def require_whole(self) -> None:
        """Refuse a file that is shorter than its checkpoint says."""
        size = self.path.stat().st_size if self.path and self.path.is_file() else 0
        if self.path and size < self.stored[0] * self.width:
            raise self._damage("is missing or cut short")

    def to_json(self) -> dict[str, Any]:
        described = {"labels": self.labels, "places": self.places, "dtype": self.dtype}
        return described | {"replications": self.stored[0], "crc32": self.stored[1]}

    @classmethod
    def from_json(cls, folder: Path, job: int, stored: Mapping[str, Any]) -> Self:
        labels = [(metric, method) for metric, method in stored["labels"]]
        path, extent = file_of(folder, job), (stored["replications"], stored["crc32"])
        return cls(path, labels, stored["places"], stored["dtype"], extent)

    @property
    def _type(self) -> np.dtype:
        return np.dtype(self.dtype).newbyteorder("<")

    @contextmanager
    def _opened(self, mode: str) -> Iterator[BinaryIO]:
        if self.path is None:
            yield self._memory
            return
        with self.path.open(mode) as file:
            yield file  # type: ignore[misc]

    def _damage(self, what: str) -> ValueError:
        return ValueError(
            f"{self.path}, which holds the kept values, {what}.\n"
            "Run the study again with --overwrite, or get the same numbers from sj.sample."
        )


def file_of(folder: Path, job: int) -> Path:
    """Where a job's numbers are kept."""
    return folder / FILE_PATTERN.format(job)


def require_room(kept: Sequence[Kept], counts: Sequence[int], folder: Path | None) -> None:
    """Refuse to start if so many replications of each job would not fit."""
    pairs = zip(kept, counts, strict=True)
    needed = sum(one.width * max(count - one.stored[0], 0) for one, count in pairs)
    room = shutil.disk_usage(folder).free if folder else LARGEST_SHARE * free_memory()
    if needed > room:
        place, other = ("the disk", "another disk") if folder else ("half the memory", "a folder")
        raise ValueError(
            f"Keeping every replication's numbers needs {needed / 2**30:,.1f} GiB, and {place} has "
            f"room for {room / 2**30:,.1f} GiB.\nAsk for fewer replications, give {other}, or "
            "return summaries such as quantile, which need no kept values."
        )
