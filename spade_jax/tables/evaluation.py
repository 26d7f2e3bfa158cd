"""Expressions of a table's columns as the columns of a design, with a term for each level."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from spade_jax._checks import require_few_coefficients
from spade_jax._text import listed, option, quoted, suggestion, warn
from spade_jax.features import Expression, parse, tree
from spade_jax.features.tree import backticked, level
from spade_jax.tables.table import Column, Positions, Table, looked_up
from spade_jax.tables.timeline import Chronology, Spacing, in_row_order, timeline_of

if TYPE_CHECKING:
    from scipy import sparse

Values = dict[str, Column]

MOST_FACTORS = 6
ROUNDING = 1e-8
Cells = Int[np.ndarray, "cells factors"]
_FACTOR = re.compile(r"`[^`]*`|(?<![\w.])C\s*\(\s*(`[^`]+`|[\w.]+)\s*\)")


class Evaluation:
    """Expressions on one table. Lags and unwrapping follow its timeline.

    They stay ``within`` each label of that column, and go by any column of ``time``.
    """

    def __init__(
        self,
        table: Table,
        within: str | None = None,
        time: str | None = None,
        spacing: Spacing | None = None,
    ) -> None:
        self.table, self.within, self.time, self._spacing = table, within, time, spacing
        #: The order that each lag has followed, by the lag's name.
        self.lagged: dict[str, Chronology] = {}
        self._names: dict[int, str] = {}
        self._bound: dict[Expression, Expression] = {}
        self._before_start = np.zeros(len(table), bool)  # rows that a lag reaches past
        self._after_gap = np.zeros(len(table), bool)  # rows whose lag falls in a gap

    @cached_property
    def timeline(self) -> Chronology:
        """Each row's unit and its step in time."""
        if self.time is not None:
            self.table.warn_of_labelled_times(self.time)
        return timeline_of(self.table, self.time, self.within, self._spacing)

    def complete_rows(
        self, expressions: Iterable[Expression], labels: Iterable[str] = ()
    ) -> Positions:
        """The rows that miss no cell in use. A warning counts the others."""
        table, gaps, labelled = self.table, {}, list(labels)
        for leaf in (leaf for expression in expressions for leaf in self._leaves(expression)):
            if isinstance(leaf, tree.Level):
                labelled.append(leaf.column)
            elif leaf.name not in gaps:
                gaps[leaf.name] = np.isnan(self._column(leaf))
        gaps |= {name: table.labels(name).codes < 0 for name in labelled if name not in gaps}
        if self.time is not None:
            gaps[self.time] = (self.timeline.steps < 0) & (self.timeline.units >= 0)
        incomplete = np.any([np.zeros(len(table), bool), *gaps.values()], axis=0)
        if incomplete.all():
            culprits = listed([name for name, gap in gaps.items() if gap.any()])
            cause = (
                f"every row misses a value in {culprits}" if len(table) else "the table is empty"
            )
            raise ValueError(f"There are no rows to use: {cause}.")
        if (skipped := self._after_gap & ~self._before_start).any():
            warn(
                f"Dropped {skipped.sum():,} of {len(table):,} rows whose lag falls in a gap of "
                f"{quoted(self.time or '')}; the first is {table.locate(int(skipped.argmax()))}."
            )
        if (dropped := incomplete & ~self._before_start & ~skipped).any():
            culprits = listed([name for name, gap in gaps.items() if (gap & dropped).any()])
            unlabelled = any((table.labels(name).codes < 0).any() for name in labelled)
            keep = f" To keep a label such as NA, list the missing ones with {option('missing')}."
            warn(
                f"Dropped {dropped.sum():,} of {len(table):,} rows with a missing value in "
                f"{culprits}; the first is {table.locate(int(dropped.argmax()))}."
                + (keep if unlabelled else "")
            )
        return np.flatnonzero(~incomplete)

    def values(
        self, expressions: Iterable[str | Expression], rows: Positions | None = None
    ) -> Float[np.ndarray, "kept expressions"]:
        """A column for each expression, with NaN in the rows where a cell that it uses is missing.

        >>> from spade_jax.tables import as_table
        >>> Evaluation(as_table({"Mass (kg)": [1.0, 4.0]})).values(["sqrt(mass)", "lag(mass)"])
        array([[ 1., nan],
               [ 2.,  1.]])
        """
        parsed = [parse(expression) for expression in expressions]
        rows = np.arange(len(self.table)) if rows is None else rows
        values = np.empty((len(rows), len(parsed)))
        for place, expression in enumerate(parsed):
            cells = {leaf.name: self._column(leaf)[rows] for leaf in self._leaves(expression)}
            values[:, place] = self._on_rows(self._bound[expression], cells, rows)
        return values

    def by_level(self, terms: Sequence[Expression], rows: Positions) -> "sparse.csr_array":
        """``values``, for terms that are one expression times levels of the same factors."""
        from scipy import sparse  # slow to import, and needed only here

        cells = {
            leaf.name: np.ones(len(rows))
            if isinstance(leaf, tree.Level)
            else self._column(leaf)[rows]
            for leaf in self._leaves(terms[0])
        }
        values = self._on_rows(self._bound[terms[0]], cells, rows)
        marks = [
            {
                leaf.column: self.table.level(leaf.column, leaf.label or "")
                for leaf in tree.levels_of(term.tree)
            }
            for term in terms
        ]
        labels = {column: self.table.labels(column) for column in marks[0]}
        places = {tuple(mark[column] for column in labels): k for k, mark in enumerate(marks)}
        spelled = (
            np.array(factor.levels, object)[factor.codes[rows]] for factor in labels.values()
        )
        columns = np.array([places.get(cell, -1) for cell in zip(*spelled, strict=True)])
        marked = np.flatnonzero(columns >= 0)
        return sparse.csr_array(
            (values[marked], (marked, columns[marked])), (len(rows), len(terms))
        )

    def times(self, expression: str) -> Column:
        """An expression's values, in which dates and clock times count seconds."""
        bound = looked_up(parse(expression), self.table.columns)
        cells = {}
        for leaf in self._leaves(bound):
            if type(leaf) is tree.Variable:
                self.table.warn_of_labelled_times(leaf.name)
                cells[leaf.name] = self.table.times(leaf.name)
            else:
                cells[leaf.name] = self._column(leaf)
        return self._on_rows(bound, cells, np.arange(len(self.table)))

    def _on_rows(self, expression: Expression, cells: Values, rows: Positions) -> Column:
        return expression.on_rows(cells, len(rows), lambda row: self.table.locate(rows[row]))

    def _leaves(self, expression: Expression) -> list[tree.Variable]:
        if expression not in self._bound:
            expression.require_plain_pi(self.table.columns, "column")
            self._bound[expression] = looked_up(expression, self.table.columns)
            self._warn_of_degrees(self._bound[expression])
        nodes = tree.walk(self._bound[expression].tree)
        return list(dict.fromkeys(node for node in nodes if isinstance(node, tree.Variable)))

    def _warn_of_degrees(self, expression: Expression) -> None:
        for call in tree.walk(expression.tree):
            if isinstance(call, tree.Call) and call.function in ("sin", "cos", "tan"):
                for name in filter(self.table.in_degrees, _unconverted(call.arguments[0])):
                    warn(
                        f"The column {quoted(name)} is in degrees, but {call.function} takes "
                        f"radians. Write radians({backticked(name)})."
                    )

    def _column(self, leaf: tree.Variable) -> Column:
        if isinstance(leaf, tree.Level):
            return self._indicator(leaf)
        if isinstance(leaf, tree.Series):
            return self._series(leaf)
        # With only a column T, a model in both t and T must not get it twice.
        position = self.table.position(leaf.name)
        if (other := self._names.setdefault(position, leaf.name)) != leaf.name:
            raise ValueError(
                f"{quoted(other)} and {quoted(leaf.name)} both mean the column "
                f"{quoted(self.table.columns[position])}. Spell it one way, or add the column "
                "that is missing."
            )
        return self.table.numbers(leaf.name)

    def _indicator(self, level: tree.Level) -> Column:
        codes, levels = self.table.labels(level.column)
        if level.label is None:
            raise ValueError(
                f"{level.name} is a factor, which can only multiply a term, as in "
                f"'{level.name}*x'. For one of its levels write C(column, label)."
            )
        label = self.table.level(level.column, level.label)
        code = levels.index(label) if label in levels else len(levels)
        return np.where(codes < 0, np.nan, codes == code)

    def _series(self, series: tree.Series) -> Column:
        cells = {
            leaf.name: self._column(leaf)
            for leaf in tree.walk(series.argument)
            if isinstance(leaf, tree.Variable)
        }
        values = self._on_rows(
            Expression(series.name, series.argument), cells, np.arange(len(self.table))
        )
        result, timeline = np.full(len(values), np.nan), self._timeline_within(series.group)
        if series.function == "unwrap":
            for rows in timeline.series():
                known = rows[~np.isnan(values[rows])]
                result[known] = _unwrapped(values[known], series)
            return result
        sources, outside = timeline.earlier(int(np.clip(series.amount, -(2**50), 2**50)))
        self.lagged[series.name] = timeline
        self._before_start |= outside
        self._after_gap |= (sources < 0) & ~outside & (timeline.steps >= 0)
        return np.where(sources < 0, result, values[sources])

    def _timeline_within(self, group: str | None) -> Chronology:
        """A lag may name its own column of units."""
        if group is None:
            return self.timeline
        codes = self.table.labels(group).codes
        return in_row_order(codes) if self.time is None else self.timeline.within(codes)


