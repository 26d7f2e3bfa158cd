"""The page that shows the reproduction, with each number that the paper reports beside ours."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from spade_jax.montecarlo import Results
from spade_jax.report import style
from spade_jax.report.paper import published
from spade_jax.report.paper.tables import (
    PaperTable,
    Runs,
    SimulatedValue,
    crossover,
    estimate,
    regret_percent,
    risk_ratio,
)
from spade_jax.studies.cost import SOLVES

TOLERANCE = 2  # standard errors
LARGE_N = (
    "The paper's value is a formula for large n. At this n, estimating the design's covariance "
    "adds more to the free fit's risk than to the hard fit's."
)
UNGATED = (
    "The supplement's ratios are not those of the paper's own first table. Compare the rows for "
    "the ungated estimator."
)
OUR_PROTOCOL = (
    "The paper gives no sizes, noise or grid for this study, and these numbers depend on them. "
    "Ours is another experiment of the same kind."
)
INFERRED = (
    "The settings that we inferred may not be quite the paper's. Sampling error may be the whole "
    "cause."
)
TRAINING = (
    "The paper does not say how its network was trained, and the error depends on that. Ours has "
    "weight decay, a warm-up and a cosine decay of the learning rate."
)

MARK = "<!-- Written by spade-jax reproduce. Edits are lost when it runs again. -->"
CHANCE = "We know of no cause but sampling error."
METHOD = f"""\
The paper is Yifan Wang, "SPADE: Structure-Prior Adaptive Decision Estimation" (2026).
`spade-jax reproduce --out DIR` simulates every study and writes this page, and `spade-jax plot DIR`
writes it again from the stored runs. No setting or seed was chosen to bring about agreement, except
where a study below says that settings were inferred.

Ours are means ± standard errors. The paper's error is estimated as ours at its number of
replications. The gap is ours less the paper's in standard errors of that difference, after allowing
for the paper's rounding, and a number agrees if the gap is within {TOLERANCE}. Chance alone puts up
to one number in twenty outside that, and the numbers of one study share their data, so they stray
together. A star marks an error that is only an upper bound, which makes agreement easier.

The perceptron (MLP) is trained in float32, which grows rounding into visible differences. On
another processor or version of JAX its numbers move, and every file that shows them changes.
Another version of Matplotlib changes the bytes of the pictures."""
NOTES = {
    "prototype": "The paper's estimators are those of the Euclidean geometry, so they are compared "
    "here. The library's default is the Gram geometry, which is plain SPADE in the tables.",
    "reservoir": "The protocol is ours, and the paper does not say which loss its regret is in. "
    "Regret can be negative: the oracle picks the free or the hard fit, and a blend of the two "
    "can beat both.",
    "pendulum": "The sizes and the noise are ours, and the held-out plug-in is inferred. The paper "
    "does not say which loss its regret is in. Prediction error includes the noise, which makes "
    "any regret a far smaller share of it.",
    "duffing": "The error is inferred to be per component, and against the noise-free field.",
    "selection": "The strengths of the damping and the friction are ours. A true structure is "
    "rejected once in 60 times, so the first two accuracies tend to 98.3%. At that rate, 30 seeds "
    "show no error three times in five.",
    "subset": "The number of unconstrained coefficients and the size of the violations are "
    "inferred from the paper's results, so agreement in risk and power is no independent check.",
}


class Claim(NamedTuple):
    """A published number, and our estimate of the same thing."""

    name: str
    paper: str  # as printed, so that its rounding is known
    ours: SimulatedValue
    replications: float  # the paper's; infinite for a formula
    cause: str = ""  # what would explain a difference

    @property
    def error(self) -> float:
        """The standard error of the difference. The paper's share is ours at its replications."""
        return self.ours.se * math.sqrt(1 + self.ours.replications / self.replications)

    @property
    def gap(self) -> float:
        """Ours less the paper's, in standard errors, after allowing for the paper's rounding.

        >>> round(Claim("risk", "0.25", SimulatedValue(0.285, 0.01, 100), math.inf).gap, 6)
        3.0
        """
        difference = self.ours.mean - float(self.paper)
        beyond = abs(difference) - 0.5 * 10.0 ** -len(self.paper.partition(".")[2])
        if beyond <= 0:
            return 0.0
        return math.copysign(beyond / self.error if self.error else math.inf, difference)

    @property
    def agrees(self) -> bool:
        return abs(self.gap) <= TOLERANCE


