"""Terms with factors, as one term for each level."""

import re
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
from jaxtyping import Int

from spade_jax._checks import require_few_coefficients
from spade_jax._text import quoted, suggestion
from spade_jax.features import Expression, parse, tree
from spade_jax.features.parser import level
from spade_jax.tables.table import Positions, Table

MOST_FACTORS = 6
ROUNDING = 1e-8
Cells = Int[np.ndarray, "cells factors"]
_FACTOR = re.compile(r"`[^`]*`|(?<![\w.])C\s*\(\s*(`[^`]+`|[\w.]+)\s*\)")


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
    for term in sorted(terms, key=lambda own: len(factors[own])):
        columns, rest = factors[term], _without_factors(term)
        expanded[term] = [term]
        subsets = [own for size in range(len(columns) + 1) for own in combinations(columns, size)]
        if columns:
            margins = [own for own in subsets[:-1] if (rest, frozenset(own)) in spanned]
            cells = _cells(table, columns, rows, margins)
            require_few_coefficients(len(cells))
            expanded[term] = [_at(term, dict(zip(columns, cell, strict=True))) for cell in cells]
        spanned |= {(rest, frozenset(subset)) for subset in subsets}
    return [own for term in terms for own in expanded[term]]


def family_name(term: Expression) -> str:
    """The term as it was written, with whole factors in place of their levels."""
    text = term.text
    for leaf in tree.levels_of(term.tree):
        text = text.replace(leaf.name, level(leaf.column).name)
    return text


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
    table: Table, columns: Sequence[str], rows: Positions, margins: Sequence[Sequence[str]]
) -> list[list[str]]:
    """The combinations of levels that occur, less those that the model's margins express."""
    labels = [table.labels(column) for column in columns]
    codes = np.unique(np.column_stack([own.codes[rows] for own in labels]), axis=0)
    if lone := [name for name, own in zip(columns, codes.T, strict=True) if not np.ptp(own)]:
        raise ValueError(f"The factor {quoted(lone[0])} has a single level. Leave it out.")
    places = [[columns.index(name) for name in margin] for margin in margins]
    others = [[k for k in range(len(columns)) if k != own] for own in range(len(columns))]
    kept = ~((codes == codes.min(axis=0)) & [own in places for own in others]).any(axis=1)
    is_complete = len(codes) == np.prod([len(np.unique(own)) for own in codes.T], dtype=float)
    if places and (kept.all() or not is_complete):
        require_few_coefficients(int(kept.sum()))
        kept[_redundant(codes, kept, places)] = False
    return [[own.levels[code] for own, code in zip(labels, c, strict=True)] for c in codes[kept]]


def _redundant(codes: Cells, kept: np.ndarray, margins: Sequence[Sequence[int]]) -> list[int]:
    """The kept cells that must go, so that no sum of the others is also a sum of the margins."""
    from scipy import linalg  # slow to import, and needed only here

    if margins == [[]]:  # only a constant, for which the first cell stands
        return [0]
    levels = [np.unique(codes[:, own], axis=0, return_inverse=True)[1].ravel() for own in margins]
    marks = np.hstack([own[:, None] == np.arange(own.max() + 1) for own in levels]).astype(float)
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
