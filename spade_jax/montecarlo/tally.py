"""The progress of one job: all that a checkpoint has to hold."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spade_jax.montecarlo.moments import Moments
from spade_jax.montecarlo.study import Label

# A standard error from fewer replications than this is too rough to stop on.
FEWEST_TO_STOP = 100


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
    """

    labels: list[Label]
    first: Stretch  # the first chunk: computed again on resuming, to see that the study is the same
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

    def after(self, stretch: Stretch, chunk: int) -> "Tally":
        """The tally once the replications that follow ``whole`` are in."""
        first = self.first if self.whole.replications else stretch
        if stretch.replications < chunk:
            return Tally(self.labels, first, self.whole, stretch)
        nothing = Tally.empty(self.labels, stretch.moments.n.shape[1]).rest
        return Tally(self.labels, first, self.whole.then(stretch), nothing)

    def missing(self, replications: int, chunk: int) -> Iterator[tuple[int, int]]:
        """The start and the length of each chunk that is still to run."""
        if self.done < replications:
            for start in range(self.whole.replications, replications, chunk):
                yield start, min(chunk, replications - start)

    def meets(self, target_se: float | None) -> bool:
        """Whether every standard error is within the target."""
        if target_se is None or self.done < FEWEST_TO_STOP:
            return False
        return bool((self.total.moments.standard_error() <= target_se).all())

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