def claims(runs: Runs) -> dict[str, list[Claim]]:
    """The claims of each study."""
    readers = {
        "prototype": _prototype,
        "reservoir": _linear_prior,
        "pendulum": _linear_prior,
        "duffing": _duffing,
        "selection": _selection,
        "subset": _subset,
    }
    counts = dict.fromkeys(readers, published.ASSUMED_REPLICATIONS) | published.REPLICATIONS
    return {name: list(read(runs[name], counts[name])) for name, read in readers.items()}


def readme(runs: Runs, figures: Mapping[str, str], tables: Mapping[str, PaperTable]) -> str:
    """The page, given each figure's caption and each table under the stem of its files."""
    by_study = claims(runs)
    parts = [MARK, "# The paper's experiments, reproduced", METHOD]
    parts += ["## Summary", _summary(runs, by_study), "## Figures"]
    parts.append("Bands and bars are 95% intervals. Most are narrower than their lines.")
    for stem, caption in figures.items():
        parts += [f"{caption} ([PDF]({stem}.pdf))", f"![{caption}]({stem}.png)"]
    parts.append("## Tables")
    for stem, table in tables.items():
        links = f"([CSV](tables/{stem}.csv), [LaTeX](tables/{stem}.tex))"
        parts.append(table._replace(caption=f"{table.caption} {links}").markdown())
    parts.append("## Every published number")
    for study, study_claims in by_study.items():
        parts += [
            f"### {study.title()}",
            NOTES[study],
            _side_by_side(study_claims),
            *_differences(study_claims),
        ]
    return "\n\n".join(part.strip() for part in parts) + "\n"


def _label(method: str) -> str:
    return style.look_of(method).label


def _prototype(results: Results, count: int) -> Iterator[Claim]:
    yield Claim("crossover δ", published.CROSSOVER, crossover(results), math.inf, LARGE_N)
    for delta, row in published.PROTOTYPE_RISK.items():
        for method, paper in zip(published.PROTOTYPE_METHODS, row.split(), strict=True):
            ours = estimate(results, "risk", method, delta=delta)
            cause = "The paper does not list its penalties." if method == "cv" else ""
            yield Claim(f"risk at δ = {delta:g}: {_label(method)}", paper, ours, count, cause)
    for method, paper in published.REGRET_PERCENT.items():
        ours = regret_percent(results, method, delta=0.0)
        yield Claim(f"regret at δ = 0, % of the free risk: {_label(method)}", paper, ours, count)
    for delta, paper in published.REJECTIONS.items():
        ours = estimate(results, "reject", delta=delta)
        yield Claim(f"share rejected at δ = {delta:g}", paper, ours, count)
    solves = SimulatedValue(SOLVES, 0, 1)
    yield Claim("solves of cross-validation, by design", published.CV_SOLVES, solves, math.inf)
    for place, ratios, method, cause in (
        ("text", published.CV_RATIO_IN_TEXT, "spade_euclidean", ""),
        ("supplement", published.CV_RATIO_IN_SUPPLEMENT, "spade_euclidean", UNGATED),
        ("supplement", published.CV_RATIO_IN_SUPPLEMENT, "adaptive_euclidean", ""),
    ):
        for delta, paper in ratios.items():
            name = f"risk over cross-validation's at δ = {delta:g} ({place}): {_label(method)}"
            yield Claim(name, paper, risk_ratio(results, method, "cv", delta=delta), count, cause)


def _linear_prior(results: Results, count: int) -> Iterator[Claim]:
    regret, least, greatest = published.LINEAR_PRIORS[results.config.study].split()
    for loss, prediction in ("risk", False), ("prediction error", True):
        ours = regret_percent(results, "held_out", prediction)
        yield Claim(f"mean regret, % of the free {loss}", regret, ours, count, OUR_PROTOCOL)
    ((axis, values),) = results.config.grid.items()
    for paper, value in (least, min(values)), (greatest, max(values)):
        ours = estimate(results, "shrinkage", "held_out", **{axis: value})
        name = f"share kept at {'δ' if axis == 'delta' else 'γ'} = {value:g}"
        yield Claim(name, paper, ours, count, OUR_PROTOCOL)


