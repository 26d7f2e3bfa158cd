"""What the report on trajectories adds to that of a decision."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from spade_jax._text import Objection, counted, listed, paragraph, printable, with_warnings
from spade_jax.decisions import Result
from spade_jax.decisions.names import Meaning
from spade_jax.dynamics.accelerations import coefficient_names
from spade_jax.dynamics.trajectories import Summary
from spade_jax.features import Basis

# Estimating the noise leaves a little correlation, which does not disturb the test.
NOTABLE_CORRELATION = 0.2
# Filtered noise, or strong process noise, takes the fitted noise this far from the scatter.
NOTABLE_RATIO = 2


def report(decision: Result, system: Sequence[str], summary: Summary, doubts: Sequence[str]) -> str:
    """The decision's report, the fitted system and the recording, between the warnings."""
    sections = [
        decision.report(warnings=False),
        "\n  ".join(["The fitted system:", *system]),
        _recording(summary),
    ]
    if summary.smoothed_terms:
        sections.append(
            paragraph(
                "These terms cannot be integrated by parts, so they use a smoothed velocity and",
                f"may be slightly biased: {listed(summary.smoothed_terms)}.",
            )
        )
    return with_warnings(sections, doubts)


def meanings(decision: Result, basis: Basis, order: int, time_unit: str) -> dict[str, Meaning]:
    """Each coefficient in words. That of a state in its own rate of change has a known unit."""
    names = coefficient_names(basis, order)
    pairs = product(
        zip(names.equations, basis.states[-len(names.equations) :], strict=True), basis.terms
    )
    found, primes = {}, "'" * order
    for name, value, ((state, changed), term) in zip(
        names.coefficients, decision.theta_free, pairs, strict=True
    ):
        place = f"{term} in {state}{primes}"
        found[name] = Meaning(f"coefficient of {place}")
        if term.strip("`") == changed:
            kind = "damping" if order == 2 else "decay"
            found[name] = Meaning(
                f"{kind if value < 0 else 'growth'} ({place})", f"per {time_unit}"
            )
    return found


def cautions(decision: Result, summary: Summary, times: np.ndarray) -> list[str]:
    """Everything that speaks against the verdict. ``times`` are those of the windows."""
    # The cause of a misfit says more than its marks on the residuals.
    marks = _residual_cautions(decision, summary, times) if summary.fits else []
    return [*summary.warnings, *map(Objection, marks), *decision.explanations]


def _residual_cautions(decision: Result, summary: Summary, times: np.ndarray) -> list[str]:
    found = []
    wild = [outlier for outlier in decision.residuals.outliers if outlier.term is None]
    if wild and not summary.faults:
        found.append(
            f"A few windows dominate the fit, so the verdict may be wrong: the one near time "
            f"{times[wild[0].row % len(times)]:.6g} is {wild[0].distance:.3g} standard deviations "
            "from the fit of the others. Mark faulty samples there as missing, or start a new "
            "trajectory after a knock."
        )
    correlation = decision.residuals.serial_correlation or 0
    if abs(correlation) > NOTABLE_CORRELATION and decision.covariance not in ("hac", "ar"):
        found.append(
            f"The whitened residuals show serial correlation ({correlation:.2f} between successive "
            "windows): a term is missing, often the constant 1; a state may be missing; or the "
            "noise is not white. The verdict may be wrong. Add terms, or use "
            'covariance="ar" (--covariance ar).'
        )
    if decision.covariance == "classical" and (p_value := decision.residuals.unequal_variance):
        found.append(
            f"The whitened residuals have unequal variance (p = {p_value:.2g}): a term is missing, "
            "or the noise changes along the motion. The verdict may be wrong. Add terms, or "
            'use covariance="hc3" (--covariance hc3).'
        )
    return found


def _recording(summary: Summary) -> str:
    noun = "trajectories" if summary.trajectories > 1 else "trajectory"
    sentences = [
        f"{counted(summary.samples, 'sample')} of {summary.trajectories:,} {noun}, in "
        f"{counted(summary.windows, 'window')} of {summary.window} samples "
        f"({summary.window_duration:.3g} units of time)."
    ]
    if summary.missing:
        sentences.append(f"Left out for a missing value: {counted(summary.missing, 'sample')}.")
    if summary.gaps:
        sentences.append(f"Too long to bridge: {counted(summary.gaps, 'gap')}.")
    sentences.append(f"Measurement noise: {_levels(summary.noise)}.")
    scatter = {
        name: level
        for name, level in summary.scatter.items()
        if not 1 / NOTABLE_RATIO < summary.noise[name] / level < NOTABLE_RATIO
    }
    if scatter:
        sentences.append(f"From one sample to the next it is {_levels(scatter)}.")
    if summary.growing_noise:
        sentences.append(
            f"It grows with the size of {listed(summary.growing_noise)}, and is weighed so."
        )
    if summary.held_inputs:
        sentences.append(f"Held from each sample to the next: {listed(summary.held_inputs)}.")
    if any(summary.process_noise.values()):
        subject = "Process noise" if summary.fits else "Process noise and misfit"
        sentences.append(f"{subject} over one unit of time: {_levels(summary.process_noise)}.")
    else:
        sentences.append("No process noise found.")
    return paragraph(
        *sentences,
        "Each window is one row of the fit, and the rows are scaled so that their noise is 1. A",
        "violation that is small in one window can still build up along a trajectory.",
    )


def _levels(levels: dict[str, float]) -> str:
    return ", ".join(f"{printable(name)} {level:.2g}" for name, level in levels.items())
