"""Whether a job still computes what a stored run computed.

The traced trial settles it, except for what a callback does, across versions of JAX, which trace
differently, and where the trace cannot be read. Then the Python code and the values that it reads
are compared. Computing the first replications again is the last check, and the only one for a
folder without these marks.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spade_jax import __version__
from spade_jax._compile import MISCOMPILING_JAXLIB
from spade_jax._text import listed, warn
from spade_jax.kernels.internals import fingerprint
from spade_jax.kernels.internals.jaxprs import every_equation, is_self_contained
from spade_jax.kernels.internals.settings import precision
from spade_jax.montecarlo._runner.program import Program
from spade_jax.montecarlo._runner.tally import Stretch, Tally
from spade_jax.montecarlo._statistics.statistics import ColumnEstimates
from spade_jax.montecarlo._storage.code import Reach, reach_of
from spade_jax.montecarlo._storage.folder import START_AGAIN, RunFolder
from spade_jax.montecarlo.study import Study, is_built_in

Marks = Mapping[str, Any]
VERSIONS = f"spade-jax {__version__} with JAX {jax.__version__}"
MISCOMPILING_VERSIONS = [
    f"spade-jax {release} with JAX {MISCOMPILING_JAXLIB}" for release in ("0.1.0", "0.2.0", "0.3.0")
]
# Another processor or JAX version rounds differently, and that is no change of study.
ROUNDING = {"float64": 1e-7, "float32": 1e-3}
# Training in float32 grows such rounding to a few percent, and can turn single verdicts. The means
# may then move by this many standard errors, and this share of their size.
DRIFT_ERRORS, DRIFT_SHARE = 4, 0.1

STATE_A_VERSION = (
    'If the study is the same, say so by giving it a version: Study(trial, version="1").\n'
    + START_AGAIN
)


class Change(Enum):
    NONE = auto()
    LAST_DIGITS = auto()  # where a machine or a version may have rounded differently
    UNCHECKED = auto()  # format 1 holds no marks of the study's objects
    OBJECTS = auto()  # what they hold differs, which may be a cache
    UNREADABLE = auto()
    EDIT = auto()


class Finding(NamedTuple):
    """The gravest difference between two marks, and the types of the objects that it concerns."""

    change: Change
    kinds: tuple[str, ...] = ()


def marks_of(programs: Sequence[Program], computes_here: bool) -> list[Marks]:
    """What a checkpoint holds of each job's trial. A built-in one's code goes by its version."""
    reach_of_trial = cache(reach_of)  # jobs share their trial, whose data may be large

    def marks(program: Program) -> Marks:
        signature = program.signature
        with precision(signature.dtype):
            traced = {
                "versions": VERSIONS,
                "machine": fingerprint.machine(),
                "computed_here": computes_here,
                "jax_settings": {name: str(value) for name, value in signature.jax_settings},
                "trace": fingerprint.fingerprint(program.replication),
            }
            if is_built_in(signature.trial):
                return traced
            return traced | {
                "callbacks": reach_of(program.callbacks),
                "python": reach_of_trial(signature.trial),
            }

    return list(map(marks, programs))


def marks_for_replay(study: Study, dtype: str) -> Marks:
    """What a run's record holds of the code and values that a user's study reaches."""
    if is_built_in(study.trial):
        return {}
    with precision(dtype):
        reach = reach_of([study.trial, study.costly_trial])
    return {"versions": VERSIONS, "machine": fingerprint.machine(), "python": reach}


def compare(stored: Marks, wanted: Marks) -> Finding:
    """What the marks show of a change to the trial."""
    if "python" not in stored or "python" not in wanted:
        return Finding(Change.NONE)
    if stored["versions"] != wanted["versions"] or "machine" not in stored:
        return compare_reach(stored["python"], wanted["python"], exactly=False)
    exactly = stored["machine"] == wanted["machine"]
    if not (stored["trace"] and wanted["trace"]):
        return compare_reach(stored["python"], wanted["python"], exactly)
    finding = compare_reach(stored["callbacks"], wanted["callbacks"], exactly)
    if stored["trace"]["exact"] == wanted["trace"]["exact"]:
        return finding
    if exactly or not fingerprint.same_to_rounding(stored["trace"], wanted["trace"]):
        return Finding(Change.EDIT)
    return Finding(Change.LAST_DIGITS) if finding.change is Change.NONE else finding


def is_same(stored: Marks, wanted: Marks, program: Program) -> bool:
    """Whether the marks alone prove that computing again would give the stored numbers."""
    setting = ("versions", "machine", "computed_here", "jax_settings")
    if any(stored.get(key) != wanted[key] for key in setting) or not _same_trace(stored, wanted):
        return False
    # The trace does not show what a callback, foreign code or a library's own operation does.
    return wanted["computed_here"] and is_self_contained(program.replication.jaxpr)


def compare_reach(stored: Reach | str, wanted: Reach, exactly: bool) -> Finding:
    """What the marks of Python code and values show. Format 1 has a single digest."""
    kinds = (*wanted["kinds"], *wanted["unreadable"])
    if isinstance(stored, str):
        if kinds or stored == "unreadable":
            return Finding(Change.UNCHECKED, kinds)
        return Finding(Change.NONE if stored == wanted["flat"] else Change.EDIT)
    digits: Any = "exact" if exactly else "rounded"
    if stored["own"].get(digits) != wanted["own"].get(digits):
        return Finding(Change.EDIT)
    if unreadable := sorted({*stored["unreadable"], *wanted["unreadable"]}):
        return Finding(Change.UNREADABLE, tuple(unreadable))
    if stored["objects"].get(digits) != wanted["objects"].get(digits):
        return Finding(Change.OBJECTS, kinds)
    same = (stored["own"], stored["objects"]) == (wanted["own"], wanted["objects"])
    return Finding(Change.NONE if same else Change.LAST_DIGITS)


def agrees(
    before: ColumnEstimates, again: ColumnEstimates, stored: Marks, wanted: Marks, program: Program
) -> bool:
    """Whether two computations of an unedited trial's replications differ by rounding alone."""
    dtype, errors = program.signature.dtype, np.nan_to_num(before.se)
    size = np.nan_to_num(abs(before.value))
    scale, last_digits = size + errors * np.sqrt(before.n), 100 * np.finfo(dtype).eps * size
    same = {key for key in wanted if stored.get(key) == wanted[key]}
    if rounds_alike := {"versions", "machine", "computed_here"} <= same and wanted["computed_here"]:
        tolerance = 100 * np.finfo(dtype).eps * scale
    else:
        # A large offset must not hide a move of many standard errors.
        varies = errors * np.sqrt(before.n) > last_digits
        tolerance = np.minimum(
            ROUNDING[dtype] * scale, np.where(varies, errors + last_digits, np.inf)
        )
    slack = errors * [[row.statistic.slack] for row in program.layout.rows]
    same_values = _within(before.value, again.value, tolerance + slack)
    same_errors = _within(before.se, again.se, ROUNDING[dtype] * scale + slack)
    if same_values and same_errors and (again.n == before.n).all():
        return True
    settings = [marks.get("jax_settings", {}) for marks in (stored, wanted)]
    if rounds_alike or any(settings[1].get(name, v) != v for name, v in settings[0].items()):
        return False
    if may_be_miscompiled(stored):
        return False
    same_trace = "versions" in same and _same_trace(stored, wanted)
    # Chaos may carry rounding as far as another sample would lie, and no farther.
    drift = DRIFT_ERRORS * np.nan_to_num(np.hypot(errors, again.se)) + DRIFT_SHARE * scale
    may_drift = (same_trace and not program.callbacks) or _grows_rounding(program)
    return may_drift and _within(before.value, again.value, drift)


