"""What the results of ``fit``, ``select`` and ``discover`` have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any

from spade_jax._text import paragraph, plain
from spade_jax.decisions._diagnostics.cautions import cautions
from spade_jax.decisions._summary import wording
from spade_jax.decisions._summary.estimates import Estimates
from spade_jax.decisions._summary.evidence import Evidence


@dataclass(frozen=True, eq=False, repr=False)
class Result(Estimates, ABC):
    """A decision with its estimates. It prints as its report."""

    @property
    @abstractmethod
    def headline(self) -> str:
        """The decision in one sentence."""

    @property
    @abstractmethod
    def evidence(self) -> list[Evidence]:
        """The test of each prior."""

    @abstractmethod
    def _sections(self) -> list[str]: ...

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the test, each with the option to use instead."""
        return cautions(self, max(test.df_num for test in self.evidence))

    def report(self, warnings: bool = True) -> str:
        """The decision, the coefficients, the noise and, unless left out, the warnings."""
        sections = [*self._sections(), wording.coefficients(self), wording.noise(self)]
        sections += [paragraph("Warning:", warning) for warning in self.warnings if warnings]
        return "\n\n".join(filter(None, sections))

    def to_dict(self) -> dict[str, Any]:
        """Every field as strict JSON data: a number that is not finite becomes None."""
        entries = {f.name: getattr(self, f.name) for f in fields(self) if f.repr}
        errors = {"free": self.se_free, "hard": self.se_hard}
        entries["coefficients"] = self.coefficients
        entries["standard_errors"] = {
            kind: dict(zip(self.names, values, strict=True)) for kind, values in errors.items()
        }
        return plain(entries | {"warnings": self.warnings})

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
