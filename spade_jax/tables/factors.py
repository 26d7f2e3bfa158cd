"""Terms with factors, as one term for each level."""

import re
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from spade_jax._checks import require_few_coefficients, require_memory
from spade_jax._text import quoted, suggestion
from spade_jax.features import Expression, parse, tree
from spade_jax.features.parser import level
from spade_jax.tables.table import Positions, Table

MOST_FACTORS = 6
_FACTOR = re.compile(r"`[^`]*`|(?<![\w.])C\s*\(\s*(`[^`]+`|[\w.]+)\s*\)")


def expand_factors(terms: Sequence[Expression], table: Table, rows: Positions) -> list[Expression]:
    """Each term with ``C(column)`` as one term for each level that the rows have.

    As in R's treatment contrasts, a factor loses its first level if the term without that factor
    is in the model too.

    >>> from spade_jax.features.expression import parse_terms
    >>> from spade_jax.tables import as_table
    >>> table, terms = as_table({"g": ["a", "b"]}), parse_terms("1, C(g), C(g)*x")
    >>> [term.text for term in expand_factors(terms, table, np.arange(2))]
    ['1', 'C(g, b)', 'C(g, a)*x', 'C(g, b)*x']
    """
    factors = {term: _factors_of(term, table) for term in terms}
    spanned: set[tuple[str, frozenset[str]]] = set()
    expanded = {}
    for term in sorted(terms, key=lambda own: len(factors[own])):
        columns, rest = factors[term], _without_factors(term)
        expanded[term] = [term]
        if columns:
            reduced = [(rest, frozenset(columns) - {column}) in spanned for column in columns]
            cells = _cells(table, columns, rows, reduced)
            if not any(reduced) and (rest, frozenset()) in spanned:
                cells = cells[1:]
            require_few_coefficients(len(cells))
            require_memory(
                3 * len(rows) * len(cells), f"The term {quoted(term.text)}", "Merge rare levels."
            )
            expanded[term] = [_at(term, dict(zip(columns, cell, strict=True))) for cell in cells]
        subsets = (own for size in range(len(columns) + 1) for own in combinations(columns, size))
        spanned |= {(rest, frozenset(subset)) for subset in subsets}
    return [own for term in terms for own in expanded[term]]


def _factors_of(term: Expression, table: Table) -> list[str]:
    factors = [leaf for leaf in tree.levels_of(term.tree) if leaf.label is None]
    for leaf in tree.levels_of(term.tree):
        if leaf.label is not None and leaf.label not in (
            levels := table.labels(leaf.column).levels
        ):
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
    table: Table, columns: Sequence[str], rows: Positions, reduced: Sequence[bool]
) -> list[list[str]]:
    """The combinations of levels that occur, less those with a reduced factor's first level."""
    labels = [table.labels(column) for column in columns]
    codes = np.unique(np.column_stack([own.codes[rows] for own in labels]), axis=0)
    if lone := [name for name, own in zip(columns, codes.T, strict=True) if not np.ptp(own)]:
        raise ValueError(f"The factor {quoted(lone[0])} has a single level. Leave it out.")
    codes = codes[~((codes == codes.min(axis=0)) & reduced).any(axis=1)]
    return [[own.levels[code] for own, code in zip(labels, cell, strict=True)] for cell in codes]


def _at(term: Expression, labels: Mapping[str, str]) -> Expression:
    def spelled(match: re.Match[str]) -> str:
        column = (match[1] or "").strip("`")
        return level(column, labels[column]).name if column else match[0]

    return parse(_FACTOR.sub(spelled, term.text))
