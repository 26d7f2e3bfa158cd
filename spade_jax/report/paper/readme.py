"""The page that shows the reproduction and compares it with the paper."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from spade_jax.montecarlo import Results
from spade_jax.report.paper import published
from spade_jax.report.paper.comparison import TOLERANCE, Claim, claims
from spade_jax.report.paper.formats import Table
from spade_jax.report.paper.tables import Runs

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


def readme(runs: Runs, figures: Mapping[str, str], tables: Mapping[str, Table]) -> str:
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
    for study, own in by_study.items():
        parts += [f"### {study.title()}", NOTES[study], _side_by_side(own), *_differences(own)]
    return "\n\n".join(part.strip() for part in parts) + "\n"


def _summary(runs: Runs, by_study: Mapping[str, Sequence[Claim]]) -> str:
    rows = [
        [
            f"[{study}](#{study})",
            _replications(runs[study]),
            published.REPLICATIONS.get(study, f"{published.ASSUMED_REPLICATIONS}, assumed"),
            runs[study].config.seed,
            f"{sum(claim.agrees for claim in own)} of {len(own)}",
        ]
        for study, own in by_study.items()
    ]
    columns = ["Study", "Our replications", "The paper's", "Our seed", "Numbers that agree"]
    return Table("", columns, rows).markdown()


def _replications(results: Results) -> str:
    rows = results.table
    text = f"{rows['n'].max():,}"
    if "mlp_replications" in results.config.settings:
        networks = rows["n"][rows["method"] == "mlp"]
        text += f"; MLP {networks.min()}" if len(networks) else "; no MLP"
    return text + (f"; up to {failed:,} failed" if (failed := rows["failed"].max()) else "")


def _side_by_side(own: Sequence[Claim]) -> str:
    rows = [
        [
            claim.name,
            claim.paper,
            f"{claim.ours}" + r"\*" * claim.ours.bound,
            f"{claim.gap:+z.1f}",
            "yes" if claim.agrees else "**no**",
        ]
        for claim in own
    ]
    return Table("", ["Quantity", "Paper", "Ours", "Gap", "Agrees"], rows).markdown()


def _differences(own: Sequence[Claim]) -> list[str]:
    """What differs and in which direction, grouped by its cause."""
    by_cause = defaultdict(list)
    for claim in own:
        if not claim.agrees:
            side = "higher" if claim.gap > 0 else "lower"
            by_cause[claim.cause or CHANCE].append(f"- Ours is {side}: {claim.name}.")
    return [f"{cause}\n\n" + "\n".join(lines) for cause, lines in by_cause.items()]
