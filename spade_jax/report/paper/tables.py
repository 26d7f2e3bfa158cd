"""The paper's five tables, from our runs."""

from collections.abc import Mapping, Sequence

from spade_jax.montecarlo import Results
from spade_jax.report import style
from spade_jax.report.paper.estimates import estimate, regret_percent, risk_ratio
from spade_jax.report.paper.formats import Cell, Table
from spade_jax.studies.cost import SOLVES

Runs = Mapping[str, Results]
DELTAS = (0.0, 0.2, 0.4, 0.6, 0.8)
GAMMAS = (0.0, 0.3, 0.8)
ERRORS = "Means ± standard errors."
BOUNDS = "The errors of {} are upper bounds."


def tables(runs: Runs) -> dict[str, Table]:
    """Each table under the stem of its files."""
    prototype = ("free", "hard", "spade", "spade_euclidean", "cv", "bic", "oracle", "soft_oracle")
    duffing = style.methods_of(runs["duffing"], "rmse", ("free", "hard", "mlp", "spade", "oracle"))
    return {
        "prototype_risk": Table(
            f"Risk on the prototype. {ERRORS}",
            ["δ", *_labels(prototype)],
            _by_method(runs["prototype"], "risk", prototype, DELTAS),
        ),
        "duffing_rmse": Table(
            f"RMSE of the fitted field on Duffing's oscillator. {ERRORS}",
            ["γ", *_labels(duffing)],
            _by_method(runs["duffing"], "rmse", duffing, GAMMAS),
        ),
        "cross_validation": _cross_validation(runs["prototype"]),
        "linear_priors": _linear_priors(runs),
        "subset_discovery": _subset_discovery(runs["subset"]),
    }


def _labels(methods: Sequence[str]) -> list[str]:
    return [style.look_of(method).label for method in methods]


def _by_method(
    results: Results, metric: str, methods: Sequence[str], values: Sequence[float]
) -> list[list[Cell]]:
    (axis,) = results.config.grid
    return [
        [value, *(estimate(results, metric, method, **{axis: value}) for method in methods)]
        for value in values
    ]


def _cross_validation(results: Results) -> Table:
    methods = ("spade", "spade_euclidean", "adaptive_euclidean")
    return Table(
        "Solves for one fit of the prototype, and risk over that of cross-validation (CV). The "
        "microseconds of each depend on the machine, so a run writes them apart, to cost.json. "
        f"{ERRORS} " + BOUNDS.format("ratios"),
        ["δ", "SPADE solves", "CV solves"] + [f"{label} / CV" for label in _labels(methods)],
        [
            [
                delta,
                1,
                SOLVES,
                *(risk_ratio(results, method, "cv", delta=delta) for method in methods),
            ]
            for delta in DELTAS[:4]
        ],
    )


def _linear_priors(runs: Runs) -> Table:
    rows: list[list[Cell]] = []
    for name in ("reservoir", "pendulum"):
        results = runs[name]
        ((axis, values),) = results.config.grid.items()
        regrets = [regret_percent(results, "held_out", prediction) for prediction in (False, True)]
        ends = [{axis: value} for value in (min(values), max(values))]
        kept = [estimate(results, "shrinkage", "held_out", **end) for end in ends]
        rows.append([name, *regrets, *kept])
    return Table(
        "The held-out plug-in: its mean regret over the oracle along the grid, as a share of the "
        "free fit's loss, and the share of the violating block that it keeps at the grid's ends. "
        f"{ERRORS} {BOUNDS.format('regrets')}",
        ["study", "regret in risk, %", "regret in prediction, %", "least kept", "most kept"],
        rows,
    )


def _subset_discovery(results: Results) -> Table:
    metrics = {"fdr": "FDR", "power": "power", "exact": "exact recovery", "risk": "risk"}
    return Table(
        f"Discovering which laws hold, at each target false discovery rate (FDR). {ERRORS}",
        ["q", *metrics.values()],
        [
            [q, *(estimate(results, name, q=q) for name in metrics)]
            for q in results.config.grid["q"]
        ],
    )
