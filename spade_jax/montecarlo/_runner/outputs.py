"""A trial's outputs as flat numbers and statuses, and the rows of results that they feed."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from spade_jax._text import suggestion
from spade_jax.montecarlo._statistics.moments import Numbers
from spade_jax.montecarlo._statistics.statistics import Statistic
from spade_jax.montecarlo.study import Label, plain_text
from spade_jax.montecarlo.summaries import Summary, mean

MOST_ENTRIES = 10_000
NO_NUMBERS = (
    "The study returned no named numbers.\n"
    'Return a dict such as {"reject": rejected, "risk": {"free": a, "spade": b}}.'
)

# One task tells this many codes apart, and counts any further ones together.
MOST_CODES = 31
NOT_FINITE, OTHER_STATUS = "not finite", "other status"


class Row(NamedTuple):
    """A row of the results, at each grid point."""

    metric: str
    method: str
    source: str  # the name that the trial gave, without a summary's suffix or an array's index
    statistic: Statistic
    operands: tuple[int, ...]  # the places of the numbers that it reads
    status: int | None  # the place of the status that can fail it
    complete_cases: bool  # whether it is of the replications in which every method succeeded

    @property
    def name(self) -> str:
        return f"{self.metric} {self.method}".strip()

    @property
    def names(self) -> tuple[str, ...]:
        """Those by which ``target_se`` can name it, from the most particular."""
        return self.metric, self.metric.rpartition("[")[0] or self.metric, self.source


@dataclass(frozen=True)
class OutputLayout:
    """What the numbers of one replication mean."""

    #: Those that the trial returned. The copies that feed the complete cases follow them.
    numbers: tuple[Label, ...]
    rows: tuple[Row, ...]
    statuses: int
    points: int
    #: For each number and copy, the place of the status that can fail it.
    owners: tuple[int | None, ...] = ()

    @cached_property
    def groups(self) -> dict[Statistic, list[int]]:
        """The places of the rows that share each statistic, and are reduced together."""
        places = defaultdict(list)
        for place, row in enumerate(self.rows):
            places[row.statistic].append(place)
        return dict(places)

    def columns(self, statistic: Statistic) -> int:
        """The size of a group's state."""
        return len(self.groups[statistic]) * self.points

    def by_row(self, groups: Sequence[np.ndarray]) -> np.ndarray:
        """The columns of each group in turn, as one array of shape (rows, points)."""
        table = np.empty((len(self.rows), self.points))
        for places, columns in zip(self.groups.values(), groups, strict=True):
            table[places] = columns.reshape(len(places), self.points)
        return table

    def passed(self, codes: Int[Any, "b statuses points"]) -> Bool[Any, "b #numbers points"]:
        """Whether each number's own status is zero."""
        if set(self.owners) == {0}:
            return codes[:, :1] == 0
        places = np.array([self.statuses if owner is None else owner for owner in self.owners])
        return codes.__array_namespace__().pad(codes, ((0, 0), (0, 1), (0, 0)))[:, places] == 0

    def operands(self, statistic: Statistic) -> np.ndarray:
        """The places of a group's numbers, of shape (variables, rows)."""
        return np.transpose([self.rows[place].operands for place in self.groups[statistic]])