def groups(codes: Int[np.ndarray, " rows"]) -> list[Positions]:
    """The rows of each label, in order of first appearance."""
    _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
    order = np.argsort(firsts[places], kind="stable")
    return np.split(order, np.flatnonzero(np.diff(places[order])) + 1)


def expand_factors(terms: Sequence[Expression], table: Table, rows: Positions) -> list[Expression]:
    """Each term with ``C(column)`` as one term for each level that the rows have.

    As in R's treatment contrasts, a factor loses its first level if the term without that factor
    is in the model too. Where cells are empty, an interaction also loses its last cells that the
    other terms can express.

    >>> from spade_jax.features.expression import parse_terms
    >>> from spade_jax.tables import as_table
    >>> table, terms = as_table({"g": ["a", "b"]}), parse_terms("1, C(g), C(g)*x")
    >>> [term.text for term in expand_factors(terms, table, np.arange(2))]
    ['1', 'C(g, b)', 'C(g, a)*x', 'C(g, b)*x']
    """
    factors = {term: _factors_of(term, table) for term in terms}
    spanned: set[tuple[str, frozenset[str]]] = set()
    expanded = {}
    for term in sorted(terms, key=lambda written: len(factors[written])):
        columns, rest = factors[term], _without_factors(term)
        expanded[term] = [term]
        subsets = [
            subset for size in range(len(columns) + 1) for subset in combinations(columns, size)
        ]
        if columns:
            margins = [subset for subset in subsets[:-1] if (rest, frozenset(subset)) in spanned]
            cells = _cells(table, columns, rows, margins)
            require_few_coefficients(len(cells))
            expanded[term] = [_at(term, dict(zip(columns, cell, strict=True))) for cell in cells]
        spanned |= {(rest, frozenset(subset)) for subset in subsets}
    return [column for term in terms for column in expanded[term]]


