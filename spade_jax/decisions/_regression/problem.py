"""A regression as a ``Fitted``: its rows and its noise are checked, reduced, and fitted freely."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import special

from spade_jax._checks import (
    mask_of,
    real_array,
    require_finite,
    require_memory,
    require_same_rows,
    row_labels,
)
from spade_jax._compile import quick_jit
from spade_jax._text import require_known
from spade_jax.decisions._diagnostics.cautions import cautions, coordinate_cautions
from spade_jax.decisions._diagnostics.residuals import Residuals, nested_columns, shows_sensor_noise
from spade_jax.decisions._regression import least_squares
from spade_jax.decisions._regression.absorption import Absorbed, WithTestedLevels
from spade_jax.decisions._regression.least_squares import (
    centred,
    inverse_upper,
    reduce_rows,
    whitened_design,
)
from spade_jax.decisions._regression.model import Model, new_design
from spade_jax.decisions._summary import wording
from spade_jax.decisions._summary.estimates import GoodnessOfFit, bands
from spade_jax.decisions._summary.evidence import Violation
from spade_jax.decisions._summary.restoring import with_levels
from spade_jax.decisions.fitted import (
    USUAL_CHOICES,
    AnyResult,
    Band,
    Choices,
    Fitted,
    Test,
    power_of_two,
)
from spade_jax.decisions.names import Names, checked_hypothesis, names_for
from spade_jax.kernels import NoVerdictError, Split, Status
from spade_jax.kernels.covariances import keywords
from spade_jax.kernels.covariances.autoregression import AutoregressiveFit
from spade_jax.kernels.covariances.bootstrap import WildBootstrap
from spade_jax.kernels.covariances.clusters import Clustered
from spade_jax.kernels.covariances.interface import Covariance, FreeFit, WhitenedRows
from spade_jax.kernels.covariances.sandwich import least_room
from spade_jax.kernels.fitting.factor import SharedFactor, assessed
from spade_jax.kernels.status import full_leverage_message, singular_covariance_message
from spade_jax.priors.hypothesis import Hypothesis, PriorLike

if TYPE_CHECKING:
    from spade_jax.decisions.results import Result

EPSILON = float(np.finfo(float).eps)


class Noise(NamedTuple):
    """A covariance, and what a report says of it."""

    name: str
    covariance: Covariance
    lags: int | None
    clusters: int | None
    patterns: int | None  # of signs, if there is a bootstrap
    # If time or a panel is given: the pairs of rows that are one step apart, among those used.
    successive: Int[np.ndarray, "2 pairs"] | None

    def require_enough_clusters(self, constraints: int) -> None:
        """The scores of G clusters sum to zero, so they measure at most G - 1 directions."""
        if self.clusters is not None and self.clusters <= max(constraints, 1):
            raise NoVerdictError(
                f"Too few clusters: {self.clusters} cannot test {constraints} constraints, "
                f"which takes at least {max(constraints, 1) + 1}, and far more to be reliable.\n"
                "Use finer clusters, test fewer constraints, or choose another covariance."
            )


def checked_noise(
    used: Bool[np.ndarray, " given"],
    shape: tuple[int, int],
    known_variance: float | None,
    covariance: str = "classical",
    lags: int | None = None,
    clusters: ArrayLike | None = None,
    time: ArrayLike | None = None,
    panel: ArrayLike | None = None,
    bootstrap: int | None = None,
    seed: int | None = None,
) -> Noise:
    """The noise of the rows that are ``used``, for so many responses and terms."""
    if seed is not None and bootstrap is None:
        raise ValueError("seed is for the bootstrap. Give bootstrap too, or leave seed out.")
    seed = keywords.checked_whole(seed or 0, "seed", 0, 2**63 - 1)
    groups, units = _numbered(clusters, used, "clusters"), _numbered(panel, used, "panel")
    times = None if time is None else padded(_times(time, used))
    chosen = keywords.covariance_from(
        padded(used),
        shape,
        known_variance=known_variance,
        covariance=covariance,
        clusters=groups,
        lags=lags,
        time=times,
        panel=units,
        bootstrap=bootstrap,
        key=None if bootstrap is None else np.array(divmod(seed, 2**32), np.uint32),
    )
    count = None
    if groups is not None and isinstance(chosen, Clustered | WildBootstrap):
        count = int(chosen.clusters.count)
    successive = None
    if time is not None or panel is not None:
        order, steps, *_ = keywords.checked_timeline(padded(used), times, units)
        later = np.flatnonzero(steps == 1)
        successive = (np.cumsum(used) - 1)[np.stack([order[later - 1], order[later]])]
    return Noise(
        name=keywords.covariance_name(covariance, clusters, bootstrap),
        covariance=chosen,
        lags=getattr(chosen, "lags", lags),
        clusters=count,
        patterns=int(chosen.patterns()[0]) if isinstance(chosen, WildBootstrap) else None,
        successive=successive,
    )


def padded(rows: np.ndarray, mode: Any = "constant") -> np.ndarray:
    """The rows, padded with zeros or otherwise, so that similar lengths share one program."""
    padding = -len(rows) % max(256, 2 ** (len(rows).bit_length() - 3))
    return np.pad(rows, [(0, padding)] + [(0, 0)] * (rows.ndim - 1), mode)


def _numbered(given: ArrayLike | None, used: np.ndarray, name: str) -> np.ndarray | None:
    if given is None:
        return None
    labels = np.asarray(given, dtype=None if hasattr(given, "dtype") else object)
    keywords.require_one_per_row(labels, name, len(used))
    numbers = _in_order_of_appearance(labels)
    if (mask := mask_of(given)) is not None:
        numbers[mask] = -1
    _require_on_each_row(numbers >= 0, used, name, "label")
    return padded(numbers)


def _in_order_of_appearance(labels: np.ndarray) -> np.ndarray:
    """A number for each label, and -1 for a missing one."""
    if labels.dtype.kind in "iu":
        _, firsts, numbers = np.unique(labels, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(firsts))[numbers]
    import pandas as pd  # slow to import, and the commands give whole numbers

    return pd.factorize(labels)[0]


def _times(given: ArrayLike, used: np.ndarray) -> np.ndarray:
    """Numbers as they are, and dates or durations as whole numbers of their own unit."""
    times = np.asarray(getattr(given, "values", given))
    keywords.require_one_per_row(times, "time", len(used))
    times = times if times.dtype.kind in "mM" else real_array(given, "time")
    _require_on_each_row(np.isfinite(times), used, "time", "value")
    return times if times.dtype.kind == "f" else times.astype(np.int64)


def _require_on_each_row(is_given: np.ndarray, used: np.ndarray, name: str, what: str) -> None:
    if (lacking := used & ~is_given).any():
        raise ValueError(
            f"{name} has no {what} at row {lacking.argmax()}, counted from 0.\n"
            f"Give that row a {what}, or drop it."
        )


class Options(TypedDict, total=False):
    """The keywords that every decision takes; ``fit`` describes them."""

    weights: ArrayLike | None
    covariance: str
    lags: int | None
    clusters: ArrayLike | None
    time: ArrayLike | None
    panel: ArrayLike | None
    names: Sequence[str] | Names | None
    errors: ArrayLike | None
    bootstrap: int | None
    seed: int | None


class Linearisation(NamedTuple):
    """A nonlinear model near some parameters. The design is then its Jacobian there."""

    theta: Float[np.ndarray, " p"]
    fitted: Float[np.ndarray, " n"]
    rounding: float  # the length of the rounding errors in its weighted values
    is_far_from_zero: bool  # whether they are those of adding an origin


@dataclass(frozen=True, kw_only=True)
class Problem(Fitted):
    """A fit to rows of data, with their residuals."""

    unit: Float[np.ndarray, " responses"]  # what the kernels divide each response by
    sigma: Float[np.ndarray, " responses"]  # for a row of weight 1
    known: bool  # whether the weights are 1 / variance itself
    weighted: bool
    total_weight: float
    noise: Noise
    residuals: Residuals
    full_leverage: dict[int, Float[np.ndarray, " q"]]  # the whitened rows whose leverage is 1
    model: Model | None = None  # from a table to its design

    @property
    def rows(self) -> int:
        """How many are used."""
        return len(self.residuals.values)

    @property
    def noise_free(self) -> bool:
        """Whether the data show no noise, and none is stated."""
        return bool(self.residuals.exact.all()) and not self.known

    @property
    def whitening(self) -> Float[np.ndarray, "responses q q"]:
        return self.residuals.upper[None] / self.unit[:, None, None]

    @property
    def resamples(self) -> bool:
        return bool(self.noise.patterns)

    def hypothesis(self, given: PriorLike, label: str = "The prior") -> Hypothesis:
        return checked_hypothesis(given, self.names, len(self.unit), label)

    def test(self, law: Hypothesis, choices: Choices = USUAL_CHOICES) -> Test:
        size, constraints = law.prior.size, getattr(law.prior, "codimension", len(law.rows))
        require_memory(
            self.noise.covariance.working_numbers(len(self.residuals.used), size, constraints),
            "The bootstrap" if self.resamples else "The test under this covariance",
            "Test fewer constraints at once. With very many rows, the test needs no bootstrap.",
        )
        return super().test(law, choices)

    def suits_structure(self, prior: Any) -> bool:
        has_rows = len(self.unit) == prior.shape[0] > 1
        return has_rows and self.noise.name in ("classical", "multivariate")

    def require_verdict(self, law: Hypothesis, parts: Split) -> None:
        self.noise.require_enough_clusters(int(parts.df_num))
        if parts.status < Status.SINGULAR:
            return
        message = law.prior.explain(Status(int(parts.status)))
        if parts.status == Status.SINGULAR_COVARIANCE:
            message = singular_covariance_message(f"The {self.noise.name} covariance")
        if parts.status == Status.FULL_LEVERAGE and (rows := self.full_leverage):
            upper = self.residuals.upper
            normals = law.rows.reshape(-1, len(upper)) @ inverse_upper(upper)
            row = max(rows, key=lambda at: np.linalg.norm(normals @ rows[at]))
            message = full_leverage_message(f"Row {row} (counted from 0)")
        raise NoVerdictError(message)

    def result(self, kind: type[AnyResult], fields: dict[str, Any]) -> AnyResult:
        fields = self.described() | fields
        if self.model is not None and self.model.absorption is not None:
            fields |= with_levels(self, self.model, fields)
        return kind(**fields)

    def described(self) -> dict[str, Any]:
        with np.errstate(over="ignore"):
            variances = self.sigma**2
        noise, coefficients = self.noise, getattr(self.free, "coefficients", np.zeros(0))
        return {
            "sigma2": float(variances[0]) if len(variances) == 1 else variances,
            "rows": self.rows,
            "covariance": noise.name,
            "lags": noise.lags,
            "clusters": noise.clusters,
            "weighted": self.weighted,
            "residuals": self.residuals,
            "responses": self._response_names(),
            "bootstrap": None if self.noise_free else noise.patterns,
            "autoregression": () if self.noise_free else tuple(coefficients[: noise.lags].tolist()),
            "goodness_of_fit": self.goodness_of_fit() if self.known else None,
        }

    def goodness_of_fit(self) -> GoodnessOfFit:
        """The free fit's misfit, if its weights are 1 / variance itself."""
        chi2 = float(np.sum(self.residuals.values**2))
        df = self.rows - self.residuals.coefficient_count
        return GoodnessOfFit(chi2, df, float(special.chdtrc(df, chi2)) if df else np.nan)

    def violation(self, test: Test) -> Violation:
        """How far imposing the prior moves the fitted values."""
        parts, unit = test.parts, self.unit
        shift = (parts.free - parts.hard).reshape(len(unit), -1) @ self.residuals.upper.T
        length = np.linalg.norm(shift / unit[:, None])
        if len(unit) == 1:
            per_row = unit[0] / np.sqrt(self.total_weight)
            noise = float(self.sigma[0] * np.sqrt(self.rows / self.total_weight))
        else:
            per_row, noise = 1 / np.sqrt(self.rows * len(unit)), float(not self.noise_free)
        statistic, count = float(test.decision.f_statistic), int(parts.df_num)
        if test.decision.noise_free or not count:
            size = float(length * per_row) if statistic else 0.0
            return Violation(size, size, size, noise)
        # What one standard error is worth: sigma, unless the covariance is a sandwich.
        distance = super().violation(test)
        worth = length / distance.observed if statistic > 1e-12 else np.sqrt(parts.sigma2)
        lower, upper = (float(end * worth * per_row) for end in (distance.lower, distance.upper))
        return Violation(float(length * per_row), lower, upper, noise)

    def brief_violation(self, size: Violation) -> str:
        return wording.brief_shift(size)

    def violation_section(self, result: "Result", size: Violation, rejected: bool) -> str:
        return wording.violation(result, size, rejected)

    def violations_legend(self, result: "Result", size: Violation) -> str:
        return wording.shifts_legend(result, size)

    def closing_section(self, result: "Result") -> str:
        return wording.noise(result)

    def cautions(self, result: "Result") -> list[str]:
        doubts = self.model.doubts if self.model else ()
        return [*doubts, *cautions(result, result.evidence, result._findings.level)]

    def explanations(self, result: "Result") -> list[str]:
        findings, one_way = result._findings, result._framing.one_way
        found = (
            coordinate_cautions(self, test, findings.level, one_way) for test in findings.tests
        )
        return list(dict.fromkeys(chain.from_iterable(found)))

    def predict(self, result: "Result", data: object, estimate: str, band: Band | None) -> Any:
        design = new_design(data, self.model, self.residuals.terms)
        if band is not None:
            return bands(self, result, design, estimate, band)
        predictions = design @ result.estimate(estimate).reshape(len(self.unit), -1).T
        return predictions if result.responses else predictions[:, 0]

    def shifts(self, test: Test) -> Float[np.ndarray, "sample responses"]:
        """The free fit less a test's hard fit, weighted, on the residuals' sample of rows."""
        gaps = np.reshape(test.parts.free - test.parts.hard, (-1, len(self.residuals.terms)))
        return self.residuals.weighted(self.residuals.sample_design @ gaps.T)

    def _response_names(self) -> tuple[str, ...]:
        """Coefficients such as ``A[0,1]`` name no responses, so these are then numbered."""
        count, named = len(self.unit), self.names.equations
        if count == 1:
            return ()
        return named if len(named) == count else tuple(f"z{i}" for i in range(count))