def _duffing(results: Results, count: int) -> Iterator[Claim]:
    simulated = style.methods_of(results, "rmse", published.DUFFING_METHODS)
    for gamma, row in published.DUFFING_RMSE.items():
        for method, paper in zip(published.DUFFING_METHODS, row.split(), strict=True):
            if method in simulated:
                ours = estimate(results, "rmse", method, gamma=gamma)
                cause = TRAINING if method == "mlp" else ""
                yield Claim(f"RMSE at γ = {gamma:g}: {_label(method)}", paper, ours, count, cause)


def _selection(results: Results, count: int) -> Iterator[Claim]:
    for regime in results.config.grid["regime"]:
        ours = estimate(results, "accuracy", regime=regime).percent()
        yield Claim(f"accuracy, %: {regime}", published.ACCURACY_PERCENT, ours, count)


def _subset(results: Results, count: int) -> Iterator[Claim]:
    names = {"fdr": "false discovery rate", "power": "power", "exact": "exact recovery"}
    for q, row in published.SUBSET_RATES.items():
        for metric, paper in zip(published.SUBSET_METRICS, row.split(), strict=True):
            ours = estimate(results, metric, q=q)
            cause = "" if metric == "fdr" else INFERRED
            yield Claim(f"{names[metric]} at q = {q:g}", paper, ours, count, cause)
    q = published.SUBSET_RISK_LEVEL
    for method, paper in published.SUBSET_RISK.items():
        ours = estimate(results, "risk", method, q=q)
        yield Claim(f"risk at q = {q:g}: {_label(method)}", paper, ours, count, INFERRED)
    risk = estimate(results, "risk", q=q)
    error = risk.se * math.sqrt(risk.replications / count)
    # The standard error of a standard deviation, in the normal approximation.
    ours = SimulatedValue(error, error / math.sqrt(2 * risk.replications), risk.replications)
    name = f"standard error of SPADE's risk in {count} replications"
    yield Claim(name, published.SUBSET_RISK_ERROR, ours, count, INFERRED)


def _summary(runs: Runs, by_study: Mapping[str, Sequence[Claim]]) -> str:
    rows = [
        [
            f"[{study}](#{study})",
            _replications(runs[study]),
            published.REPLICATIONS.get(study, f"{published.ASSUMED_REPLICATIONS}, assumed"),
            runs[study].config.seed,
            f"{sum(claim.agrees for claim in study_claims)} of {len(study_claims)}",
        ]
        for study, study_claims in by_study.items()
    ]
    columns = ["Study", "Our replications", "The paper's", "Our seed", "Numbers that agree"]
    return PaperTable("", columns, rows).markdown()


def _replications(results: Results) -> str:
    rows = results.table
    text = f"{rows['n'].max():,}"
    if "mlp_replications" in results.config.settings:
        networks = rows["n"][rows["method"] == "mlp"]
        text += f"; MLP {networks.min()}" if len(networks) else "; no MLP"
    return text + (f"; up to {failed:,} failed" if (failed := rows["failed"].max()) else "")


def _side_by_side(study_claims: Sequence[Claim]) -> str:
    rows = [
        [
            claim.name,
            claim.paper,
            rf"{claim.ours}\*" if claim.ours.bound else str(claim.ours),
            f"{claim.gap:+z.1f}",
            "yes" if claim.agrees else "**no**",
        ]
        for claim in study_claims
    ]
    return PaperTable("", ["Quantity", "Paper", "Ours", "Gap", "Agrees"], rows).markdown()


def _differences(study_claims: Sequence[Claim]) -> list[str]:
    """What differs and in which direction, grouped by its cause."""
    by_cause = defaultdict(list)
    for claim in study_claims:
        if not claim.agrees:
            side = "higher" if claim.gap > 0 else "lower"
            by_cause[claim.cause or CHANCE].append(f"- Ours is {side}: {claim.name}.")
    return [f"{cause}\n\n" + "\n".join(lines) for cause, lines in by_cause.items()]