def family_name(term: Expression) -> str:
    """The term as it was written, with whole factors in place of their levels."""
    text = term.text
    for leaf in tree.levels_of(term.tree):
        text = text.replace(leaf.name, level(leaf.column).name)
    return text


def _unconverted(angle: tree.Node) -> list[str]:
    """The columns in a sum of whole multiples, which cannot have changed their unit."""
    if isinstance(angle, tree.Series):
        return _unconverted(angle.argument)
    if not isinstance(angle, tree.Call):
        return [angle.name] if type(angle) is tree.Variable else []
    factors = [tree.constant_value(argument) for argument in angle.arguments]
    is_multiple = angle.function == "*" and any(factor and factor % 1 == 0 for factor in factors)
    parts = angle.arguments if is_multiple or angle.function in ("+", "-") else ()
    return [name for part in parts for name in _unconverted(part)]


def _unwrapped(angles: Column, series: tree.Series) -> Column:
    unwrapped = np.unwrap(angles, period=series.amount)
    if (unwrapped != angles).any() and np.ptp(angles) > 1.5 * series.amount:
        raise ValueError(
            f"The values to unwrap span {np.ptp(angles):.4g}, which is more than the period of "
            f"{series.amount:.4g}. Give the period, as in unwrap(angle, 360) for degrees."
        )
    return unwrapped


