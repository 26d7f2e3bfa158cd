"""The progress of one job: all that a checkpoint has to hold."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from spade_jax.montecarlo._runner.outputs import OutputLayout
from spade_jax.montecarlo._runner.sizing import Sizes, chunk_length
from spade_jax.montecarlo._statistics.statistics import ColumnEstimates, Statistic
from spade_jax.montecarlo.host import HostErrors, joined_errors

# Fewer replications can miss a rare event altogether, and so show a standard error of zero.
FEWEST_TO_STOP = 1000
# Resuming computes about this many replications again, or one full chunk if that is fewer.
RECHECKED = 1000
STRETCHES = ("first", "whole", "rest")
# The standard error to reach: in every row, or in those of the metrics that are named.
Target = float | Mapping[str, float] | None


class Stretch(NamedTuple):
    """What is known of ``replications`` consecutive replications, failed ones included."""

    replications: int
    states: dict[Statistic, Any]
    failures: dict[str, np.ndarray]  # by reason, each of shape (rows, points)
    errors: dict[str, HostErrors]  # of each function that ``host_call`` ran

    def then(self, later: "Stretch") -> "Stretch":
        states = {how: how.merged(state, later.states[how]) for how, state in self.states.items()}
        failures = self.failures | {
            reason: counts + self.failures.get(reason, 0)
            for reason, counts in later.failures.items()
        }
        errors = joined_errors(self.errors, later.errors)
        return Stretch(self.replications + later.replications, states, failures, errors)


@dataclass(frozen=True)
class Tally:
    """Whole chunks merged in order, and a last short chunk kept apart.

    Extending a run computes that chunk again in full, which gives the sums of a single long run.
    A chunk can start anywhere, so a tally can be continued with other sizes.
    """

    layout: OutputLayout
    first: Stretch  # computed again on resuming, to see that the study is the same
    whole: Stretch
    rest: Stretch

    @classmethod
    def empty(cls, layout: OutputLayout) -> Self:
        nothing = _nothing(layout)
        return cls(layout, first=nothing, whole=nothing, rest=nothing)

    @cached_property
    def total(self) -> Stretch:
        return self.whole.then(self.rest)

    @property
    def done(self) -> int:
        return self.whole.replications + self.rest.replications

    def estimates(self, stretch: Stretch | None = None) -> ColumnEstimates:
        """Those of one stretch, or of all replications, as arrays of shape (rows, points)."""
        states = (stretch or self.total).states
        groups = [how.estimates(states[how]) for how in self.layout.groups]
        return ColumnEstimates(*map(self.layout.by_row, zip(*groups, strict=True)))

    def after(self, stretch: Stretch, sizes: Sizes) -> "Tally":
        """The tally once the replications that follow ``whole`` are in."""
        start = self.whole.replications
        if stretch.replications < chunk_length(start, sizes):
            tally = replace(self, rest=stretch)
        else:
            rest = _nothing(self.layout) if self.rest.replications else self.rest
            tally = replace(self, whole=self.whole.then(stretch), rest=rest)
        is_rechecked = start < min(RECHECKED, sizes.chunk) // sizes.division
        return replace(tally, first=tally.total) if is_rechecked or not start else tally

    def missing(self, replications: int, sizes: Sizes) -> Iterator[tuple[int, int]]:
        """The start and the length of each chunk that is still to run."""
        start = self.whole.replications if self.done < replications else replications
        while start < replications:
            count = min(chunk_length(start, sizes), replications - start)
            yield start, count
            start += count

    def meets(self, target: Target) -> bool:
        """Whether to stop. Only whole chunks count, so that extending does not move the stop."""
        if target is None or self.whole.replications < FEWEST_TO_STOP:
            return False
        return bool((self.excess(target, self._errors) <= 1).all())

    def expected(self, replications: int, target: Target) -> float:
        """A forecast of how many replications there will be in the end."""
        if target is None or self.whole.replications < FEWEST_TO_STOP:
            return replications
        excess = np.clip(self.excess(target, self._errors).max(), 1, replications)
        return float(np.fmin(max(self.whole.replications * excess**2, self.done), replications))

    def excess(self, target: Target, errors: np.ndarray) -> np.ndarray:
        """Each standard error as a multiple of its target, and zero in a row that has none."""
        if isinstance(target, Mapping):
            limits = [
                next((target[name] for name in row.names if name in target), np.inf)
                for row in self.layout.rows
            ]
        else:
            limits = [target or np.inf] * len(errors)
        limit = np.array(limits)[:, None]
        counts = (limit < np.inf) & ~np.array([[row.complete_cases] for row in self.layout.rows])
        return np.where(counts, errors, 0) / limit

    @cached_property
    def _errors(self) -> np.ndarray:
        return self.estimates(self.whole).se

    def to_json(self) -> dict[str, Any]:
        stretches = {name: getattr(self, name) for name in STRETCHES}
        return {"rows": _described(self.layout)} | {
            name: {
                "replications": count,
                "states": [how.to_json(states[how]) for how in self.layout.groups],
                "failures": {reason: counts.tolist() for reason, counts in failures.items()},
                "errors": errors,
            }
            for name, (count, states, failures, errors) in stretches.items()
        }

    @staticmethod
    def done_in(stored: Mapping[str, Any]) -> int:
        """How many replications a stored tally has."""
        return stored["whole"]["replications"] + stored["rest"]["replications"]

    @staticmethod
    def fits(stored: Mapping[str, Any], layout: OutputLayout) -> bool:
        """Whether a stored tally has the rows of this layout."""
        return stored["rows"] == _described(layout)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], layout: OutputLayout) -> Self:
        def stretch(part: Mapping[str, Any]) -> Stretch:
            states = zip(layout.groups, part["states"], strict=True)
            failures = {reason: np.array(counts) for reason, counts in part["failures"].items()}
            errors = {
                name: HostErrors(calls, failed, first and tuple(first))
                for name, (calls, failed, first) in part.get("errors", {}).items()
            }
            read = {how: how.from_json(state) for how, state in states}
            return Stretch(part["replications"], read, failures, errors)

        return cls(layout, *(stretch(stored[name]) for name in STRETCHES))


def _nothing(layout: OutputLayout) -> Stretch:
    return Stretch(0, {how: how.empty(layout.columns(how)) for how in layout.groups}, {}, {})


def _described(layout: OutputLayout) -> list[list[object]]:
    return [[r.metric, r.method, repr(r.statistic), r.complete_cases] for r in layout.rows]
