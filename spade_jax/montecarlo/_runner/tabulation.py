"""A run's tallies as the text of its tables. Floats keep every digit."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence

from spade_jax.montecarlo._runner.jobs import Job
from spade_jax.montecarlo._runner.tally import Tally
from spade_jax.montecarlo.config import RESULT_COLUMNS, Config

FAILURE_COLUMNS = ("metric", "method", "reason", "failed")
NOT_RECORDED = "not recorded"
# A grid point's place, and the cells that follow its axes.
Line = tuple[int, Sequence[object]]


def results_text(
    config: Config, jobs: Sequence[Job], tallies: Sequence[Tally], complete_cases: bool = False
) -> str:
    """``results.csv``, or the same table for the complete cases."""

    def lines(job: Job, tally: Tally) -> Iterator[Line]:
        found = tally.estimates()
        for column, place in enumerate(job.places):
            for index, row in enumerate(tally.layout.rows):
                if row.complete_cases == complete_cases:
                    value, se, n = (float(x[index, column]) for x in found[:3])
                    yield place, [row.metric, row.method, value, se, int(n), tally.done - int(n)]

    return _text(config, RESULT_COLUMNS, map(lines, jobs, tallies))


def failures_text(config: Config, jobs: Sequence[Job], tallies: Sequence[Tally]) -> str:
    """A line for each reason for which replications of a result failed."""

    def lines(job: Job, tally: Tally) -> Iterator[Line]:
        reasons = dict(sorted(tally.total.failures.items()))
        reasons[NOT_RECORDED] = tally.done - tally.estimates().n - sum(reasons.values())
        for index, row in enumerate(tally.layout.rows):
            for reason, counts in () if row.complete_cases else reasons.items():
                for column in counts[index].nonzero()[0]:
                    failed = int(counts[index, column])
                    yield job.places[column], [row.metric, row.method, reason, failed]

    return _text(config, FAILURE_COLUMNS, map(lines, jobs, tallies))


def _text(config: Config, columns: Sequence[str], by_job: Iterable[Iterable[Line]]) -> str:
    points, text = config.points(), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*config.columns(columns).values(), *columns])
    lines = sorted((line for lines in by_job for line in lines), key=lambda line: line[0])
    writer.writerows([*points[place].values(), *cells] for place, cells in lines)
    return text.getvalue()