def read_outputs(
    outputs: Mapping[str, Any], points: int
) -> tuple[OutputLayout, list[Array], list[Int[Array, ""]]]:
    """The layout, the arrays whose entries are the numbers, and the statuses."""
    summaries = dict(_summaries(outputs)) if isinstance(outputs, Mapping) else {}
    if not summaries:
        raise ValueError(NO_NUMBERS)
    status = outputs.get("status")
    codes = _status_codes(status, {method or metric: None for metric, method in summaries})
    owners = {label: _owner(label, list(codes)) for label in summaries}
    statuses = list(codes.values())
    tables = [summaries]
    if isinstance(status, Mapping):
        tables.append(_complete(summaries, statuses))
    numbers: list[Label] = []
    rows: list[Row] = []
    arrays: list[Array] = []
    by_number: list[int | None] = []
    for table in tables:
        for (metric, method), summary in table.items():
            indices = list(map(_subscript, np.ndindex(_shape(summary))))
            for suffix, statistic, operands in summary.parts:
                for entry, index in enumerate(indices):
                    places = tuple(len(numbers) + k * len(indices) + entry for k in operands)
                    name, owner = _joined(metric, suffix) + index, owners[metric, method]
                    rows.append(
                        Row(name, method, metric, statistic, places, owner, table is not summaries)
                    )
            numbers += [(_joined(metric, n) + i, method) for n in summary.names for i in indices]
            arrays += summary.numbers
            by_number += [owners[metric, method]] * (len(numbers) - len(by_number))
    returned = numbers[: len(numbers) // len(tables)]
    _refuse_repeats([(row.metric, row.method) for row in rows if not row.complete_cases])
    return (
        OutputLayout(tuple(returned), tuple(rows), len(statuses), points, tuple(by_number)),
        arrays,
        statuses,
    )


class StatusCounts(NamedTuple):
    """How often each code occurred. The codes are found as the run goes."""

    codes: Numbers  # (slots,), with zero in a free slot and in the last
    counts: Numbers  # (slots, statuses * points)

    @classmethod
    def empty(cls, columns: int) -> Self:
        return cls(
            np.zeros(MOST_CODES + 1, np.int32), np.zeros((MOST_CODES + 1, columns), np.int32)
        )

    @classmethod
    def of(cls, statuses: Int[np.ndarray, "b columns"]) -> Self:
        """The counts of statuses that are on the host."""
        found = cls.empty(statuses.shape[1])
        for slot, code in enumerate(np.unique(statuses[statuses != 0])[:MOST_CODES]):
            found.codes[slot], found.counts[slot] = code, (statuses == code).sum(axis=0)
        found.counts[MOST_CODES] = np.count_nonzero(statuses, axis=0) - found.counts.sum(axis=0)
        return found

    def after(self, statuses: Int[Array, "b columns"]) -> "StatusCounts":
        """The counts with a block's, in a loop that a block without failures never enters."""

        def count_one_code(state: tuple[Array, StatusCounts]) -> tuple[Array, StatusCounts]:
            left, (codes, counts) = state
            code = jnp.where(left.max() > 0, left.max(), left.min())
            slot = jnp.argmax((codes == code) | (codes == 0))
            found = jnp.where(slot < MOST_CODES, left == code, ~jnp.isin(left, codes))
            codes = codes.at[slot].set(jnp.where(slot < MOST_CODES, code, 0))
            counts = counts.at[slot].add(found.sum(axis=0, dtype=counts.dtype))
            return jnp.where(found, 0, left), StatusCounts(codes, counts)

        return lax.while_loop(lambda state: state[0].any(), count_one_code, (statuses, self))[1]

    def by_reason(self, layout: OutputLayout, failed: np.ndarray) -> dict[str, np.ndarray]:
        """The failures of each row at each point, shared out among the reasons that occurred."""
        reasons, points = {}, failed.shape[1]
        owners = [-1 if row.status is None else row.status for row in layout.rows]
        for slot in np.flatnonzero(self.counts.any(axis=1)):
            counts = np.vstack([self.counts[slot].reshape(-1, points), np.zeros(points)])
            name = f"status {self.codes[slot]:.0f}" if slot < MOST_CODES else OTHER_STATUS
            reasons[name] = counts[owners]
        if (rest := failed - sum(reasons.values())).any():
            reasons[NOT_FINITE] = rest
        return reasons


def _summaries(outputs: Mapping[str, Any]) -> Iterator[tuple[Label, Summary]]:
    for metric, entry in outputs.items():
        if metric in ("status", "details"):
            continue
        for method, value in entry.items() if isinstance(entry, Mapping) else [("", entry)]:
            label, name = (plain_text(metric), plain_text(method)), f"{metric} {method}".strip()
            summary = value if isinstance(value, Summary) else mean(value, name)
            if not 1 <= summary.numbers[0].size * len(summary.parts) <= MOST_ENTRIES:
                raise ValueError(
                    f"The study's output {name!r} has shape {_shape(summary)}, and a result may "
                    f'have 1 to {MOST_ENTRIES:,} rows.\nReduce it, or put it under "details".'
                )
            yield label, summary


def _status_codes(status: Any, names: Mapping[str, None]) -> dict[str, Int[Array, ""]]:
    """The code of each method, or under the empty name that of the whole replication."""
    if not isinstance(status, Mapping):
        return {} if status is None else {"": _code(status)}
    for name in status:
        if name not in names:
            raise ValueError(
                f"The study gives a status for {name!r}, but no result has that method. "
                f"{suggestion(name, names)}\nReturn its numbers as {{'bias': {{{name!r}: x}}}}, "
                "or give one status for the whole replication."
            )
    return {name: _code(code) for name, code in status.items()}


def _code(status: Any) -> Int[Array, ""]:
    """The first entry that is not zero, as an integer. One that is no integer counts as 1."""
    # The result of a solver of Diffrax, Optimistix or Lineax is a pytree around its code.
    if not (leaves := jax.tree.leaves(status)):
        return jnp.int32(0)
    try:
        entries = jnp.concatenate([jnp.ravel(jnp.asarray(leaf)) for leaf in leaves])
    except (TypeError, ValueError):
        raise ValueError(
            f"The study's status is of the type {type(status).__name__}, and holds no numbers.\n"
            "Give an integer that is 0 on success, a boolean that is True on failure, or the "
            "result of a solver."
        ) from None
    if not entries.size:
        return jnp.int32(0)
    first = entries[jnp.argmax(entries.astype(bool)) if entries.size > 1 else 0]
    code = first.astype(jnp.int32)
    return jnp.where(code.astype(first.dtype) == first, code, 1)


def _owner(label: Label, names: list[str]) -> int | None:
    metric, method = label
    return next((i for i, name in enumerate(names) if name in ("", method or metric)), None)


def _failed(summary: Summary, fails: Array) -> Summary:
    return replace(summary, numbers=tuple(jnp.where(fails, jnp.nan, x) for x in summary.numbers))


def _complete(summaries: dict[Label, Summary], statuses: list[Array]) -> dict[Label, Summary]:
    """The summaries, failed wherever any status is set or any method of the same metric failed."""
    failed: dict[str, Any] = defaultdict(lambda: jnp.any(jnp.array(statuses) != 0))
    for (metric, _), summary in summaries.items():
        failed[metric] |= ~jnp.isfinite(summary.numbers[0]).all()
    return {label: _failed(summary, failed[label[0]]) for label, summary in summaries.items()}


def _refuse_repeats(labels: list[Label]) -> None:
    for label, uses in Counter(labels).items():
        if uses > 1:
            name = " ".join(label).strip()
            raise ValueError(f"Two of the study's results would be named {name!r}. Rename one.")


def _shape(summary: Summary) -> tuple[int, ...]:
    return summary.numbers[0].shape


def _joined(metric: str, suffix: str) -> str:
    return f"{metric}_{suffix}" if suffix else metric


def _subscript(index: tuple[int, ...]) -> str:
    return f"[{','.join(map(str, index))}]" if index else ""
