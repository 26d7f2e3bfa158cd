"""Taking up a stored run: what is refused, and what is only warned of."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from spade_jax._compile import MISCOMPILING_JAXLIB
from spade_jax._text import listed, warn
from spade_jax.montecarlo._runner.program import Program
from spade_jax.montecarlo._runner.tally import Stretch, Tally
from spade_jax.montecarlo._storage import continuity
from spade_jax.montecarlo._storage.continuity import Change, Finding
from spade_jax.montecarlo._storage.folder import START_AGAIN, RunFolder

STATE_A_VERSION = (
    'If the study is the same, say so by giving it a version: Study(trial, version="1").\n'
    + START_AGAIN
)


def described(finding: Finding) -> str:
    """A finding as a clause."""
    objects = f"objects of the type{'s' * (len(finding.kinds) > 1)} {listed(finding.kinds)}"
    return {
        Change.LAST_DIGITS: "some numbers that the study reads differ in their last digits",
        Change.UNCHECKED: f"the run is too old to show whether the study's {objects} are the same",
        Change.OBJECTS: f"the study reads {objects}, and what they hold has changed",
        Change.UNREADABLE: f"the study reads {objects}, which cannot be checked for a change",
        Change.EDIT: "the study has changed, in its code or in a value, a file or a module that "
        "it reads",
    }[finding.change]


def resumed_tallies(
    folder: RunFolder,
    state: Mapping[str, Any],
    identity: Mapping[str, Any],
    programs: Sequence[Program],
    recompute: Callable[[Sequence[Tally]], list[Stretch]],
    is_finished: Callable[[Sequence[Tally]], bool],
) -> list[Tally]:
    """The checkpoint's tallies, once it is seen that the study still gives their numbers."""
    stored = state["identity"].get("trials", [{}] * len(programs))
    findings = set(map(continuity.compare, stored, identity["trials"]))
    finding = max(findings, key=lambda finding: finding.change.value)
    if finding.change is Change.EDIT:
        raise ValueError(
            f"{folder.path} holds a different run: {described(finding)}.\n{START_AGAIN}"
        )
    if finding.change in (Change.OBJECTS, Change.UNREADABLE) and not identity["version"]:
        raise ValueError(
            f"{folder.path} may hold a different run: {described(finding)}.\n{STATE_A_VERSION}"
        )
    causes = "its code, its data, a package that it uses or a setting of JAX has changed"
    if any(map(continuity.may_be_miscompiled, stored)):
        causes += f", or the stored numbers are wrong, as JAX {MISCOMPILING_JAXLIB} could make them"
    changed = ValueError(
        f"The study no longer gives the numbers stored in {folder.path}: {causes}.\n{START_AGAIN}"
    )
    layouts = [program.layout for program in programs]
    if len(state["jobs"]) != len(layouts) or not all(map(Tally.fits, state["jobs"], layouts)):
        raise changed
    tallies = list(map(Tally.from_json, state["jobs"], layouts))
    if is_finished(tallies) and all(map(continuity.is_same, stored, identity["trials"], programs)):
        return tallies
    firsts = recompute(tallies)
    for job, (tally, first) in enumerate(zip(tallies, firsts, strict=True)):
        before, again = tally.estimates(tally.first), tally.estimates(first)
        if not continuity.agrees(
            before, again, stored[job], identity["trials"][job], programs[job]
        ):
            raise changed
    if finding.change not in (Change.NONE, Change.UNREADABLE):
        warn(
            f"The run in {folder.path} goes on, since its first replications come out the same, "
            f"although {described(finding)}. If you edited the study, start again with --overwrite."
        )
    # The next start compares with this machine's numbers, as the marks now name this machine.
    return [replace(tally, first=first) for tally, first in zip(tallies, firsts, strict=True)]
