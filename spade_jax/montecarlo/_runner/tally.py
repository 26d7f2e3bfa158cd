"""The progress of one job: all that a checkpoint has to hold."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from spade_jax.montecarlo._runner.moments import Moments
from spade_jax.montecarlo._runner.sizing import Sizes
from spade_jax.montecarlo.study import Label

# Fewer replications can miss a rare event altogether, and so show a standard error of zero.
FEWEST_TO_STOP = 1000
# Resuming computes about this many replications again, or one full chunk if that is fewer.
RECHECKED = 1000


class Stretch(NamedTuple):
    """The moments of ``replications`` consecutive replications, failed ones included."""

    replications: int
    moments: Moments

    def then(self, later: "Stretch") -> "Stretch":
        return Stretch(self.replications + later.replications, self.moments.merged(later.moments))


@dataclass(frozen=True)
class Tally:
    """Whole chunks merged in order, and a last short chunk kept apart.

    Extending a run computes that chunk again in full, which gives the sums of a single long run.
    A chunk can start anywhere, so a tally can be continued with other sizes.
    """

    labels: list[Label]
    first: Stretch  # computed again on resuming, to see that the study is the same
    whole: Stretch
    rest: Stretch

    @classmethod
    def empty(cls, labels: list[Label], points: int) -> "Tally":
        nothing = Stretch(0, Moments(*np.zeros((3, len(labels), points))))
        return cls(labels, nothing, nothing, nothing)

    @property
    def total(self) -> Stretch:
        return self.whole.then(self.rest)

    @property
    def done(self) -> int:
        return self.whole.replications + self.rest.replications

    def after(self, stretch: Stretch, sizes: Sizes) -> "Tally":
        """The tally once the replications that follow ``whole`` are in."""
        start = self.whole.replications
        if stretch.replications < chunk_length(start, sizes):
            tally = replace(self, rest=stretch)
        else:
            nothing = Tally.empty(self.labels, stretch.moments.n.shape[1]).rest
            tally = replace(self, whole=self.whole.then(stretch), rest=nothing)
        return replace(tally, first=tally.total) if start < min(RECHECKED, sizes.chunk) else tally

    def missing(self, replications: int, sizes: Sizes) -> Iterator[tuple[int, int]]:
        """The start and the length of each chunk that is still to run."""
        start = self.whole.replications if self.done < replications else replications
        while start < replications:
            count = min(chunk_length(start, sizes), replications - start)
            yield start, count
            start += count

    def meets(self, target_se: float | None) -> bool:
        """Whether to stop. Only whole chunks count, so that extending does not move the stop."""
        if target_se is None or self.whole.replications < FEWEST_TO_STOP:
            return False
        return bool((self.whole.moments.standard_error() <= target_se).all())

    def expected(self, replications: int, target_se: float | None) -> float:
        """A forecast of how many replications there will be in the end."""
        if target_se is None or self.done < FEWEST_TO_STOP:
            return replications
        excess = self.total.moments.standard_error().max() / target_se
        return float(np.fmin(self.done * np.clip(excess, 1, replications) ** 2, replications))

    def to_json(self) -> dict[str, Any]:
        stretches = {"first": self.first, "whole": self.whole, "rest": self.rest}
        return {"labels": self.labels} | {
            name: {"replications": count} | {k: v.tolist() for k, v in moments._asdict().items()}
            for name, (count, moments) in stretches.items()
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Tally":
        stretches = (
            Stretch(part["replications"], Moments(*(np.array(part[k]) for k in Moments._fields)))
            for part in (stored["first"], stored["whole"], stored["rest"])
        )
        return cls([(metric, method) for metric, method in stored["labels"]], *stretches)


def chunk_length(start: int, sizes: Sizes) -> int:
    """Chunks grow from one block, so that short runs use every core and can stop early."""
    return min(sizes.block * max(start // (2 * sizes.block), 1), sizes.chunk)
