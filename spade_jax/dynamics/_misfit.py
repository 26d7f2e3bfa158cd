"""Whether the equations describe a recording at all, and what would mend them, in words."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spade_jax._text import counted, flags, percent, printable, quoted
from spade_jax.dynamics._faults import wild_samples
from spade_jax.dynamics._weak_form.delays import better_with_delays
from spade_jax.dynamics._weak_form.fitting import Held, WindowFit
from spade_jax.dynamics._weak_form.missing_terms import MissingTerms, missing_terms
from spade_jax.dynamics.recording import Recording
from spade_jax.features import Basis
from spade_jax.features.parser import backticked

OPENING = "The model does not fit the recording, so the verdict may be wrong."
# A single term is worth naming if it explains this share of the residuals.
NOTABLE_TERM = 0.2


class Misfit(NamedTuple):
    """Why a model does not fit."""

    faulty_samples: list[str]
    causes: list[str]  # in the model itself
    delays: dict[str, float]
    noise: Float[np.ndarray, " measured"]  # of the measurements, without the model's own error

    @property
    def warnings(self) -> list[str]:
        return self.faulty_samples + [" ".join([OPENING, *self.causes])] * bool(self.causes)


def find_misfit(basis: Basis, recording: Recording, fit: WindowFit, holdings: list[Held]) -> Misfit:
    """Look for late inputs, faulty samples and missing terms. Each can pass for the others."""
    missing, delays = missing_terms(basis, fit), {}
    if (better := better_with_delays(basis, fit, holdings)) is not None:
        delayed, gain = better
        remaining = missing_terms(basis, delayed.fit)
        if not (missing and remaining) or missing.gain < gain:
            pairs = zip(basis.inputs, delayed.delays.tolist(), strict=True)
            delays = {name: delay for name, delay in pairs if delay}
            missing, fit, recording = remaining, delayed.fit, delayed.fit.used
    causes = [_late(name, delay) for name, delay in delays.items()]
    if not (faulty := wild_samples(recording, basis.inputs)) and missing is not None:
        causes.append(_incomplete(missing))
        return Misfit(faulty, causes, delays, fit.choices.scatter)
    return Misfit(faulty, causes, delays, fit.whitened.noise)


def _late(name: str, delay: float) -> str:
    whole, part = int(delay // 1), delay % 1
    amount = f"{abs(delay):g} samples" if part else counted(abs(whole), "sample")
    column = printable(backticked(name))
    moved = f"lag({column}, {whole})"
    if part:
        moved = f"{1 - part:.1f}*{moved} + {part:.1f}*lag({column}, {whole + 1})"
    remedy = f'Allow for that with --inputs "{column} = {moved}".'
    if not flags.get():
        source = f"i {'-' if delay > 0 else '+'} {abs(delay):g}"
        remedy = f"Shift that input, so that sample i holds its value at sample {source}."
    return (
        f"It fits far better if the input {quoted(name)} acts {amount} "
        f"{'after' if delay > 0 else 'before'} it is logged, as with a delay "
        f"{'or a slow actuator' if delay > 0 else 'in the logger'}. {remedy}"
    )


def _incomplete(missing: MissingTerms) -> str:
    remedy = "Add terms, or measure the other state."
    if named := [own for own in missing.best if own.share > NOTABLE_TERM]:
        shares = (
            f"{quoted(own.term)} for {quoted(own.state)} ({percent(own.share)})" for own in named
        )
        remedy = f"Add terms. These explain the most by themselves: {', '.join(shares)}."
    chance = f"p = {missing.p_value:.2g}" if missing.p_value > 1e-99 else "p < 1e-99"
    return (
        f"A term or a state may be missing: {percent(missing.share)} of what the fit takes for "
        f"noise is a function of the motion ({chance}). That can hide a violation, or fake one. "
        f"{remedy}"
    )