def prepare(
    Phi: ArrayLike,
    z: ArrayLike,
    priors: Sequence[PriorLike],
    *,
    weights: ArrayLike | None = None,
    errors: ArrayLike | None = None,
    names: Sequence[str] | Names | None = None,
    present: np.ndarray | None = None,
    absorbed: Absorbed | None = None,
    near: Linearisation | None = None,
    model: Model | None = None,
    locate: Callable[[int], str] | None = None,
    **settings: Any,
) -> Problem:
    """Check and reduce the data. A table's rows that are not ``present`` keep their places.

    ``locate`` says where a row is, for a report of outliers.
    """
    require_known(settings, Options.__annotations__)
    keywords.require_no_matrix(settings.get("covariance"), "covariance")
    keywords.require_no_matrix(errors, "errors")
    labelled = {name: settings.get(name) for name in ("clusters", "time", "panel")}
    require_same_rows(Phi=Phi, z=z, weights=weights, errors=errors, **labelled)
    rows, used = least_squares.checked_rows(Phi, z, weights, errors)
    size, responses, known = rows.design.shape[1], rows.responses.shape[1], errors is not None
    named, terms = names_for(Phi, z, priors, names, size, responses)
    used &= True if present is None else present
    if not used.all():
        require_finite(rows.design, "Phi", terms)
        rows = rows.taken(used)
    count, roots = len(rows.design), rows.root_weights
    least_squares.require_residual_df(count + known, size)
    total_weight = count if roots is None else float(np.sum(roots**2))

    if near is None:
        rest, constants, origin = centred(rows, terms)
        granularity = EPSILON * abs(constants) * np.sqrt(total_weight)
    else:
        rest = rows._replace(responses=rows.responses - near.fitted[used, None])
        origin, granularity = near.theta, np.array([near.rounding])
    reduced = reduce_rows(rest, terms)
    # Powers of two bring every column and response near length 1, and change no digit.
    lengths = power_of_two(np.hypot.reduce(reduced.upper, initial=0))
    sizes = np.hypot(np.hypot.reduce(reduced.whitened), reduced.residual_length)
    unit = power_of_two(sizes if near is None else sizes + granularity)
    noise = checked_noise(used, (responses, size), unit[0] ** -2 if known else None, **settings)
    if settings.get("time") is None:
        least_squares.warn_of_closed_gaps(
            row_labels(Phi if hasattr(Phi, "iloc") else z), noise.name
        )
    if absorbed is not None:
        count -= absorbed.others
        if absorbed.tested:
            noise = noise._replace(covariance=WithTestedLevels(noise.covariance, absorbed.tested))
    whitened: tuple[np.ndarray, ...] = (np.zeros((0, size)), np.zeros((0, responses)))
    full_leverage = {}
    if noise.covariance.needs_rows:
        numbers = noise.covariance.working_numbers(len(used), size, 0)
        require_memory(numbers, f"The covariance {noise.name!r}", "Use 'hac' or 'cluster'.")
        design = _in_place(whitened_design(rows, reduced.upper), used)
        whitened = (design, _in_place(reduced.residuals / unit, used))
        if absorbed is not None:
            whitened += (_in_place(absorbed.leverage[:, None], used)[:, 0],)
        alone = np.flatnonzero(1 - np.einsum("ij,ij->i", design, design) <= least_room(float))
        full_leverage = dict(zip(alone.tolist(), design[alone], strict=True))
    free, exact, noise_unit = _fit_freely(
        (reduced.upper / lengths).T,
        (reduced.whitened / unit).T,
        (reduced.residual_length / unit) ** 2,
        count,
        granularity / unit,
        # An origin's rounding is known closely, and a wide margin would hide real violations.
        2 if near is None or near.is_far_from_zero else 16,
        (lengths, unit),
        noise.covariance,
        whitened,
    )
    if free.joint.status > Status.NOT_CONVERGED:
        raise NoVerdictError(Status(int(free.joint.status)).message)
    if exact.any() and not exact.all():
        # An exact response lies 1e15 of its errors from zero, where rounding would blur any law.
        free, theta = _about_its_fit(free)
        origin = origin + theta
    residuals = Residuals.of(rows, reduced, exact, terms, used, noise.successive)
    residuals = replace(residuals, absorbed=absorbed, has_measured_terms=near is None)
    if near is None and not exact.any():
        residuals = replace(residuals, is_seen_through_noise=shows_sensor_noise(rows, reduced))
    if noise.name == "cluster" and not noise.patterns:
        nested = nested_columns(
            rows.design, _in_order_of_appearance(np.asarray(settings["clusters"])[used])
        )
        residuals = replace(residuals, nested=max(nested, model.nested_levels if model else 0))
    if isinstance(free, AutoregressiveFit) and not exact.all():
        noise = noise._replace(lags=int(free.order))
        residuals = replace(
            residuals, values=np.asarray(free.innovations)[: len(used)][used] * unit
        )
    if locate is not None:
        residuals.places.update({row: locate(row) for row, *_ in residuals.outliers})
    return Problem(
        free=free,
        origin=origin,
        unit=unit * noise_unit,
        sigma=np.ones(1) if known else reduced.residual_length / np.sqrt(count - size),
        known=known,
        weighted=roots is not None and bool(np.any(roots != 1)),
        total_weight=total_weight,
        names=named,
        noise=noise,
        residuals=residuals,
        full_leverage=full_leverage,
        model=model,
    )