def may_be_miscompiled(stored: Marks) -> bool:
    """Whether a release that did not yet avoid the fault ran the trial on the faulty JAX."""
    return stored.get("versions") in MISCOMPILING_VERSIONS


def described(finding: Finding) -> str:
    """A finding as a clause."""
    types = "types" if len(finding.kinds) > 1 else "type"
    objects = f"objects of the {types} {listed(finding.kinds)}"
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
    recompute: Callable[[Mapping[int, Tally]], dict[int, Stretch]],
    is_finished: Callable[[int, Tally], bool],
) -> list[Tally]:
    """The checkpoint's tallies, once it is seen that the study still gives their numbers.

    The programs of points that are new follow those of the stored jobs, and get empty tallies.
    """
    stored = state["identity"].get("trials", [{}] * len(state["jobs"]))
    findings = set(map(compare, stored, identity["trials"]))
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
    if any(map(may_be_miscompiled, stored)):
        causes += f", or the stored numbers are wrong, as JAX {MISCOMPILING_JAXLIB} could make them"
    changed = ValueError(
        f"The study no longer gives the numbers stored in {folder.path}: {causes}.\n{START_AGAIN}"
    )
    layouts = [program.layout for program in programs]
    if len(state["jobs"]) > len(layouts) or not all(map(Tally.fits, state["jobs"], layouts)):
        raise changed
    tallies = list(map(Tally.from_json, state["jobs"], layouts))
    tallies += map(Tally.empty, layouts[len(stored) :])
    settled = {
        job
        for job, marks in enumerate(stored)
        if is_finished(job, tallies[job]) and is_same(marks, identity["trials"][job], programs[job])
    }
    firsts = recompute({job: tally for job, tally in enumerate(tallies) if job not in settled})
    rechecked = [job for job in firsts if job < len(stored)]
    for job in rechecked:
        tally = tallies[job]
        before, again = tally.estimates(tally.first), tally.estimates(firsts[job])
        if not agrees(before, again, stored[job], identity["trials"][job], programs[job]):
            raise changed
        # The next start compares with this machine's numbers, as the marks now name this machine.
        tallies[job] = replace(tally, first=firsts[job])
    if rechecked and finding.change not in (Change.NONE, Change.UNREADABLE):
        warn(
            f"The run in {folder.path} goes on, since its first replications come out the same, "
            f"although {described(finding)}. If you edited the study, start again with --overwrite."
        )
    return tallies


def _same_trace(stored: Marks, wanted: Marks) -> bool:
    traces = stored.get("trace"), wanted.get("trace")
    return all(traces) and stored["trace"]["exact"] == wanted["trace"]["exact"]


def _within(before: np.ndarray, again: np.ndarray, tolerance: np.ndarray) -> bool:
    return bool(np.isclose(before, again, rtol=0, atol=tolerance, equal_nan=True).all())


def _grows_rounding(program: Program) -> bool:
    """Whether the trial is built in or loops, and computes in less than float64."""
    equations = list(every_equation(program.replication.jaxpr))
    loops = any(equation.primitive.name in ("scan", "while") for equation in equations)
    dtypes = {getattr(v.aval, "dtype", None) for equation in equations for v in equation.outvars}
    is_narrow = any(
        dtype == narrow for dtype in dtypes for narrow in (jnp.float32, jnp.bfloat16, jnp.float16)
    )
    return is_narrow and (loops or is_built_in(program.signature.trial))
