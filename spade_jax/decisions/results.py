"""What the results of ``fit``, ``select`` and ``discover`` have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import ArrayLike

from spade_jax._text import plain, with_warnings
from spade_jax.decisions._summary import estimates, wording
from spade_jax.decisions._summary.estimates import Estimates, Findings
from spade_jax.decisions._summary.evidence import Evidence
from spade_jax.decisions.fitted import Band, Fitted
from spade_jax.decisions.names import Meaning, Title

if TYPE_CHECKING:
    import pandas as pd


def _no_meanings(_: "Result") -> Mapping[str, Meaning]:
    return {}


class Framing(NamedTuple):
    """What only the caller of a decision knows for its report."""

    title: Title = Title()  # of a single prior
    meanings: Callable[["Result"], Mapping[str, Meaning]] = _no_meanings  # of the coefficients
    one_way: bool = False  # whether a velocity keeps its sign


@dataclass(frozen=True, eq=False, repr=False)
class Result(Estimates, ABC):
    """A decision with its estimates. It prints as its report.

    Attributes:
        names: Those of the coefficients.
        theta: SPADE's estimate.
        theta_free: Least squares without the prior.
        theta_hard: Least squares that obeys the prior, the selected structure or the kept laws.
        se_free: Standard errors of the free fit, NaN where the covariance cannot measure one.
        se_hard: Those of the hard fit, if the prior is true.
        sigma2: The noise's variance at weight 1, or one for each response.
        rows: How many were used. It and ``sigma2`` are None after ``fit_estimate``.
        noise_free: Whether the free fit is exact, so that verdicts are to rounding.
        inaccurate: Whether the terms are so collinear that under 8 digits may be right.
        bootstrap: The patterns of signs behind each p-value, if any.
        autoregression: With ``covariance="ar"``, the coefficients of the noise on its earlier
            values.
        goodness_of_fit: With known errors, the free fit's ``chi2``, ``df`` and ``p_value``.

    >>> from spade_jax import fit_table
    >>> data = {"x": [0, 1, 2, 3], "y": [1.1, 2.9, 5.2, 6.8]}
    >>> round(fit_table(data, "y", "1, x", "[x] = 2").coefficients["free"]["x"], 2)
    1.94
    """

    _framing: Framing = field(default=Framing(), kw_only=True, repr=False)

    @property
    @abstractmethod
    def headline(self) -> str:
        """The decision in one sentence."""

    @property
    @abstractmethod
    def evidence(self) -> list[Evidence]:
        """The test of each prior."""

    @abstractmethod
    def _answer(self) -> str:
        """The report's first sentence, which names the law."""

    @abstractmethod
    def _sections(self) -> list[str]: ...

    def _coefficient_section(self) -> str:
        return wording.coefficients(self)

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the test, each with the option to use instead."""
        return self._fitted.cautions(self) + self.explanations

    @cached_property
    def explanations(self) -> list[str]:
        """The warnings that the verdict on a law of energy may not mean what it seems to."""
        return self._fitted.explanations(self)

    def predict(
        self,
        data: object,
        estimate: str = "spade",
        *,
        interval: str | None = None,
        alpha: float = 0.05,
        weights: ArrayLike | None = None,
        errors: ArrayLike | None = None,
    ) -> Any:
        """The fitted response on new rows, and if asked a band around it.

        Args:
            data: A design, or a table or its path. A table needs the columns that the terms use,
                and a row that misses one gives NaN.
            estimate: ``"spade"``, ``"free"`` or ``"hard"``. SPADE's estimate has no band, and the
                hard fit's is valid only if the prior is true.
            interval: ``"confidence"`` for the mean response on each row, or ``"prediction"`` for a
                new measurement of it, whose noise is taken to be normal and of the usual size.
            alpha: One minus the coverage on each row.
            weights: For a prediction band of a weighted fit, the weights of the new rows.
            errors: For that of a fit with known errors, the errors of the new rows.

        Returns:
            A value for each row, or with several responses a column for each. With an interval, a
            DataFrame with the columns ``fit``, ``se``, ``lower`` and ``upper``, each of which has
            a column for each of several responses.

        >>> from spade_jax import fit_table
        >>> data = {"x": [0, 1, 2, 3], "y": [1.1, 2.9, 5.2, 6.8]}
        >>> fit_table(data, "y", "1, x", "[x] = 2").predict({"x": [10]}).round(2).tolist()
        [21.0]
        """
        band = None if interval is None else Band(interval, alpha, weights, errors)
        return self._fitted.predict(self, data, estimate, band)

    def cov_params(self, estimate: str = "free") -> "pd.DataFrame":
        """The covariance of an estimate, under the covariance that the test used.

        Args:
            estimate: ``"free"``, which is valid whatever the prior, or ``"hard"``, which is valid
                only if the prior is true. SPADE's estimate is chosen by the data, and has none.

        Returns:
            A square DataFrame, labelled by coefficient.

        >>> from spade_jax import fit_table
        >>> data = {"x": [0, 1, 2, 3], "y": [1.1, 2.9, 5.2, 6.8]}
        >>> float(fit_table(data, "y", "1, x", "[x] = 2").cov_params().loc["x", "x"].round(4))
        0.0082
        """
        return estimates.covariance(self, estimate)

    def conf_int(self, alpha: float = 0.05, estimate: str = "free") -> "pd.DataFrame":
        """Student's interval for each coefficient. A bootstrap changes only the test's p-value.

        Args:
            alpha: One minus the coverage.
            estimate: ``"free"`` or ``"hard"``, as for ``cov_params``.

        Returns:
            A DataFrame with a row for each coefficient, and the columns ``lower`` and ``upper``.

        >>> from spade_jax import fit_table
        >>> data = {"x": [0, 1, 2, 3], "y": [1.1, 2.9, 5.2, 6.8]}
        >>> fit_table(data, "y", "1, x", "[x] = 2").conf_int().loc["x"].round(2).tolist()
        [1.55, 2.33]
        """
        return estimates.confidence_intervals(self, alpha, estimate)

    def tidy(self, alpha: float = 0.05) -> "pd.DataFrame":
        """Every estimate in one table.

        Args:
            alpha: One minus the coverage of the free fit's interval.

        Returns:
            A DataFrame with a row for each term: ``free``, its ``se_free``, ``lower_free`` and
            ``upper_free``, then ``hard``, ``se_hard`` and ``spade``.

        >>> from spade_jax import fit_table
        >>> data = {"x": [0, 1, 2, 3], "y": [1.1, 2.9, 5.2, 6.8]}
        >>> fit_table(data, "y", "1, x", "[x] = 2").tidy()["spade"].round(2).to_dict()
        {'1': 1.0, 'x': 2.0}
        """
        table = self.conf_int(alpha).add_suffix("_free")
        table.insert(0, "free", self.theta_free)
        table.insert(1, "se_free", self.se_free)
        return table.assign(hard=self.theta_hard, se_hard=self.se_hard, spade=self.theta)

    def report(self, warnings: bool = True) -> str:
        """The decision, the coefficients, the noise and, unless left out, the warnings."""
        sections = [*self._sections(), self._coefficient_section()]
        sections.append(self._fitted.closing_section(self))
        return with_warnings(sections, self.warnings if warnings else ())

    def to_dict(self) -> dict[str, Any]:
        """Every field as strict JSON data: a number that is not finite becomes None."""
        entries = {f.name: getattr(self, f.name) for f in fields(self) if f.repr}
        errors = {"free": self.se_free, "hard": self.se_hard}
        entries["coefficients"] = self.coefficients
        entries["standard_errors"] = {
            kind: dict(zip(self.names, values, strict=True)) for kind, values in errors.items()
        }
        return plain(entries | self._fitted.record(self) | {"warnings": self.warnings})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_problem" in state:  # as releases before 0.4 pickled it
            old = {name: state.pop(name) for name in list(state) if name.startswith("_")}
            tests = old["_tests"], old["_decisive"], old["_level"], old["_errors"]
            state |= {
                "_fitted": self._former_source(old),
                "_findings": Findings(*tests),
                "_framing": Framing(old["_title"], lambda _: old["_meanings"], old["_one_way"]),
            }
        vars(self).update(state)

    def _former_source(self, old: Mapping[str, Any]) -> Fitted:
        return replace(old["_problem"], model=old["_model"])

    def __repr__(self) -> str:
        return self.report()


@dataclass(frozen=True, eq=False, repr=False)
class SeveralResult(Result):
    """A decision between named priors."""

    tests: dict[str, Evidence]

    @property
    def p_values(self) -> dict[str, float]:
        """Each prior's p-value against the free fit, by name and unadjusted."""
        return {name: test.p_value for name, test in self.tests.items()}

    @property
    def f_statistics(self) -> dict[str, float]:
        """Each prior's F statistic, by name."""
        return {name: test.f_statistic for name, test in self.tests.items()}

    @property
    def evidence(self) -> list[Evidence]:
        return list(self.tests.values())

    def to_dict(self) -> dict[str, Any]:
        tests = {"p_values": self.p_values, "f_statistics": self.f_statistics}
        return super().to_dict() | plain(tests)