@quick_jit
def _fit_freely(
    lower: Float[Array, "q q"],
    whitened: Float[Array, "r q"],
    rss: Float[Array, " r"],
    count: int,
    granularity: Float[Array, " r"],
    margin: int,
    scales: tuple[Array, Array],
    covariance: Covariance,
    rows: tuple[Array, ...],
) -> tuple[FreeFit, Array, Array]:
    """The free fit in the user's units, which responses are exact, and the unit of each.

    ``granularity`` is the length of the rounding errors that a removed constant or model left.
    An exact response is taken as known to ``margin`` times that.
    """
    responses = SharedFactor.each(
        lambda fit, squares: assessed(lower, fit, squares, count), whitened, rss
    )
    is_rounding = rss <= (2 * granularity) ** 2
    rounding = responses.rounding + jnp.where(is_rounding, margin * granularity, 0)
    # Beside other responses, even one that is all zero is known only to rounding.
    responses = responses._replace(rounding=jnp.maximum(rounding, EPSILON * (len(rss) > 1)))
    free = covariance.estimate(responses, WhitenedRows(*rows))
    return replace(free, joint=free.joint.rescaled(*scales)), responses.exact, responses.units


@quick_jit
def _about_its_fit(free: FreeFit) -> tuple[FreeFit, Array]:
    """The free fit of ``theta`` less its estimate, and that estimate."""
    joint = free.joint._replace(whitened=jnp.zeros_like(free.joint.whitened))
    return replace(free, joint=joint), free.joint.coefficients(free.joint.whitened.ravel())


def _in_place(values: Float[np.ndarray, "n c"], used: np.ndarray) -> Float[np.ndarray, "padded c"]:
    """The rows that are used in their places, with zeros for the others."""
    spread = np.zeros((len(padded(used)), values.shape[1]))
    spread[slice(len(used)) if used.all() else np.flatnonzero(used)] = values
    return spread