def _factors_of(term: Expression, table: Table) -> list[str]:
    factors = [leaf for leaf in tree.levels_of(term.tree) if leaf.label is None]
    for leaf in tree.levels_of(term.tree):
        if leaf.label is None:
            continue
        levels = table.labels(leaf.column).levels
        if table.level(leaf.column, leaf.label) not in levels:
            raise ValueError(
                f"{quoted(leaf.column)} has no level {quoted(leaf.label)}. "
                + suggestion(leaf.label, levels)
            )
    if len(factors) > MOST_FACTORS or any(term.degree_in(leaf.name) != 1 for leaf in factors):
        raise ValueError(
            f"In {quoted(term.text)}, a factor can only multiply the rest, as in 'C(site)*x', "
            f"with at most {MOST_FACTORS} in a term. Separate terms by commas."
        )
    return [leaf.column for leaf in factors]


def _without_factors(term: Expression) -> str:
    def one(leaf: tree.Node) -> tree.Node:
        return tree.Number(1.0) if isinstance(leaf, tree.Level) and leaf.label is None else leaf

    return tree.canonical(tree.mapped(term.tree, one))


def _cells(
    table: Table, columns: Sequence[str], rows: Positions, margins: Sequence[Sequence[str]]
) -> list[list[str]]:
    """The combinations of levels that occur, less those that the model's margins express."""
    labels = [table.labels(column) for column in columns]
    codes = np.unique(np.column_stack([factor.codes[rows] for factor in labels]), axis=0)
    if lone := [name for name, column in zip(columns, codes.T, strict=True) if not np.ptp(column)]:
        raise ValueError(f"The factor {quoted(lone[0])} has a single level. Leave it out.")
    places = [[columns.index(name) for name in margin] for margin in margins]
    others = [[k for k in range(len(columns)) if k != axis] for axis in range(len(columns))]
    kept = ~((codes == codes.min(axis=0)) & [margin in places for margin in others]).any(axis=1)
    is_complete = len(codes) == np.prod([len(np.unique(column)) for column in codes.T], dtype=float)
    if places and (kept.all() or not is_complete):
        require_few_coefficients(int(kept.sum()))
        kept[_redundant(codes, kept, places)] = False
    return [
        [factor.levels[code] for factor, code in zip(labels, cell, strict=True)]
        for cell in codes[kept]
    ]


def _redundant(codes: Cells, kept: np.ndarray, margins: Sequence[Sequence[int]]) -> list[int]:
    """The kept cells that must go, so that no sum of the others is also a sum of the margins."""
    from scipy import linalg  # slow to import, and needed only here

    if margins == [[]]:  # only a constant, for which the first cell stands
        return [0]
    levels = [
        np.unique(codes[:, margin], axis=0, return_inverse=True)[1].ravel() for margin in margins
    ]
    marks = np.hstack(
        [numbers[:, None] == np.arange(numbers.max() + 1) for numbers in levels]
    ).astype(float)
    # These sums of margins vanish outside the kept cells.
    sums = marks if kept.all() else marks @ linalg.null_space(marks[~kept], ROUNDING)
    dropped = []
    for cell in np.flatnonzero(kept)[::-1]:
        if (length := np.linalg.norm(row := sums[cell])) > ROUNDING:
            dropped.append(int(cell))
            sums = sums - np.outer(sums @ row, row / length**2)
    return dropped


def _at(term: Expression, labels: Mapping[str, str]) -> Expression:
    def spelled(match: re.Match[str]) -> str:
        column = (match[1] or "").strip("`")
        return level(column, labels[column]).name if column else match[0]

    return parse(_FACTOR.sub(spelled, term.text))
