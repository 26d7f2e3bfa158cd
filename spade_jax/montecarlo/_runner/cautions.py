"""What the reader of a run's results should be warned of."""

from collections.abc import Iterator, Sequence

import numpy as np

from spade_jax.montecarlo._runner.jobs import Job
from spade_jax.montecarlo._runner.tally import Tally
from spade_jax.montecarlo.config import Config
from spade_jax.montecarlo.study import is_built_in

# Among so many replications, one supplies this share of the variance in about 97 of 100 runs of a
# Cauchy variable, and in none of a normal or an exponential one: benchmarks/summaries.py.
FEWEST_TO_JUDGE, DOMINANT_SHARE = 1000, 0.2


def cautions(config: Config, jobs: Sequence[Job], tallies: Sequence[Tally]) -> Iterator[str]:
    """Each warning, as a paragraph."""
    found = [tally.estimates() for tally in tallies]
    rounding = 10 * np.finfo(config.dtype).eps

    def largest(values: Sequence[np.ndarray]) -> tuple[float, Tally, float, str]:
        """The largest value of any row in the results, with its tally, error and name."""
        shown = [[[not row.complete_cases] for row in tally.layout.rows] for tally in tallies]
        values = list(map(np.multiply, values, shown))
        job = int(np.argmax([array.max() for array in values]))
        row, column = np.unravel_index(values[job].argmax(), values[job].shape)
        point = config.points()[jobs[job].places[column]]
        place = ", ".join(f"{axis} = {value}" for axis, value in point.items())
        name = tallies[job].layout.rows[row].name + (place and f" at {place}")
        return values[job][row, column], tallies[job], found[job].se[row, column], name

    failed, tally, _, name = largest([t.done - e.n for t, e in zip(tallies, found, strict=True)])
    if failed:
        yield (
            f"Some replications failed: most often for {name}, {failed:,.0f} of {tally.done:,}. "
            "The results leave them out, which can bias them. The column 'failed' counts them, and "
            "results.failures gives the reasons."
        )
    judged = [e.dominance * (e.n >= FEWEST_TO_JUDGE) * (e.spread > 100 * rounding) for e in found]
    share, _, _, name = largest(judged)
    # The built-in studies' means all exist, though a regret can be zero nearly always.
    if share > DOMINANT_SHARE and not is_built_in(jobs[0].signature.trial):
        yield (
            f"A few replications carry the result for {name}: a single one gives {share:.0%} of "
            "the variance, so its standard error cannot be trusted. If they are rare events, ask "
            "for more replications. If the tails are heavy, the mean may not exist: report a "
            "median instead, with quantile(x, 0.5)."
        )
    if config.target_se is not None:
        excesses = [t.excess(config.target_se, e.se) for t, e in zip(tallies, found, strict=True)]
        excess, tally, error, name = largest(excesses)
        if not excess <= 1:
            needed = float(f"{tally.done * excess * excess:.2g}") if excess < 1e100 else 0
            yield (
                "The replications ran out before every standard error reached its target: that of "
                f"{name} is {error:.3g}."
                + f" Ask for about {needed:,.0f} to extend the run."
                * (needed > 0)
            )
    if tallies[0].done >= 100 and all(((e.spread <= rounding) & (e.n > 1)).all() for e in found):
        yield (
            "No result varied between replications. If some should, draw from the trial's key: "
            "the trial is compiled, so numpy.random would be called only once."
        )
